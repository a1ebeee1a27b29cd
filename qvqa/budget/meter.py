"""Counts everything that is measured, and refuses what the budget cannot pay for."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from qvqa.budget.limits import Budget, Cost, key_of
from qvqa.counts import NO_EVALUATIONS, Evaluations
from qvqa.errors import BudgetSpentError
from qvqa.variational.derivatives import Derivatives
from qvqa.variational.queries import Backend, Estimate, Query

_KEYS = tuple(map(key_of, Budget._fields[:3]))


class Meter:
    """Counts on from `before` and `by_element`. `keys` are the config's names for the fields of `limit`."""

    def __init__(
        self,
        backend: Backend,
        limit: Cost,
        before: Evaluations = NO_EVALUATIONS,
        by_element: dict[str, int] | None = None,
        keys: Sequence[str] = _KEYS,
    ) -> None:
        self.backend, self.keys = backend, keys
        self.spent = Cost(before.total, before.shots, before.batches)
        self.analytic_gradients = before.analytic_gradients
        self.by_element = Counter(by_element)
        self._ceiling = limit

    @property
    def remaining(self) -> Cost:
        return Cost(*(ceiling - spent for ceiling, spent in zip(self._ceiling, self.spent, strict=True)))

    @property
    def evaluations(self) -> Evaluations:
        total, shots, batches = map(int, self.spent)
        return Evaluations(
            total=total,
            worst_element=max(self.by_element.values(), default=0),
            shots=shots,
            batches=batches,
            analytic_gradients=self.analytic_gradients,
        )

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
        after = self._after(self.cost(queries))
        estimates = self.backend.measure(queries)
        self._count(names, after)
        return estimates

    def derivatives(self, names: Sequence[Hashable]) -> Derivatives:
        """The simulator, for one analytic gradient or screening: it also evaluates each element named.

        No journal keeps these. A resumed run computes them again, from its last stored search.
        """
        self._count(names, self._after(Cost(len(names), 0, 1)))
        self.analytic_gradients += 1
        return cast(Derivatives, self.backend)

    def _after(self, cost: Cost) -> Cost:
        after = Cost(*(spent + more for spent, more in zip(self.spent, cost, strict=True)))
        for needed, ceiling, key in zip(after, self._ceiling, self.keys, strict=True):
            if needed > ceiling:
                raise BudgetSpentError(f"the budget {key} is spent")
        return after

    def _count(self, names: Sequence[Hashable], after: Cost) -> None:
        self.spent = after
        self.by_element.update({str(name): count for name, count in Counter(names).items()})
