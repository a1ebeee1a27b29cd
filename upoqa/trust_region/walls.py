"""Hidden constraints: the edge of a region where an element fails is measured, so that steps follow it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Asking, Batch, Floats, Ints, Mask

Evaluate = Callable[[Batch], Asking[Floats]]
"""Gives a batch's values, with NaN for every failure."""

HALVINGS = 11  # of a step, to come so close to a wall that it looks flat and no other is near
REACH = 64.0  # along an axis, a wall is sought within this factor of its distance along the step
ROUNDS = 8  # of that search, which give the normal to 2%
PARALLEL = 0.95  # the cosine above which two walls are one


@dataclass(frozen=True, eq=False)
class Wall:
    """The plane through `point`, in an element's `variables`, beyond which that element fails."""

    element: int
    variables: Ints
    point: Floats
    normal: Floats

    def distance(self, x: Floats) -> float:
        """How far `x` is from the wall; negative beyond it."""
        return float(self.normal @ (self.point - x[self.variables]))

    def advance(self, step: Floats) -> float:
        """How far a step goes towards the wall."""
        return float(self.normal @ step[self.variables])


def most_evaluations(sizes: Ints) -> Ints:
    """About the most that it costs elements of these sizes to measure a wall."""
    return HALVINGS + (2 + ROUNDS) * sizes


def learn_walls(
    walls: list[Wall], problem: Problem, evaluate: Evaluate, failed: Mask, x: Floats, trial: Floats
) -> Asking[bool]:
    """Add to `walls` those that the failed elements met between `x` and `trial`. Says whether one is new."""
    news = False
    for i in np.flatnonzero(failed).tolist():
        wall = yield from _locate(problem, evaluate, i, x, trial)
        if wall is None:
            continue
        length = np.linalg.norm((trial - x)[wall.variables])
        same = [old for old in walls if old.element == i and old.normal @ wall.normal > PARALLEL]
        news |= all(np.linalg.norm(old.point - wall.point) > length for old in same)
        walls[:] = [old for old in walls if old not in same] + [wall]
    return news


def _locate(problem: Problem, evaluate: Evaluate, i: int, x: Floats, trial: Floats) -> Asking[Wall | None]:
    """Find the wall by bisection, and its normal from its intercepts on the axes. None if there is none."""
    variables = problem.coords[i]
    lower, upper = problem.lower[variables], problem.upper[variables]

    def fail(points: Floats) -> Asking[Mask]:
        values = yield from evaluate(Batch(np.full(len(points), i), np.clip(points, lower, upper).ravel()))
        return np.isnan(values)

    inside, gap = x[variables], (trial - x)[variables]
    if not gap.any():
        return None
    for _ in range(HALVINGS):
        gap = gap / 2
        if not (yield from fail((inside + gap)[None]))[0]:
            inside = inside + gap
    origin, length = np.clip(inside - gap, lower, upper), float(np.linalg.norm(gap))
    axes = np.vstack([np.eye(gap.size), -np.eye(gap.size)])
    far = np.minimum(REACH * length, np.concatenate([upper - origin, origin - lower]))
    axes, far = axes[far > 0], far[far > 0]
    met = yield from fail(origin + far[:, None] * axes)
    axes, far, near = axes[met], far[met], np.minimum(far[met], length / REACH)
    for _ in range(ROUNDS):
        middle = np.sqrt(near * far)
        beyond = yield from fail(origin + middle[:, None] * axes)
        near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
    normal = 1 / np.sqrt(near * far) @ axes
    # A plane is one to two gaps from the origin, which makes this 0.5 to 1.
    if not 0.2 < normal @ gap < 2.5:
        return None
    return Wall(i, variables, inside, normal / np.linalg.norm(normal))
