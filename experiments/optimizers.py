"""The optimizers under the same method and the same stopping rules, on the noiseless simulator.

python -m experiments.optimizers hard [NAME ...]    UPOQA and L-BFGS-B on the hard molecules
python -m experiments.optimizers small [NAME ...]   every derivative-free optimizer on small ones
"""

import argparse
import csv
import statistics
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, get_args

import qvqa
from experiments.records import OUTPUT, print_table, recorded
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.config.method import Optimizer
from qvqa.fermions.system import System
from qvqa.method import solve

HARD = Path(__file__).parent / "hard"
SMALL = {"h4": ("h4", "auto"), "lih": ("lih", "auto"), "h2-paper": ("h2", "paper")}
HARD_HEADER = [
    "Molecule",
    "UPOQA",
    "L-BFGS-B",
    "Ratio",
    "Of release 0.1",
    "CPU s",
    "CPU ratio",
    "Errors (mHa)",
]
SMALL_HEADER = ["Molecule", "Optimizer", "Evaluations", "Worst error (mHa)"]


@cache
def system_of(source: str | Path) -> System:
    return build_system(qvqa.load_config(source))


def measure(source: str | Path, optimizer: str, preset: str = "auto") -> dict[str, Any]:
    """The time covers the classical start, the search and the grading, but not the integrals."""
    config = qvqa.load_config(source, [f"method.optimizer={optimizer}", f"method.preset={preset}"])
    system = system_of(source)
    started = time.process_time()
    result = solve(system, config, ExactBackend(system))
    return {
        "seconds": time.process_time() - started,
        "evaluations": result.evaluations.total,
        "error": 1e3 * max(abs(state.energy - state.exact_energy) for state in result.states),
    }


def hard_rows(names: list[str], output: Path) -> Iterator[list[object]]:
    with (HARD / "release.csv").open() as file:
        release = {Path(row["config"]).stem: int(row["evaluations"]) for row in csv.DictReader(file)}
    ratios = []
    for name in names or sorted(release):
        ours, theirs = (
            recorded(output / f"{name}-{optimizer}.json", partial(measure, HARD / f"{name}.toml", optimizer))
            for optimizer in ("upoqa", "l-bfgs-b")
        )
        counts = ours["evaluations"], theirs["evaluations"]
        ratios.append((counts[0] / counts[1], counts[0] / release[name], ours["seconds"] / theirs["seconds"]))
        shown = [f"{ratio:.2f}" for ratio in ratios[-1]]
        errors = f"{ours['error']:.2f}, {theirs['error']:.2f}"
        yield [name, *counts, *shown[:2], f"{ours['seconds']:.1f}", shown[2], errors]
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    yield ["geometric mean", "", "", *means[:2], "", means[2], ""]


def small_rows(names: list[str], output: Path) -> Iterator[list[object]]:
    for name in names or SMALL:
        source, preset = SMALL[name]
        for optimizer in get_args(Optimizer):
            if optimizer != "gradient":  # its counts are not a device's
                run = recorded(
                    output / f"{name}-{optimizer}.json", partial(measure, source, optimizer, preset)
                )
                yield [name, optimizer, run["evaluations"], f"{run['error']:.3f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=["hard", "small"])
    parser.add_argument("names", nargs="*", help="only these molecules")
    parser.add_argument("--output", type=Path, default=OUTPUT / "optimizers")
    options = parser.parse_args(arguments)
    measure("lih", "upoqa")  # loads the libraries and the kernels before anything is timed
    header, rows = (HARD_HEADER, hard_rows) if options.group == "hard" else (SMALL_HEADER, small_rows)
    print_table(header, rows(options.names, options.output))


if __name__ == "__main__":
    main()
