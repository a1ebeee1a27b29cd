"""Counts everything that is measured, and refuses what the budget cannot pay for."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from qvqa.errors import BudgetSpentError
from qvqa.result import Evaluations
from qvqa.variational.queries import Backend, Estimate, Query


class Cost(NamedTuple):
    evaluations: float = math.inf
    shots: float = math.inf
    batches: float = math.inf


_LIMITING_KEYS = ("method.max_evaluations", "backend.max_shots", "backend.max_jobs")


class Meter:
    def __init__(self, backend: Backend, limit: Cost) -> None:
        self.backend = backend
        self.spent = Cost(0, 0, 0)
        self._ceiling = limit
        self._counts: Counter[Hashable] = Counter()

    @property
    def remaining(self) -> Cost:
        return Cost(*(ceiling - spent for ceiling, spent in zip(self._ceiling, self.spent, strict=True)))

    @property
    def evaluations(self) -> Evaluations:
        total, shots, batches = map(int, self.spent)
        worst = max(self._counts.values(), default=0)
        return Evaluations(total=total, worst_element=worst, shots=shots, batches=batches)

    @contextmanager
    def allowing(self, allowance: Cost) -> Iterator[None]:
        """Spend at most this much more inside the block, and no more than an enclosing block allows."""
        outer = self._ceiling
        self._ceiling = Cost(*(min(a, b + c) for a, b, c in zip(outer, self.spent, allowance, strict=True)))
        try:
            yield
        finally:
            self._ceiling = outer

    def cost(self, queries: Sequence[Query]) -> Cost:
        return Cost(len(queries), sum(map(self.backend.shots, queries)) if self.backend.noisy else 0, 1)

    def measure(self, names: Sequence[Hashable], queries: Sequence[Query]) -> list[Estimate]:
        """One batch. Each query counts as an evaluation of the element with its name."""
        if not queries:
            return []
        after = Cost(*(spent + cost for spent, cost in zip(self.spent, self.cost(queries), strict=True)))
        for needed, ceiling, key in zip(after, self._ceiling, _LIMITING_KEYS, strict=True):
            if needed > ceiling:
                raise BudgetSpentError(f"the budget {key} is spent")
        estimates = self.backend.measure(queries)
        self.spent = after
        self._counts.update(names)
        return estimates
