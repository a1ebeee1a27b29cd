"""Runs the chosen optimizer on each independent block of an objective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qvqa.budget.limits import Cost
from qvqa.budget.meter import Meter
from qvqa.config.method import Optimizer
from qvqa.errors import BudgetSpentError
from qvqa.optimizers import baselines, fourier, gradient, trust_region
from qvqa.optimizers.stall import StalledError
from qvqa.optimizers.task import Task
from qvqa.variational.objective import Objective

_ONE_BLOCK_AT_A_TIME: dict[str, Callable[[Task], bool]] = {
    "upoqa-single": trust_region.as_one_element,
    "l-bfgs-b": baselines.l_bfgs_b,
    "cobyla": baselines.cobyla,
    "newuoa": baselines.newuoa,
    "spsa": baselines.spsa,
    "fourier": fourier.fourier_sweep,
}


class Outcome(NamedTuple):
    converged: bool
    refusal: BudgetSpentError | None = None


def minimise(optimizer: Optimizer, objective: Objective, tasks: Sequence[Task], meter: Meter) -> Outcome:
    """Leaves each task at its best point, even when the meter's allowance runs out."""
    if optimizer == "upoqa":
        return _within_budget(trust_region.by_elements, objective, tasks)
    one_block = (
        partial(gradient.l_bfgs, meter=meter) if optimizer == "gradient" else _ONE_BLOCK_AT_A_TIME[optimizer]
    )
    outcomes = [Outcome(True)]
    for position, task in enumerate(tasks):
        shots = Cost().shots if task.rounds is None else task.rounds * task.block.shots_per_round
        with meter.allowing(Cost(shots=shots, batches=meter.remaining.batches / (len(tasks) - position))):
            outcomes.append(_within_budget(one_block, task))
    return min(outcomes, key=lambda outcome: (outcome.converged, outcome.refusal is None))


def _within_budget(optimise: Callable[..., bool], *arguments: object) -> Outcome:
    try:
        return Outcome(optimise(*arguments))
    except StalledError:
        return Outcome(True)
    except BudgetSpentError as refusal:
        return Outcome(False, refusal)
