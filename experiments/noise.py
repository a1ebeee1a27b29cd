"""True error against the shot budget, for UPOQA and the usual optimizers for shot noise.

python -m experiments.noise [MOLECULE ...] [--seeds 10] [--budgets 1e8 ...] [--figure shots.png]
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qvqa
from experiments.records import OUTPUT, print_table, recorded
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation

OPTIMIZERS = {"upoqa": "UPOQA", "spsa": "SPSA", "cobyla": "COBYLA", "fourier": "Fourier sweep"}
BUDGETS = [1e7, 1e8, 1e9, 1e10]
SHOTS = 128  # few, so that no optimizer is held back by the size of one sample


def true_energies(system: System, result: qvqa.Result) -> np.ndarray:
    """The noiseless energy of each returned state's angles."""
    queries = [Expectation(Trial(state.ansatz, np.array(state.parameters))) for state in result.states]
    return np.array([estimate.value for estimate in ExactBackend(system).measure(queries)])


def measure(molecule: str, optimizer: str, budget: int, seed: int) -> dict[str, float]:
    """A whole default run. Its error is that of its worst state, in mHa."""
    settings = [f"method.optimizer={optimizer}", f"method.seed={seed}"]
    config = qvqa.load_config(molecule, [*settings, f"backend.shots={SHOTS}", f"backend.max_shots={budget}"])
    result = qvqa.run(config)
    energies = np.sort(true_energies(build_system(config), result))
    errors = energies - [state.exact_energy for state in result.states]
    spent = result.evaluations
    return {"error": 1e3 * abs(errors).max(), "shots": spent.shots, "batches": spent.batches}


def draw(errors: dict[str, list[Any]], budgets: list[float], path: Path) -> None:
    """`errors[molecule]` is indexed by budget, optimizer and seed."""
    figure = Figure(figsize=(5 * len(errors), 4), layout="constrained")
    for axes, molecule in zip(figure.subplots(1, len(errors), squeeze=False)[0], errors, strict=True):
        quartiles = np.percentile(errors[molecule], [25, 50, 75], axis=2).transpose(2, 0, 1)
        for name, (low, median, high) in zip(OPTIMIZERS.values(), quartiles, strict=True):
            axes.loglog(budgets, median, "o-", label=name, lw=2.5 if name == "UPOQA" else 1.2)
            axes.fill_between(budgets, low, high, alpha=0.15)
        axes.axhline(1.6, color="grey", ls=":", label="1.6 mHa")
        axes.set(
            title=molecule, xlabel="shot budget of the run", ylabel="true error of the worst state (mHa)"
        )
        axes.yaxis.set_major_formatter("{x:g}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=["h4-chain", "lih"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budgets", type=float, nargs="+", default=BUDGETS)
    parser.add_argument("--figure", type=Path, help="draw the medians and quartiles here")
    parser.add_argument("--output", type=Path, default=OUTPUT / "noise")
    options = parser.parse_args(arguments)
    errors = {molecule: [] for molecule in options.molecules}

    def over_seeds(*case: Any) -> tuple[list[float], int]:
        name = "-".join([Path(case[0]).stem, *map(str, case[1:])])
        runs = [
            recorded(options.output / f"{name}-{seed}.json", partial(measure, *case, seed))
            for seed in range(options.seeds)
        ]
        return [run["error"] for run in runs], median_high(run["batches"] for run in runs)

    def rows() -> Iterator[list[object]]:
        for molecule, found in errors.items():
            for budget in options.budgets:
                spreads, jobs = zip(
                    *(over_seeds(molecule, name, int(budget)) for name in OPTIMIZERS), strict=True
                )
                found.append(spreads)
                ours, *others = medians = np.median(spreads, axis=1)
                cells = [f"{error:.3g} ({count:,})" for error, count in zip(medians, jobs, strict=True)]
                yield [f"`{molecule}`", f"{budget:.0e}", *cells, f"{ours / min(others):.2f}"]

    print_table(["Molecule", "Shots", *OPTIMIZERS.values(), "UPOQA over the best other"], rows())
    if options.figure:
        draw(errors, options.budgets, options.figure)


if __name__ == "__main__":
    main()
