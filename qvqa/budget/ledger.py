"""What a backend has spent and has in flight: the part of its state that must outlive the process."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from qvqa.errors import RunError

Note = TypeVar("Note")


@dataclass
class Ledger:
    seed: int = 0
    batches: int = 0  # begun so far
    jobs: int = 0  # failed ones included, as in `shots`
    shots: int = 0
    in_flight: dict[str, str] = field(default_factory=dict)  # job ids, by batch and part
    notes: dict[str, Any] = field(default_factory=dict)
    max_jobs: float = math.inf
    max_shots: float = math.inf
    save: Callable[[], None] = lambda: None

    def begin_batch(self) -> np.random.Generator:
        """Randomness that is fresh for each batch, and the same when a resumed run repeats one."""
        self.batches += 1
        return np.random.default_rng([self.seed, self.batches])

    def limit(self, jobs: int | None, shots: int | None) -> None:
        self.max_jobs, self.max_shots = jobs or math.inf, shots or math.inf

    def charge(self, jobs: int, shots: int) -> None:
        self.check(jobs, shots)
        self.jobs += jobs
        self.shots += shots

    def check(self, jobs: int, shots: int) -> None:
        """The hard limit. The method plans below it, so it takes failed or lost jobs to get here.

        This is no `BudgetSpentError`: the method would go round it, and a resume could not retrace that.
        """
        for key, spent, more, limit in (
            ("max_jobs", self.jobs, jobs, self.max_jobs),
            ("max_shots", self.shots, shots, self.max_shots),
        ):
            if spent + more > limit:
                raise RunError(
                    f"The next job would pass backend.{key} = {limit}: {spent} are spent, failed jobs "
                    f"included, and it needs {more}. Raise backend.{key} and resume the run."
                )

    def remember(self, name: str, decide: Callable[[], Note]) -> Note:
        """A decision that is taken once, and that a resumed run keeps. It must fit in JSON."""
        if name not in self.notes:
            self.notes[name] = decide()
            self.save()
        return cast(Note, self.notes[name])
