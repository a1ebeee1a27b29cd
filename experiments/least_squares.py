"""`vector=True` against DFO-LS on the 53 least-squares problems of More and Wild, as optimagic ships them.

DFO-LS is GPL, so run this from the repository in an environment of its own, which needs nothing of qvqa's:

    pip install DFO-LS optimagic
    python -m experiments.least_squares [--radius 1]
"""

import argparse
import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import upoqa
from experiments.records import OUTPUT, print_table, recorded

SQUARE = [lambda r: r * r, lambda r: 2 * r, lambda r: 2.0]
BUDGET = 200  # calls for each variable, and for one more
ACCURACIES = (1e-3, 1e-5, 1e-7)
HEADER = [
    "Problems",
    "Accuracy",
    "Solved by upoqa",
    "by DFO-LS",
    "Calls, geometric mean of the ratio",
    "In all",
]
Residuals = Callable[[np.ndarray], np.ndarray]
Run = dict[str, Any]


def problems() -> dict[str, tuple[Residuals, np.ndarray, float]]:
    """Each one's residuals, start and least sum of squares."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {
        name: (entry["fun"], np.array(entry["start_x"], dtype=float), entry["solution_criterion"])
        for name, entry in MORE_WILD_PROBLEMS.items()
        if name != "brown_almost_linear_medium"  # optimagic's addition
    }


def with_upoqa(residuals: Residuals, x0: np.ndarray, radius: float, budget: int) -> None:
    upoqa.minimize(
        residuals, x0, xforms=SQUARE, vector=True, radius_init=radius, radius_final=1e-8, maxfev=budget
    )


def with_dfols(residuals: Residuals, x0: np.ndarray, radius: float, budget: int) -> None:
    import dfols

    with contextlib.suppress(np.linalg.LinAlgError):
        dfols.solve(residuals, x0, rhobeg=radius, rhoend=1e-8, maxfun=budget, do_logging=False)


def measure(solve: Callable[..., None], residuals: Residuals, x0: np.ndarray, radius: float | None) -> Run:
    sums = []

    def counted(x: np.ndarray) -> np.ndarray:
        values = residuals(x)
        sums.append(float(values @ values))
        return values

    started = time.process_time()
    with np.errstate(all="ignore"):
        solve(counted, x0, radius or 0.1 * max(abs(x0).max(), 1.0), BUDGET * (x0.size + 1))
    return {"sums": sums, "seconds": time.process_time() - started}


def calls_to(run: Run, least: float, accuracy: float) -> float:
    sums = np.array(run["sums"])
    reached = np.flatnonzero(sums <= least + accuracy * (sums[0] - least))
    return reached[0] + 1 if reached.size else math.inf


def rows(label: str, runs: list[tuple[float, Run, Run]]) -> Iterator[list[object]]:
    """The calls are compared on the problems that both solve."""
    for accuracy in ACCURACIES:
        calls = np.array([[calls_to(run, least, accuracy) for run in pair] for least, *pair in runs])
        ours, theirs = calls[np.isfinite(calls).all(axis=1)].T
        ratio = statistics.geometric_mean(ours / theirs)
        solved = np.isfinite(calls).sum(axis=0).tolist()
        yield [
            f"{label} ({len(runs)})",
            f"{accuracy:.0e}",
            *solved,
            f"{ratio:.2f}",
            f"{ours.sum() / theirs.sum():.2f}",
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=float, help="the first one of both; DFO-LS's default otherwise")
    parser.add_argument("--output", type=Path, default=OUTPUT / "least_squares")
    options = parser.parse_args(arguments)
    runs = []
    for name, (residuals, x0, least) in problems().items():
        ours, theirs = (
            recorded(
                options.output / f"{name}-{solve.__name__}-{options.radius}.json",
                partial(measure, solve, residuals, x0, options.radius),
            )
            for solve in (with_upoqa, with_dfols)
        )
        runs.append((least, ours, theirs))
    print_table(HEADER, [*rows("all", runs), *rows("held out", runs[1::2])])
    for solver, own in zip(("upoqa", "DFO-LS"), [*zip(*runs, strict=True)][1:], strict=True):
        calls, seconds = sum(len(run["sums"]) for run in own), sum(run["seconds"] for run in own)
        print(f"{solver} made {calls:,} calls until it stopped, in {seconds:.1f} CPU seconds.")


if __name__ == "__main__":
    main()
