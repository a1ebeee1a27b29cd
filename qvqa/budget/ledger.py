"""What a backend has spent and has in flight: the part of its state that must outlive the process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from qvqa.budget.limits import Budget, device_minutes
from qvqa.errors import RunError

Choice = TypeVar("Choice")


@dataclass
class Ledger:
    seed: int = 0
    batches: int = 0  # begun so far
    jobs: int = 0  # failed ones included, as in `shots`
    shots: int = 0
    in_flight: dict[str, str] = field(default_factory=dict)  # job ids, by batch and part
    choices: dict[str, Any] = field(default_factory=dict)  # the backend's, such as its device
    budget: Budget = Budget(0)  # noqa: RUF009 (a tuple)
    save: Callable[[], None] = lambda: None

    def begin_batch(self) -> np.random.Generator:
        """Randomness that is fresh for each batch, and the same when a resumed run repeats one."""
        self.batches += 1
        return np.random.default_rng([self.seed, self.batches])

    def charge(self, jobs: int, shots: int) -> None:
        self.check(jobs, shots)
        self.jobs += jobs
        self.shots += shots

    def refund(self, jobs: int, shots: int) -> None:
        """For a job that the service refused to take."""
        self.jobs -= jobs
        self.shots -= shots

    def check(self, jobs: int, shots: int) -> None:
        """The hard limit. The method plans below it, so it takes failed or lost jobs to get here.

        This is no `BudgetSpentError`: the method would go round it, and a resume could not retrace that.
        """
        for key, spent, more, limit in (
            ("max_jobs", self.jobs, jobs, self.budget.max_jobs),
            ("max_shots", self.shots, shots, self.budget.max_shots),
            (
                "max_minutes",
                device_minutes(self.jobs, self.shots),
                device_minutes(jobs, shots),
                self.budget.max_minutes,
            ),
        ):
            if limit is not None and spent + more > limit:
                raise RunError(
                    f"The next job would pass backend.{key} = {limit}: {round(spent, 2)} are spent, failed "
                    f"jobs included, and it needs {round(more, 2)}. Raise backend.{key} and resume."
                )

    def remember(self, name: str, decide: Callable[[], Choice]) -> Choice:
        """A decision that is taken once, and that a resumed run keeps. It must fit in JSON."""
        if name not in self.choices:
            self.choices[name] = decide()
            self.save()
        return cast(Choice, self.choices[name])
