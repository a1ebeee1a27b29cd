"""The test that a search has ended at a minimum: fresh parabolas along every variable.

A search trusts its models. They mislead it where variables differ greatly in scale, or beside failures.
"""

from typing import NamedTuple

import numpy as np

from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.start import RETREAT, best_known_point
from upoqa.problem import Problem, offsets
from upoqa.request import Asking, Batch, Floats, Ints, Mask, Point
from upoqa.variables import ROUNDING

SPACING = 10.0  # resolutions
FACTOR, PASSES = 1e3, 6  # by which, and how often, a spacing changes that does not suit its variable
NEGLIGIBLE = 1e-9  # of the decrease so far
LARGE = 1e-3  # of the objective and its decrease: a change across the spacing that no smooth minimum shows
FAR = 100.0  # spacings, for a parabola's minimum
PRECISION = 1e3 * np.finfo(float).eps  # of a sum of terms: smaller changes may be rounding


class Verdict(NamedTuple):
    """What the parabolas say of a point."""

    promise: float  # the decrease that they predict; zero at a minimum
    lengths: Floats  # over which each variable changes the objective by that much
    negligible: float  # a decrease that would not count
    blocked: bool  # they descend into failures
    rough: bool  # the values jump about, however close the points
    flat: bool  # no variable changes the objective at all


class _Parabolas(NamedTuple):
    """f(x + t e_j) - f(x) = slope t + curvature t^2 / 2 for each variable j. What rounding hides is zero."""

    spacing: Floats  # of the two points that it goes through
    slope: Floats
    curvature: Floats
    change: Floats  # the larger in size at those points
    walled: Mask  # a point failed on the downhill side
    unknown: Mask  # too many failed to give a parabola
    rough: Mask  # the change is large, and unlike a quadratic's


def verify(sampler: Sampler, resolution: float, point: Point | None = None) -> Asking[Verdict]:
    """Judge a point, by default the best. A probe that is lower than the best takes its place."""
    test = _Test(sampler, resolution, point or (sampler.progress.x, sampler.progress.funs))
    found = yield from test.measure(test.first, test.read, np.zeros(test.x.size))
    for _ in range(PASSES):
        spacing = test.better_spacing(found)
        if not (pending := test.read & (spacing != found.spacing)).any():
            break
        measured = yield from test.measure(spacing, pending, found.curvature)
        found = _Parabolas._make(
            np.where(pending, new, old) for new, old in zip(measured, found, strict=True)
        )
    return test.verdict(found)


class _Test:
    def __init__(self, sampler: Sampler, resolution: float, point: Point) -> None:
        progress = sampler.progress
        self.sampler, self.problem, self.radius = sampler, progress.problem, progress.options.radius_init
        (self.x, self.funs), self.decrease, problem = point, progress.decrease, progress.problem
        sizes = np.abs(progress.objective.terms(self.funs))[problem.owners]
        sums = np.bincount(problem.variables, sizes, problem.n) + abs(progress.objective.extra(self.x))
        self.rounding = PRECISION * sums
        self.large = LARGE * (self.decrease + abs(progress.fun)) + self.rounding
        self.least = np.maximum(10 * ROUNDING * np.abs(self.x), 1e-100)
        self.first = np.maximum(SPACING * resolution, self.least)
        self.read = problem.read_by(problem.sizes > 0)

    def measure(self, spacing: Floats, chosen: Mask, earlier_curvature: Floats) -> Asking[_Parabolas]:
        """Probe each chosen variable on both sides, or twice on one if a bound or a wall is in the way."""
        problem, x = self.problem, self.x
        shifts = first = problem.around(x, np.array([spacing, -spacing])) - x
        changes = yield from _probe(self.sampler, x, self.funs, shifts, np.array([chosen, chosen]))
        failed = np.isnan(changes)
        for _ in range(3):
            if (lost := np.isnan(changes)).any():
                shifts = np.where(lost, problem.around(x, RETREAT * shifts) - x, shifts)
                changes = np.where(
                    lost, (yield from _probe(self.sampler, x, self.funs, shifts, lost)), changes
                )
        secants = changes / shifts
        curvature = 2 * (secants[0] - secants[1]) / (shifts[0] - shifts[1])
        slope, change = secants[0] - curvature * shifts[0] / 2, np.abs(changes).max(axis=0)
        quadratic = np.abs(curvature - earlier_curvature) <= 0.1 * np.abs(earlier_curvature)
        return _Parabolas(
            spacing,
            np.where(np.abs(slope) * spacing > self.rounding, slope, 0.0),
            np.where(np.abs(curvature) * spacing**2 > self.rounding, curvature, 0.0),
            np.nan_to_num(change),
            walled=(failed & (first * slope < 0)).any(axis=0),
            unknown=np.isnan(change),
            rough=(change > self.large) & ~quadratic & (spacing <= self.first),
        )

    def better_spacing(self, found: _Parabolas) -> Floats:
        """Narrower where the values are rough, and wider where rounding hides the curvature."""
        problem, spacing = self.problem, found.spacing
        # A slope may be followed to any scale. Without one, the probes stay where the user expects them.
        widest = np.where(found.slope, self._room(found), np.maximum(self.radius, 0.01 * np.abs(self.x)))
        widest = np.minimum(widest, (problem.upper - problem.lower) / 2)
        wider = (found.curvature == 0) & ~found.walled & ~found.unknown & (spacing >= self.first)
        narrower = (found.rough | found.unknown) & (spacing <= self.first) & (spacing > 10 * self.least)
        widened = np.where(wider, np.clip(widest, spacing, FACTOR * spacing), spacing)
        return np.asarray(np.where(narrower, np.maximum(spacing / FACTOR, self.least), widened))

    def verdict(self, found: _Parabolas) -> Verdict:
        slope, curvature = np.abs(found.slope), found.curvature
        steps = np.minimum(np.where(curvature > 0, slope / curvature, FAR * found.spacing), self._room(found))
        gains = slope * steps - curvature * steps**2 / 2
        descends = (gains > self.rounding) & (
            (gains > NEGLIGIBLE * self.decrease) | (steps >= FAR * self.first)
        )
        promise, blocked = float(gains[descends].sum()), bool((descends & found.walled | found.unknown).any())
        lengths = np.fmin(np.sqrt(2 * promise / np.abs(curvature)), 2 * promise / slope)
        lengths = np.where(np.isfinite(lengths), lengths, np.where(self.read, found.spacing, self.radius))
        if blocked and promise:  # a stencil must fit in beside the wall
            lengths /= max((lengths / found.spacing)[self.read].max(), 1.0)
        return Verdict(
            promise,
            lengths,
            negligible=max(NEGLIGIBLE * self.decrease, float(self.rounding.max())),
            blocked=blocked,
            rough=bool((self.decrease or promise) and found.rough.any()),
            flat=bool(self.read.any() and not found.change.any()),
        )

    def _room(self, found: _Parabolas) -> Floats:
        """How far each variable may go downhill."""
        return np.asarray(np.where(found.slope < 0, self.problem.upper - self.x, self.x - self.problem.lower))


def _probe(sampler: Sampler, x: Floats, funs: Floats, shifts: Floats, chosen: Mask) -> Asking[Floats]:
    """The objective's change under each chosen one of the 2 x n shifts."""
    progress, problem, objective = sampler.progress, sampler.progress.problem, sampler.progress.objective
    sides, places = np.nonzero(chosen[:, problem.variables])
    elements, variables = problem.owners[places], problem.variables[places]
    batch = _shifted(problem, x, places, shifts[sides, variables])
    values = yield from sampler.evaluate(batch)
    if np.array_equal(*chosen):
        sampler.find_jumps(elements, values, np.roll(values, values.size // 2))
    progress.offer(*best_known_point(progress, x, funs, batch, values))
    terms, changes = objective.terms(funs), np.zeros(shifts.shape)
    rises = [objective.term(i, value) - terms[i] for i, value in zip(elements.tolist(), values, strict=True)]
    np.add.at(changes, (sides, variables), rises)
    if objective.extra_fun is not None:
        for side, j in zip(*np.nonzero(chosen), strict=True):
            changes[side, j] += objective.extra(
                x + shifts[side] * (np.arange(x.size) == j)
            ) - objective.extra(x)
    return changes


def _shifted(problem: Problem, x: Floats, places: Ints, shifts: Floats) -> Batch:
    """For each place in `problem.variables`, its element's point with that variable shifted."""
    elements = problem.owners[places]
    points = x[problem.variables_of(elements)]
    moving = offsets(problem.sizes[elements])[:-1] + places - problem.starts[elements]
    points[moving] = problem.moved(points[moving], shifts, problem.variables[places])
    return Batch(elements, points)
