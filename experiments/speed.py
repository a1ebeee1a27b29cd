"""Solver time per evaluation round, beside the authors' package in an environment of its own.

python -m experiments.speed PYTHON [--rounds 200] [--quick]

PYTHON is the interpreter of that environment, which needs upoqa==1.1.0 and optiprofiler==2.0.0.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

import upoqa
from experiments.cutest.problems import load
from experiments.records import print_table

PROBLEMS = ["ARWHEAD", "BROYDN3DLS", "CURLY10", "JANNSON3", "HIMMELBI"]
# The checkout comes last on the path, so that each interpreter finds its own environment's upoqa.
WORKER = (
    "import sys; sys.path.append(sys.argv[1]); from experiments.speed import seconds_per_round; "
    "print(seconds_per_round(sys.argv[2], int(sys.argv[3])))"
)


def seconds_per_round(name: str, rounds: int) -> float:
    """The CPU time of `minimize`, less that of the elements, over the worst element's evaluations."""
    problem = load(name)
    solve = partial(upoqa.minimize, problem.elements, problem.x0, coords=problem.coords, disp=False)
    solve(maxfev=[3 * max(map(len, problem.coords)) + 10] * len(problem.coords))  # compiles or loads kernels
    costs = [
        timeit.timeit(partial(element, problem.x0[indices]), timer=time.process_time, number=100) / 100
        for element, indices in zip(problem.elements, problem.coords, strict=True)
    ]
    times: list[float] = []
    begun = time.process_time()
    while not times or time.process_time() - begun < 1:
        started = time.process_time()
        counts = solve(maxfev=[rounds] * len(costs)).nfev
        times.append((time.process_time() - started - np.dot(counts, costs)) / max(counts))
    return statistics.median(times)


def measure_with(python: str, name: str, rounds: int) -> float:
    command = [python, "-c", WORKER, str(Path(__file__).parent.parent), name, str(rounds)]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    environment |= {"PYTHONSAFEPATH": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter that has the authors' package")
    parser.add_argument("--rounds", type=int, default=200, help="the most evaluations of one element")
    parser.add_argument("--quick", action="store_true", help="one problem")
    options = parser.parse_args(arguments)
    rows, ratios = [], []
    for name in PROBLEMS[: 1 if options.quick else None]:
        theirs, ours = (measure_with(p, name, options.rounds) for p in (options.python, sys.executable))
        ratios.append(theirs / ours)
        rows.append([name, f"{1e3 * theirs:.1f}", f"{1e3 * ours:.2f}", f"{ratios[-1]:.0f}"])
    rows.append(["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.0f}"])
    print_table(["Problem", "Authors' (ms)", "Ours (ms)", "Ratio"], rows)


if __name__ == "__main__":
    main()
