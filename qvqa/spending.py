"""A run's budget: its defaults, the part that the method may plan with, and raising it on a resume."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qvqa.backends.connection import Connection
from qvqa.budget.ledger import Ledger
from qvqa.config import Config
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.method import first_objective, shot_budget
from qvqa.result import Evaluations, Result

DEFAULT_JOBS = 300  # on hardware
_RESERVE = 20  # on hardware the method leaves one part in so many for failed jobs
_KEYS = ("method.max_evaluations", "backend.max_shots", "backend.max_jobs")


class Budget(NamedTuple):
    evaluations: int
    shots: int | None
    jobs: int | None

    def set_in(self, config: Config) -> Config:
        method = config.method.model_copy(update={"max_evaluations": self.evaluations})
        backend = config.backend.model_copy(update={"max_shots": self.shots, "max_jobs": self.jobs})
        return config.model_copy(update={"method": method, "backend": backend})


def first_budget(system: System, config: Config, connection: Connection) -> Budget:
    backend, jobs = connection.backend, config.backend.max_jobs
    shots = shot_budget(first_objective(system, config, backend), config) if backend.noisy else None
    return Budget(
        config.method.max_evaluations, shots, jobs or (DEFAULT_JOBS if connection.hardware else None)
    )


def raised(budget: Budget, config: Config) -> Budget:
    """The stored budget, with the limits that the config now sets."""
    given = [
        config.method.max_evaluations if "max_evaluations" in config.method.model_fields_set else None,
        config.backend.max_shots if budget.shots is not None else None,
        config.backend.max_jobs,
    ]
    for key, before, now in zip(_KEYS, budget, given, strict=True):
        if now is not None and now < (before or math.inf):
            raise InputError(
                f"{key} is {now}, but the stored run was planned with {before or 'no limit'}. "
                "A resume may raise a budget, but not lower it."
            )
    return Budget(given[0] or budget.evaluations, given[1] or budget.shots, given[2] or budget.jobs)


def spend(
    budgets: list[Budget],
    connection: Connection,
    ledger: Ledger,
    solve: Callable[[Budget, Result | None], Result],
) -> Result:
    """Solves within each budget in turn, until the result is converged.

    The method shares out a budget from its first step, so a journal is only retraced under the one that it
    was written with. What a raise adds goes to a further solve, which starts from the states of the last.
    """
    ledger.limit(budgets[-1].jobs, budgets[-1].shots)
    spent = Evaluations(total=0, worst_element=0, shots=0, batches=0)
    result = None
    for leg, budget in enumerate(budgets):
        if result is not None and result.converged:
            break
        # The ledger has the true counts, but a resume finds it at the journal's end.
        shots, jobs = ledger.remember(f"spent before budget {leg}", lambda: [ledger.shots, ledger.jobs])
        if not connection.hardware:
            shots, jobs = max(shots, spent.shots), max(jobs, spent.batches)
        try:
            found = solve(_plan(budget, Budget(spent.total, shots, jobs), connection), result)
        except InputError as error:
            if result is None or not any(str(error).startswith(key) for key in _KEYS):
                raise
            note = f"The raised budget adds too little to go on: beyond what is spent, {error}."
            result = result.model_copy(update={"warnings": [*result.warnings, note]})
            continue
        result = found if result is None else _joined(result, found)
        spent = result.evaluations
    assert result is not None
    if connection.backend.noisy and ledger.jobs:
        # The method counts what it planned, without failed jobs and with a bound on calibration.
        result = result.model_copy(update={"evaluations": spent.model_copy(update={"shots": ledger.shots})})
    return result


def _plan(budget: Budget, spent: Budget, connection: Connection) -> Budget:
    """What is left for the method, which counts a batch as one job."""

    def left(key: str, limit: int | None, used: int | None, unit: int) -> int | None:
        if limit is None:
            return None
        rest = limit - (used or 0)
        if (units := (rest - (rest // _RESERVE if connection.hardware else 0)) // unit) < 1:
            raise InputError(f"{key} must be at least {unit}, to measure the states once")
        return units

    return Budget(
        budget.evaluations - spent.evaluations,
        left(_KEYS[1], budget.shots, spent.shots, 1),
        left(_KEYS[2], budget.jobs, spent.jobs, connection.jobs_per_batch),
    )


def _joined(first: Result, second: Result) -> Result:
    """The second result, counting on from the first. The worst element's count becomes an upper bound."""
    before = first.evaluations
    counts = {name: count + getattr(second.evaluations, name) for name, count in before}
    later = [
        moment.model_copy(
            update={
                "evaluations": before.total + moment.evaluations,
                "worst_element": before.worst_element + moment.worst_element,
                "shots": before.shots + moment.shots,
            }
        )
        for moment in second.history
    ]
    return second.model_copy(update={"evaluations": Evaluations(**counts), "history": first.history + later})
