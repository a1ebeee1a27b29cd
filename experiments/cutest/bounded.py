"""Bound-constrained S2MPJ problems: upoqa against COBYQA and element-wise L-BFGS-B.

python -m experiments.cutest.bounded [--size small] [--half tuning] [--seconds 15]
"""

import argparse
import csv
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from experiments.cutest.problems import S2MPJ, load
from experiments.cutest.scores import TOLERANCES, Study
from experiments.cutest.solvers import run
from experiments.records import OUTPUT, print_table, recorded
from upoqa.kernel import compile_from_now

PEERS = ("cobyqa", "lbfgs-elements")
SIZES = {"small": range(1, 26), "medium": range(26, 65)}  # variables
MOST_ELEMENTS = 200
SLOW = {
    "small": ("FBRAIN2LS", "SPECAN"),
    "medium": ("CHARDIS0", "CHARDIS02", "CHEBYQAD", "S368"),
}  # to evaluate
MOST_OF_A_FAMILY = 2  # whose names share five letters
GRADIENTS = 200  # the budget, in units of n + 1 evaluations


def chosen_problems(size: str) -> dict[str, tuple[int, ...]]:
    """The problems with a bound on a variable that is not fixed, each with its size argument.

    Small problems have their default size. For the others, any size that S2MPJ lists will do.
    """
    with (S2MPJ / "probinfo_python.csv").open() as file:
        table = {row["problem_name"]: row for row in csv.DictReader(file) if row["ptype"] == "b"}
    chosen, families = {}, Counter()
    for name, row in sorted(table.items()):
        offered = [((), row["dim"])]
        if size != "small":
            offered += [
                ((int(a),), n) for a, n in zip(row["argins"].split(), row["dims"].split(), strict=True)
            ]
        arguments = next((arguments for arguments, n in offered if int(n) in SIZES[size]), None)
        if arguments is None or name in SLOW[size] or families[name[:5]] == MOST_OF_A_FAMILY:
            continue
        problem = load(name, arguments)
        lower, upper = problem.bounds.lb, problem.bounds.ub
        if len(problem.elements) <= MOST_ELEMENTS and (np.isfinite([lower, upper]) & (lower < upper)).any():
            chosen[name] = arguments
            families[name[:5]] += 1
    return chosen


def rows(study: Study, label: str, names: list[str]) -> Iterator[list[object]]:
    """For each tolerance: how many each solver solves, and our cost over a peer's where both do."""
    solvers = ("default", *PEERS)
    for tolerance in TOLERANCES:
        costs = [
            [study.cost(name, solver, tolerance, study.lowest(name, solvers)) for solver in solvers]
            for name in names
        ]
        ours, *peers = zip(*costs, strict=True)
        solved = [sum(cost < math.inf for cost in column) for column in (ours, *peers)]
        ratios = [
            statistics.geometric_mean(
                a / b for a, b in zip(ours, theirs, strict=True) if max(a, b) < math.inf
            )
            for theirs in (*peers, map(min, *peers))
        ]
        yield [f"{label} ({len(names)})", tolerance, *solved, *(f"{ratio:.2f}" for ratio in ratios)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=list(SIZES))
    parser.add_argument("--half", choices=["tuning", "held out"])
    parser.add_argument("--seconds", type=float, default=15, help="of CPU time for one run")
    parser.add_argument("--output", type=Path, default=OUTPUT / "bounded")
    options = parser.parse_args(arguments)
    compile_from_now()
    run("default", "HATFLDC", math.inf, 60, ())  # compiles the kernels before any clock runs
    runs, groups = {}, defaultdict(list)
    for size in [options.size] if options.size else SIZES:
        for position, (name, sizing) in enumerate(chosen_problems(size).items()):
            half, key = ("tuning", "held out")[position % 2], f"{size}/{name}"
            if options.half not in (None, half):
                continue
            problem = load(name, sizing)
            budget = GRADIENTS * (problem.x0.size + 1)
            separable = 2 * max(map(len, problem.coords)) <= problem.x0.size
            runs[key] = {
                solver: recorded(
                    options.output / solver / f"{key}.json",
                    partial(run, solver, name, options.seconds, budget, sizing),
                )
                for solver in ("default", *PEERS)
            }
            for label in (size, half, "all", "separable" if separable else "not separable"):
                groups[label].append(key)
    header = ["Problems", "Tolerance", "upoqa", *PEERS, *(f"over {peer}" for peer in (*PEERS, "the cheaper"))]
    labels = [
        label
        for label in ("all", "tuning", "held out", *SIZES, "separable", "not separable")
        if label in groups
    ]
    print_table(header, (row for label in labels for row in rows(Study(runs), label, groups[label])))
    print(
        "\nCut off:",
        dict(Counter(s for all_runs in runs.values() for s, r in all_runs.items() if r["ending"] == "time")),
    )


if __name__ == "__main__":
    main()
