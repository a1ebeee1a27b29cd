"""When a run counts as having solved a problem."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from experiments.cutest.problems import TABLE

TOLERANCES = ("1e-1", "1e-3", "1e-5", "1e-7")


@dataclass(frozen=True)
class Study:
    runs: dict[str, dict[str, dict[str, Any]]]  # by problem, then by solver

    def lowest(self, name: str, solvers: Iterable[str]) -> float:
        """The paper's f*: the lowest value that any of the solvers found."""
        return min(self.runs[name][solver]["points"][-1][1] for solver in solvers)

    def lowest_known(self, name: str) -> float:
        """The lowest value of any run here, or of the table's two peers."""
        return min(self.lowest(name, self.runs[name]), float(TABLE[name]["f_best"]))

    def cost(self, name: str, solver: str, tolerance: str, lowest: float) -> float:
        """The worst element's evaluations until f <= lowest + tolerance (f_start - lowest), or infinity."""
        points = self.runs[name][solver]["points"]
        goal = lowest + float(tolerance) * (points[0][1] - lowest)
        return next((evaluations for evaluations, value in points if value <= goal), math.inf)


def peer_cost(name: str, peer: str, tolerance: str) -> float:
    """A count from the table of problems, or infinity where the peer did not get there."""
    cell = TABLE[name][f"{peer}_{tolerance}"]
    return int(cell) if cell.isdigit() else math.inf
