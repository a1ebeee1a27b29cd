"""L-BFGS with the built-in simulator's analytic gradients."""

from typing import Any

import numpy as np
from scipy import optimize

from qvqa.arrays import Floats
from qvqa.budget.meter import Meter
from qvqa.optimizers.stall import StalledError
from qvqa.optimizers.task import Task
from qvqa.variational.derivatives import Penalised
from qvqa.variational.objective import Key, Objective
from qvqa.variational.queries import Expectation, Observable, Overlap

_MEMORY = 60  # steps; deep circuits have many flat directions, and a gradient costs far more than remembering
_WINDOW = 20  # iterations over which the objective must keep falling
_STALLED = 0.02  # of the tolerance, over the window
_MANY_ANGLES = 300
_ENOUGH = (
    0.01  # with that many and screening to come, a fall this small beside the whole is left to the next layer
)
_UNLIMITED = 10**9  # the meter holds the budget


def l_bfgs(task: Task, meter: Meter) -> bool:
    """Whether its own stopping test ended it."""
    totals: list[float] = []
    values: dict[Key, float] = {}

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        found, slopes = values_and_gradient(task.block, x * task.scales, meter)
        values.update(found)
        return task.block.combine(found), slopes * task.scales

    def accept(intermediate_result: Any) -> None:
        task.accept(intermediate_result.x, values)
        totals.append(intermediate_result.fun)
        if len(totals) > _WINDOW and totals[-1 - _WINDOW] - totals[-1] < _least_fall(task, totals):
            raise StalledError

    options = {"maxcor": _MEMORY, "maxiter": _UNLIMITED, "maxfun": _UNLIMITED, "ftol": 0.0}
    options["gtol"] = 0.01 * task.final_radius
    found = optimize.minimize(
        value_and_gradient, task.x, method="L-BFGS-B", jac=True, callback=accept, options=options
    )
    # A line search also fails where rounding hides the last of the fall.
    return bool(found.success or found.jac @ found.jac < _STALLED * task.tolerance)


def values_and_gradient(block: Objective, angles: Floats, meter: Meter) -> tuple[dict[Key, float], Floats]:
    """Every element's value, and the gradient of their weighted sum: one analytic gradient for each state."""
    queries = {key: block.query(key, angles[coords]) for key, coords in block.coords.items()}
    values, slopes = {}, np.empty(len(angles))
    for key, query in queries.items():
        if isinstance(query, Expectation) and isinstance(query.observable, Observable):
            weight, pairs = (
                block.weights[key],
                {k: q for k, q in queries.items() if isinstance(q, Overlap) and key[0] in k},
            )
            others = [
                (q.ket if k[0] == key[0] else q.bra, block.weights[k] / weight) for k, q in pairs.items()
            ]
            found = meter.derivatives([key, *pairs]).gradient(
                Penalised(query.state, query.observable, others)
            )
            values[key], slopes[block.coords[key]] = found.expectation, weight * found.slopes
            values |= {
                k: s if q.signed else s * s for (k, q), s in zip(pairs.items(), found.overlaps, strict=True)
            }
    return values, slopes


def _least_fall(task: Task, totals: list[float]) -> float:
    is_early = task.stop_on_stall and len(task.x) > _MANY_ANGLES
    return max(_STALLED * task.tolerance, _ENOUGH * (totals[0] - totals[-1]) if is_early else 0.0)
