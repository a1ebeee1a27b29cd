"""Evaluations that keep failures out of the models: NaN, infinity, and huge numbers that stand for them."""

from collections.abc import Sequence

import numpy as np

from upoqa.request import Asking, Batch, Floats, Ints, Mask, Point
from upoqa.result import Progress

LARGEST_VALUE = 1e150  # beyond this, squares overflow
OUTLIER = 1e6  # times the elements' values on their stencils
JUMP = 1e3  # times the change on the other side of the iterate
RETREATS = (0.9, 0.8, 0.5, 0.5, 0.5, 0.25, 0.25)


def usable(values: Floats) -> Floats:
    """NaN in the place of each value that is too large for arithmetic."""
    return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)


class Sampler:
    """Evaluates batches, and turns every failure into NaN.

    A finite value is a failure if it makes the objective worse than at the start, and is an outlier, lies
    beyond a known jump, or exactly repeats its element's most extreme value. `polluted` marks the elements
    whose models took in such a value before it was recognised.
    """

    def __init__(self, progress: Progress) -> None:
        self.progress, q = progress, progress.problem.q
        self.polluted = np.zeros(q, dtype=np.bool_)
        self._outlier, self._jumps = 0.0, np.full(q, np.inf)
        self._highest, self._lowest = progress.funs.copy(), progress.funs.copy()
        self._codes = np.full(q, np.nan)

    def evaluate(self, batch: Batch) -> Asking[Floats]:
        """The values of a batch, which may be empty."""
        if not batch.elements.size:
            return np.empty(0)
        elements, values = batch.elements, usable((yield batch).values)
        changes = np.abs(values - self.progress.funs[elements])
        repeated = (values == self._highest[elements]) | (values == self._lowest[elements])
        beyond = changes > self._jumps[elements]
        suspects = np.flatnonzero((changes > 0) & (repeated | beyond | (changes > self._outlier)))
        decrease = self.progress.decrease if suspects.size else 0.0
        for k in suspects.tolist():
            i = elements[k]
            rise = self._rise(i, values[k])
            if rise > 0 and rise >= (1 if repeated[k] or beyond[k] else JUMP) * decrease:
                if repeated[k] and values[k] != self._codes[i]:
                    self._codes[i], self.polluted[i] = values[k], True
                values[k] = np.nan
        np.fmax.at(self._highest, elements, values)
        np.fmin.at(self._lowest, elements, values)
        return values

    def evaluate_stencils(self, batch: Batch, opposites: Ints) -> Asking[Floats]:
        """Like `evaluate`, but the points also show how large a value may be without being an outlier.

        `opposites` has the position of the point across the centre: a steep element is large on both sides.
        """
        elements, funs = batch.elements, self.progress.funs[batch.elements]
        before, self._outlier = self._outlier, np.inf
        values = yield from self.evaluate(batch)
        changes = np.abs(values - funs)
        typical = np.minimum(changes, changes[opposites]) + np.abs(funs)
        self._outlier = max(before, OUTLIER * np.fmax.reduce(np.append(typical, np.abs(funs)), initial=1.0))
        for k in np.flatnonzero(changes > self._outlier).tolist():
            if self._rise(elements[k], values[k]) > 0:
                values[k] = np.nan
        return values

    def find_jumps(self, elements: Ints, values: Floats, opposites: Floats) -> None:
        """Set the values that lie across a jump to NaN, and reject their like from now on."""
        funs = self.progress.funs[elements]
        changes = np.abs(values - funs)
        for k in np.flatnonzero(changes > JUMP * np.abs(opposites - funs)).tolist():
            if self._rise(elements[k], values[k]) > max(
                self.progress.decrease, 1e-6 * abs(self.progress.fun)
            ):
                self._jumps[elements[k]], values[k] = changes[k] / 2, np.nan

    def jump(self, start: Point, step: Floats, asked: Mask) -> Asking[Point]:
        """Go from `start` by a step that no model chose, as far as bounds and failures allow."""
        problem, (x, funs) = self.progress.problem, start
        trial, values = problem.around(x, step), funs.copy()
        values[asked] = yield from self.evaluate(problem.at(trial, asked))
        yield from self.retreat(x, trial, values)
        return trial, values

    def retreat(
        self, x: Floats, trial: Floats, values: Floats, factors: Sequence[float] = RETREATS
    ) -> Asking[None]:
        """Move `trial` towards `x` by each factor in turn while an element fails there, and update `values`.

        Only that element's variables retreat and only their readers are asked again. With many elements,
        waiting for a round in which none fails could take for ever.
        """
        problem = self.progress.problem
        for factor in factors:
            failed: Mask = np.isnan(values)
            if not failed.any():
                break
            retreating = problem.read_by(failed) & (trial != x)
            trial[retreating] = x[retreating] + factor * (trial - x)[retreating]
            again = problem.readers(retreating)
            values[again] = yield from self.evaluate(problem.at(trial, again))

    def _rise(self, i: int, value: float) -> float:
        objective = self.progress.objective
        return objective.term(i, value) - objective.term(i, self.progress.funs[i])
