"""Chained problems: how time and memory grow with n, and what failing evaluations cost.

python -m experiments.chains [--quick]
"""

import argparse
import math
import statistics
import time
import tracemalloc
import zlib
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import OptimizeResult

import upoqa
from experiments.records import print_table

Element = Callable[[np.ndarray], float]
ITERATIONS = 30


def rosenbrock(x: np.ndarray) -> float:
    return float(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def broyden(x: np.ndarray) -> float:
    return float(((3 - 2 * x[1]) * x[1] - x[0] - 2 * x[2] + 1) ** 2)


CHAINS = {"Rosenbrock": (rosenbrock, 2, 0.0), "Broyden": (broyden, 3, -1.0)}  # element, its size, the start


def solve(
    chain: str, n: int, wrap: Callable[[Element], Element] = lambda f: f, **options: object
) -> OptimizeResult:
    """Minimise a chain of n variables, whose least value is zero."""
    element, size, start = CHAINS[chain]
    coords = [range(first, first + size) for first in range(n - size + 1)]
    return upoqa.minimize([wrap(element) for _ in coords], np.full(n, start), coords, **options)


def failing(share: float, seed: int) -> Callable[[Element], Element]:
    """Makes elements return NaN or an infinity at a share of all points, and always at the same ones."""

    def wrap(element: Element) -> Element:
        def unreliable(x: np.ndarray) -> float:
            draw = np.random.default_rng([seed, zlib.crc32(x.tobytes())]).random() / share
            return (math.nan, math.inf, -math.inf)[int(3 * draw)] if draw < 1 else element(x)

        return unreliable

    return wrap


def growth(sizes: list[int]) -> Iterator[list[object]]:
    for algorithm in ("default", "paper"):
        solve("Rosenbrock", 10, algorithm=algorithm)  # loads the kernels
        for n in sizes:
            started = time.process_time()
            iterations = solve("Rosenbrock", n, maxiter=ITERATIONS, algorithm=algorithm).nit
            seconds = time.process_time() - started
            tracemalloc.start()
            solve("Rosenbrock", n, maxiter=ITERATIONS, algorithm=algorithm)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield [algorithm, n, f"{1e3 * seconds / iterations:.1f}", f"{peak / 2**20:.1f}"]


def failures(n: int, seeds: int) -> Iterator[list[object]]:
    for chain in CHAINS:
        results = [solve(chain, n, failing(0.05, seed), seed=seed) for seed in range(seeds)]
        solved = sum(result.fun < 1e-7 for result in results)
        cost = statistics.median_high(result.max_nfev for result in results)
        yield [chain, n, f"{solved} of {seeds}", cost, solve(chain, n).max_nfev]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and one seed")
    quick = parser.parse_args(arguments).quick
    print_table(
        ["Algorithm", "n", "ms an iteration", "Peak MB"], growth([10] if quick else [100, 1000, 10_000])
    )
    print()
    header = ["Chain", "n", "Solved", "Evaluations (median)", "Without failures"]
    print_table(header, failures(6, 1) if quick else failures(50, 10))


if __name__ == "__main__":
    main()
