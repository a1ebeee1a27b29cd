"""A solver that can stop within a batch and keep what has been evaluated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from upoqa.interpolation.sampling import usable
from upoqa.interpolation.start import best_known_point
from upoqa.request import Batch, Floats, read_value
from upoqa.result import Status
from upoqa.solver import Solver


class PartialSolver(Solver):
    """`arrived` maps positions in the last `ask` to values, for as many as are known."""

    def abandon(self, arrived: Mapping[int, Any], calls: Mapping[int, int]) -> None:
        """End the run within a batch. `calls` has the samples that were paid for at each position."""
        if self._batch is None:
            return
        np.add.at(self._progress.nfev, self._batch.elements[list(calls)], list(calls.values()))
        try:
            self._offer(arrived)
        finally:
            self._batch = None
        if self._at_target():
            self._progress.status = Status.TARGET

    def meets_target(self, arrived: Mapping[int, Any]) -> bool:
        """Whether the values so far make up a point at or below `f_target`."""
        count = len(arrived)
        # A look costs as much as the values are many, so the looks grow rarer in a large batch.
        if self._progress.options.f_target is None or count % (1 + count * count // 4096):
            return False
        self._offer(arrived)
        return self._at_target()

    def _offer(self, arrived: Mapping[int, Any]) -> None:
        assert self._batch is not None
        progress, problem, whole = self._progress, self._progress.problem, self._batch
        positions = sorted(arrived)
        elements = whole.elements[positions]
        read = [read_value(problem.keys[i], arrived[k]) for i, k in zip(elements, positions, strict=True)]
        if not read or progress.noisy or any(std for _, std in read):
            return  # the lowest of noisy values is only the luckiest
        values: Floats = usable(np.array([value for value, _ in read]))
        if not np.isfinite(progress.funs).all():
            return
        known = np.isin(np.arange(whole.elements.size), positions)
        batch = Batch(elements, whole.points[np.repeat(known, problem.sizes[whole.elements])])
        with np.errstate(all="ignore"):
            progress.offer(*best_known_point(progress, progress.x, progress.funs, batch, values))
