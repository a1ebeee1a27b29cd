"""Every optimizer under both presets on H2 and square H4, with Qiskit Algorithms' VQD beside them.

python -m experiments.optimizers [--figure docs/figures/descent.png] [--seconds 120] [--quick]
"""

import argparse
import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
from matplotlib.figure import Figure

import qvqa
from experiments.records import OUTPUT, print_table, recorded
from experiments.vqd import run_vqd
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.config.method import Optimizer
from qvqa.errors import BudgetSpentError
from qvqa.grading.annotation import exact_energies
from qvqa.method import solve
from qvqa.result import CHEMICAL_ACCURACY, Progress

Run = dict[str, Any]
HEADER = ["Molecule", "Preset", "Optimizer", "Right", "To 1.6 mHa", "Whole run", "CPU s", "Worst error (mHa)"]


def measure(molecule: str, preset: str, optimizer: str, seed: int, seconds: float) -> Run:
    settings = [f"method.preset={preset}", f"method.optimizer={optimizer}", f"method.seed={seed}"]
    config = qvqa.load_config(molecule, settings)
    system = build_system(config)
    exact = np.array(exact_energies(system, config.states.count, None))
    run: Run = {"accurate_after": math.inf, "capped": False}

    def watch(moment: Progress) -> None:
        if len(moment.energies) == len(exact) and abs(moment.energies - exact).max() < CHEMICAL_ACCURACY:
            run["accurate_after"] = min(run["accurate_after"], moment.evaluations)
        if moment.objective is not None and time.process_time() - started > seconds:
            run["capped"] = True
            raise BudgetSpentError("the experiment's time is up")

    started = time.process_time()
    result = solve(system, config, ExactBackend(system), progress=watch)
    lowest = float(np.dot(sorted((state.weight for state in result.states), reverse=True), exact))
    return run | {
        "seconds": time.process_time() - started,
        "evaluations": result.evaluations.total,
        "error": max(abs(state.energy - state.exact_energy) for state in result.states),
        "descent": [
            (m.worst_element, m.objective - lowest) for m in result.history if m.objective is not None
        ],
    }


def seeds(molecule: str, preset: str, optimizer: str) -> int:
    """The default preset starts from zero, so there a seed matters to SPSA alone."""
    if preset == "auto":
        return 5 if optimizer == "spsa" else 1
    return 5 if molecule == "h2" else 3 if optimizer == "upoqa" else 1


def summary(runs: list[Run]) -> list[object]:
    def median(key: str) -> float:
        return statistics.median_high(run[key] for run in runs)

    right = sum(run["error"] < CHEMICAL_ACCURACY for run in runs)
    accurate_after = median("accurate_after") if "accurate_after" in runs[0] else "not tracked"
    return [
        f"{right} of {len(runs)}",
        "never" if accurate_after == math.inf else accurate_after,
        f"{median('evaluations'):,}" + " (cut off)" * any(run.get("capped") for run in runs),
        f"{median('seconds'):.3g}",
        f"{1e3 * median('error'):.2g}" if median("error") < 0.01 else f"{1e3 * median('error'):.0f}",
    ]


def draw(descents: dict[str, dict[str, Run]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (molecule, runs) in zip(
        figure.subplots(1, len(descents), squeeze=False)[0], descents.items(), strict=True
    ):
        for optimizer, run in runs.items():
            evaluations, excess = np.transpose(run["descent"])
            axes.loglog(
                evaluations,
                np.maximum(excess, 1e-7),
                label=optimizer,
                lw=2.5 if optimizer == "upoqa" else 1.2,
            )
        axes.set(title=f"{molecule.upper()}, paper preset, seed 0", xlabel="evaluations of the worst element")
        axes.set(ylabel="objective above its minimum (Ha)")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="draw the descent curves here")
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time for one run")
    parser.add_argument("--output", type=Path, default=OUTPUT / "optimizers")
    parser.add_argument("--quick", action="store_true", help="H2 with two optimizers and one seed")
    options = parser.parse_args(arguments)
    descents: dict[str, dict[str, Run]] = {}

    def repeated(name: str, count: int, run: Any) -> list[Run]:
        seeded = range(1 if options.quick else count)
        return [recorded(options.output / f"{name}-{seed}.json", partial(run, seed)) for seed in seeded]

    def rows() -> Iterator[list[object]]:
        for molecule in ["h2"] if options.quick else ["h2", "h4"]:
            for preset in ("auto", "paper"):
                for optimizer in ("upoqa", "fourier") if options.quick else get_args(Optimizer):
                    case = (molecule, preset, optimizer)
                    runs = repeated(
                        "-".join(case), seeds(*case), partial(measure, *case, seconds=options.seconds)
                    )
                    descents.setdefault(molecule, {})[optimizer] = runs[0]
                    yield [molecule.upper(), preset, optimizer, *summary(runs)]
            if molecule == "h2" and not options.quick:
                yield ["H2", "", "Qiskit's VQD", *summary(repeated("vqd", 5, run_vqd))]

    measure("h2", "auto", "upoqa", 0, math.inf)  # loads the compiled kernels before anything is timed
    print_table(HEADER, rows())
    if options.figure:
        draw(descents, options.figure)


if __name__ == "__main__":
    main()
