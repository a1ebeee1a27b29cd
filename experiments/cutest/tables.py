"""The study's summary tables."""

import math
import statistics
from collections.abc import Iterator

from experiments.cutest.problems import HELD_OUT, TABLE, TUNING
from experiments.cutest.scores import TOLERANCES, Study, peer_cost
from experiments.cutest.solvers import SOLVERS
from experiments.records import print_table

PAPER_RIVALS = ("single", "newuoa", "lbfgs")
PUBLISHED_RATES = ("97.6", "91.8", "88.2", "84.7")
PUBLISHED_COUNTS = {  # the paper's column for UPOQA
    "HIMMELBI": (24, 102, 171, 273),
    "JANNSON3": (5, 7, 10, 16),
    "LUKSAN21LS": (523, 541, 560, 580),
    "LINVERSE": (10, 46, 95, 112),
    "HYDC20LS": (133, 1322, 13958, 22350),
}


def print_peers(study: Study) -> None:
    print_table(["Solver", "Peer", "Problems", *TOLERANCES, "Lost at 1e-5"], _against_peers(study))


def print_all(study: Study) -> None:
    print_peers(study)
    print()
    print_table(["Solver", "f* from", *TOLERANCES, "Cut off"], _success_rates(study))
    print()
    print_table(["Problem", "Tolerance", "published", *SOLVERS], _five_problems(study))


def _against_peers(study: Study) -> Iterator[list[object]]:
    """The geometric mean of our counts over a peer's, and the number of problems that both solve."""
    halves = {"all": list(TABLE), "tuning": TUNING, "held out": HELD_OUT}
    cases = [("default", peer, half) for peer in ("authors", "lbfgs") for half in halves]
    if all("paper" in runs for runs in study.runs.values()):
        cases.append(("paper", "authors", "all"))
    for solver, peer, half in cases:
        cells, lost = [], {}
        for tolerance in TOLERANCES:
            ratios = {
                name: study.cost(name, solver, tolerance, float(TABLE[name]["f_best"])) / theirs
                for name in halves[half]
                if name in study.runs and (theirs := peer_cost(name, peer, tolerance)) < math.inf
            }
            both = [ratio for ratio in ratios.values() if ratio < math.inf]
            cells.append(f"{statistics.geometric_mean(both):.2f} ({len(both)})" if both else "")
            lost[tolerance] = [name for name, ratio in ratios.items() if ratio == math.inf]
        yield [solver, peer, half, *cells, ", ".join(lost["1e-5"]) or "none"]


def _success_rates(study: Study) -> Iterator[list[object]]:
    def row(solver: str, source: str, lowest: dict[str, float]) -> list[object]:
        rates = [
            statistics.mean(study.cost(name, solver, tolerance, f) < math.inf for name, f in lowest.items())
            for tolerance in TOLERANCES
        ]
        cut_off = sum(runs[solver]["ending"] == "time" for runs in study.runs.values())
        return [solver, source, *(f"{100 * rate:.1f}" for rate in rates), cut_off]

    yield ["published", "the paper's four", *PUBLISHED_RATES, ""]
    for solver in ("default", "paper"):
        lowest = {name: study.lowest(name, (solver, *PAPER_RIVALS)) for name in study.runs}
        yield row(solver, "the paper's four", lowest)
    for solver in SOLVERS:
        yield row(solver, "all", {name: study.lowest_known(name) for name in study.runs})


def _five_problems(study: Study) -> Iterator[list[object]]:
    for name, counts in PUBLISHED_COUNTS.items():
        for tolerance, published in zip(TOLERANCES, counts, strict=True) if name in study.runs else ():
            costs = [study.cost(name, solver, tolerance, study.lowest_known(name)) for solver in SOLVERS]
            yield [name, tolerance, published, *(cost if cost < math.inf else "-" for cost in costs)]
