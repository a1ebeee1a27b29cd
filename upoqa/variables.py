"""The user's variables x, and the variables y = x / scale that the loops work with."""

import copy
from numbers import Real
from typing import Any

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Batch, Floats, Ints

ROUNDING = 1e-14  # of a variable: a shorter step is lost in its rounding
LEAST_WIDTH = 2.0  # of a box, in initial radii, so that a stencil fits into it
_ALL = slice(None)


class Variables:
    """Maps between the `stated` problem and the scaled `problem`, whose elements read no fixed variable.

    A fixed variable keeps its place in y, between equal bounds. A narrow box lowers a variable's scale.
    """

    def __init__(self, stated: Problem, bounds: Any, x_scale: Any, radius: float) -> None:
        self.stated = stated
        lower, upper = _read_bounds(bounds, stated.n)
        self._start = np.clip(stated.x0, lower, upper)
        self.free = upper - lower > 4 * ROUNDING * np.abs(self._start)
        self._lower, self._upper = (np.where(self.free, side, self._start) for side in (lower, upper))
        self.scale = _read_scale(x_scale, stated.n)
        if self.free.all():
            self.problem = copy.copy(stated)
        else:
            coords = [indices[self.free[indices]] for indices in stated.coords]
            self.problem = Problem(stated.x0, dict(zip(stated.keys, coords, strict=True)))
            self.problem.keyed = stated.keyed
        self.rescale(np.ones(stated.n))
        factors = self.fitting(np.ones(stated.n), radius)
        self.narrow = factors < 1
        self.rescale(factors)

    def fitting(self, factors: Floats, radius: float) -> Floats:
        """Powers of two for `rescale`: near `factors`, unless a box would be too narrow for `radius`."""
        widths = np.where(self.free, self.problem.upper - self.problem.lower, np.inf)
        most = np.floor(np.log2(widths / (LEAST_WIDTH * radius)))
        return np.asarray(np.exp2(np.minimum(np.round(np.log2(factors)), most)))

    def rescale(self, factors: Floats) -> None:
        """Multiply the scale by powers of two, which rounds nothing."""
        problem = self.problem
        self.scale = self.scale * factors
        problem.x0, problem.lower, problem.upper = map(self.inward, (self._start, self._lower, self._upper))
        problem.bounded = bool(np.isfinite([problem.lower, problem.upper]).any())
        self._identity = not problem.bounded and bool((self.scale == 1).all())

    def inward(self, x: Floats) -> Floats:
        """The loops' y for a whole x."""
        return x / self.scale

    def outward(self, y: Floats, variables: Ints | slice = _ALL) -> Floats:
        """The user's x for these variables. It is within the bounds, and exact on them and at the start."""
        if self._identity:
            return y.copy()
        problem, lower, upper = self.problem, self._lower[variables], self._upper[variables]
        x = np.clip(y * self.scale[variables], lower, upper)
        exact = ((problem.lower, self._lower), (problem.upper, self._upper), (problem.x0, self._start))
        for inner, outer in exact:
            x = np.where(y == inner[variables], outer[variables], x)
        return x

    def points(self, batch: Batch) -> Floats:
        """A batch's points as the user's elements take them, one after another."""
        if self._identity:
            return batch.points.copy()
        variables = self.stated.variables_of(batch.elements)
        y = self.problem.x0[variables]
        y[self.free[variables]] = batch.points
        return self.outward(y, variables)


def _read_bounds(bounds: Any, n: int) -> tuple[Floats, Floats]:
    try:
        lows, highs = (np.ravel(bounds.lb), np.ravel(bounds.ub)) if hasattr(bounds, "lb") else _sides(bounds)
        lower, upper = _read_side(lows, -np.inf, n), _read_side(highs, np.inf, n)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a (low, high) pair for each of the {n} variables, or "
            f"scipy.optimize.Bounds(lows, highs), got {bounds!r}"
        ) from None
    for j in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))):
        raise ValueError(f"the bounds ({lower[j]}, {upper[j]}) of variable {j} allow no value")
    return lower, upper


def _sides(bounds: Any) -> list[Any]:
    """The lows and the highs of a run of pairs, or of one pair for all variables."""
    entries = [] if bounds is None else list(bounds)
    if any(isinstance(entry, Real) for entry in entries):
        entries = [entries]
    return [*zip(*((None, None) if pair is None else pair for pair in entries or [None]), strict=True)]


def _read_side(entries: Any, unbounded: float, n: int) -> Floats:
    side = [unbounded if entry is None else float(np.asarray(entry).item()) for entry in entries]
    return np.broadcast_to(side, n)


def _read_scale(x_scale: Any, n: int) -> Floats:
    try:
        scale = np.broadcast_to(np.asarray(1.0 if x_scale is None else x_scale, dtype=np.float64), n)
    except (TypeError, ValueError):
        raise ValueError(
            f"x_scale must be a number, or one for each of the {n} variables, got {x_scale!r}"
        ) from None
    for j in np.flatnonzero(~((scale > 0) & (scale < np.inf))):
        raise ValueError(f"x_scale must be positive and finite, but is {scale[j]} for variable {j}")
    return scale
