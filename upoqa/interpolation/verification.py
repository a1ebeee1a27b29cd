"""The test that a search has ended at a minimum: fresh parabolas along every variable.

A search trusts its models. They mislead it where variables differ greatly in scale, or beside failures.
"""

from typing import NamedTuple

import numpy as np

from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.start import RETREAT, best_known_point
from upoqa.problem import Problem, offsets
from upoqa.request import Asking, Batch, Floats, Ints, Mask
from upoqa.variables import ROUNDING

SPACING = 10.0  # resolutions
FACTOR, PASSES = 1e3, 7  # by which, and how often, a spacing changes that does not suit its variable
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
    """f(x + t e_j) - f(x) = slope t + curvature t^2 / 2 for each variable j, through two points."""

    slope: Floats
    curvature: Floats
    change: Floats  # the larger in size of the two
    failed: Floats  # +1 or -1 for the side on which a point failed; 2 for both


def verify(sampler: Sampler, resolution: float) -> Asking[Verdict]:
    """Judge the best point. If a probe is lower, that becomes the best point."""
    progress, problem = sampler.progress, sampler.progress.problem
    x, funs, decrease = progress.x, progress.funs, progress.decrease
    sizes = np.abs(progress.objective.terms(funs))
    rounding = PRECISION * (
        np.bincount(problem.variables, sizes[problem.owners], x.size) + abs(progress.objective.extra(x))
    )
    large = LARGE * (decrease + abs(progress.fun)) + rounding
    least = np.maximum(10 * ROUNDING * np.abs(x), 1e-100)
    first = np.maximum(SPACING * resolution, least)
    spacing, read = first.copy(), problem.read_by(problem.sizes > 0)
    found, pending = _Parabolas(*np.zeros((4, x.size))), read
    for _ in range(PASSES):
        before = found.curvature
        measured = yield from _measure(sampler, x, funs, spacing, pending)
        found = _Parabolas(*np.where(pending, measured, found))
        room = np.where(found.slope < 0, problem.upper - x, x - problem.lower)
        sloped, curved = (
            np.abs(found.slope) * spacing > rounding,
            np.abs(found.curvature) * spacing**2 > rounding,
        )
        # A slope may be followed to any scale. Without one, the probes stay where the user expects them.
        widest = np.where(
            sloped,
            np.where(room > spacing, room, 0.0),
            np.maximum(progress.options.radius_init, 0.01 * np.abs(x)),
        )
        widest = np.minimum(widest, (problem.upper - problem.lower) / 2)
        wider = ~curved & (found.failed == 0) & (spacing >= first) & (spacing < widest)
        quadratic = np.abs(found.curvature - before) <= 0.1 * np.abs(before)
        narrower = (
            ((found.change > large) & ~quadratic | (found.failed == 2))
            & (spacing <= first)
            & (spacing > 10 * least)
        )
        pending, used = pending & (wider | narrower), spacing
        if not pending.any():
            break
        spacing = np.where(
            pending,
            np.where(narrower, np.maximum(spacing / FACTOR, least), np.minimum(FACTOR * spacing, widest)),
            spacing,
        )
    slope, convex = np.abs(found.slope) * sloped, curved & (found.curvature > 0)
    steps = np.minimum(np.where(convex, slope / found.curvature, FAR * used), room)
    gains = slope * steps - np.where(curved, found.curvature, 0.0) * steps**2 / 2
    descends = (gains > rounding) & ((gains > NEGLIGIBLE * decrease) | (steps >= FAR * first))
    promise = float(gains[descends].sum())
    lengths = np.fmin(np.sqrt(2 * promise / np.abs(found.curvature * curved)), 2 * promise / slope)
    return Verdict(
        promise,
        np.where(np.isfinite(lengths), lengths, np.where(read, used, progress.options.radius_init)),
        negligible=max(NEGLIGIBLE * decrease, float(rounding.max())),
        blocked=bool((descends & (found.failed * found.slope < 0) | (found.failed == 2)).any()),
        rough=bool((decrease or promise) and ((found.change > large) & ~quadratic & (used <= first)).any()),
        flat=bool(read.any() and not found.change.any()),
    )


def _measure(sampler: Sampler, x: Floats, funs: Floats, spacing: Floats, chosen: Mask) -> Asking[_Parabolas]:
    """Probe each chosen variable on both sides, or twice on one where a bound or a failure is in the way."""
    problem = sampler.progress.problem
    shifts = problem.around(x, np.array([spacing, -spacing])) - x
    changes = yield from _probe(sampler, x, funs, shifts, np.array([chosen, chosen]))
    lost = np.isnan(changes)
    failed = np.where(lost.all(axis=0), 2.0, (lost * np.sign(shifts)).sum(axis=0))
    for _ in range(3):
        if not (lost := np.isnan(changes)).any():
            break
        shifts = np.where(lost, problem.around(x, RETREAT * shifts) - x, shifts)
        changes = np.where(lost, (yield from _probe(sampler, x, funs, shifts, lost)), changes)
    secants = changes / shifts
    curvature = 2 * (secants[0] - secants[1]) / (shifts[0] - shifts[1])
    slope = secants[0] - curvature * shifts[0] / 2
    known = np.isfinite(slope)
    failed = np.where(known, np.where(failed == 2, 0.0, failed), 2.0)
    return _Parabolas(*np.where(known, [slope, curvature, np.abs(changes).max(axis=0)], 0.0), failed)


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
