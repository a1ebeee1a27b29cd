"""The main loop for a vector simulator. Its first step takes n + 1 calls, and each later one a call."""

import math

import numpy as np

from upoqa.interpolation.handover import MOST_SEARCHES, conclude
from upoqa.interpolation.loop import LATE_CHANGES, run_interpolation
from upoqa.interpolation.search import LARGEST_RADIUS
from upoqa.interpolation.start import finite_start
from upoqa.result import Progress, Status
from upoqa.trust_region.radii import MU_1, MU_2
from upoqa.variables import ROUNDING
from upoqa.vector.packing import Calling, in_calls
from upoqa.vector.search import VectorSearch, element_groups

MOST_GROUPS, MOST_VARIABLES = 200, 500  # beyond them, the element-wise loop's sparse algebra is far faster
SCALING_PERIOD = 5  # iterations for each variable, between two looks at the scales
MOST_FAILURES = 6  # of trial steps, where four that work make up for one


def run_vector(progress: Progress) -> Calling[Status]:
    """Minimise from `progress.x`. Where failures or doubts remain, the element-wise loop takes over."""
    options, problem = progress.options, progress.problem
    yield from in_calls(progress.try_known_start(), progress)
    yield from in_calls(finite_start(progress), progress)
    progress.check_limits()
    is_small = problem.n <= MOST_VARIABLES and 0 < len(element_groups(problem)) <= MOST_GROUPS
    if not is_small or options.algorithm == "paper" or options.restarts:
        return (yield from in_calls(run_interpolation(progress), progress))
    status, searches = Status.RUNNING, 0
    while status is Status.RUNNING:
        status, searches = (yield from _iterate(VectorSearch(progress), progress)), searches + 1
        status = yield from in_calls(conclude(status, progress, searches < MOST_SEARCHES), progress)
    return status


def _iterate(search: VectorSearch, progress: Progress) -> Calling[Status]:
    radius, ratio, failures, late_changes = float(progress.options.radius_init), 1.0, 0.0, 0
    progress.resolution = radius
    yield from search.start(radius)
    progress.check_limits()
    while failures < MOST_FAILURES:
        final = max(progress.options.radius_final, ROUNDING * float(np.abs(progress.x).max()))
        step, expected = search.propose(radius)
        length, was_least = float(np.linalg.norm(step)), radius <= progress.resolution
        # While the models are right, a short step is as good as a long one: residuals vanish that way.
        if expected > 0 and length > (0.1 * final if ratio > MU_1 else 0.5 * progress.resolution):
            gain = yield from search.try_step(step)
            failures = failures + 1 if math.isnan(gain) else max(failures - 0.25, 0.0)
            ratio = -1.0 if math.isnan(gain) else gain / expected
            radius = _next_radius(radius, length, ratio)
        else:
            ratio, radius = 0.0, radius / 10
        if ratio > MU_1 and length < progress.resolution:
            progress.resolution = max(length, progress.resolution / 10, final)
        radius = radius if radius > 1.5 * progress.resolution else progress.resolution
        explored = None if ratio > MU_1 else (yield from search.improve_geometry(radius))
        if explored is False:
            return Status.BLOCKED
        is_exhausted = explored is None and was_least and ratio <= 0
        is_finished = is_exhausted and progress.resolution <= final
        if is_exhausted:
            # Each resolution costs points in all directions, so those far above the step are skipped.
            progress.resolution = max(min(max(length, radius / 1000), radius / 10), final)
            radius = min(5 * progress.resolution, max(radius / 2, final))
        elif (progress.nit + 1) % (SCALING_PERIOD * (step.size + 1)) == 0:
            radius /= math.sqrt(search.balance_scales())
        version = progress.objective.version
        progress.end_iteration()
        if progress.objective.version != version and late_changes < LATE_CHANGES:
            late_changes, ratio = late_changes + is_finished, 1.0
        elif is_finished:
            return Status.BLOCKED if failures >= 1 else Status.CONVERGED
        if radius > LARGEST_RADIUS:
            return Status.UNBOUNDED
        if progress.options.maxiter is None and progress.nit >= max(500 * step.size, 5000):
            return Status.MAXITER
    return Status.BLOCKED


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio > MU_2:
        return max(radius / 2, 4 * length)
    return max(radius / 2, length) if ratio > MU_1 else min(radius, length) / 2
