"""The main loop for exact values: the paper's Algorithm 1, and the test of where it ends."""

import numpy as np

from upoqa.interpolation.invariants import check_invariants
from upoqa.interpolation.restart import Restarts
from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.search import Search
from upoqa.interpolation.start import finite_start
from upoqa.interpolation.verification import SPACING, verify
from upoqa.options import Options
from upoqa.request import Asking, Mask
from upoqa.result import Progress, Status
from upoqa.trust_region.radii import MU_1

MOST_SHORT_STEPS = 3  # in a row, before the resolution falls whatever the geometry
LATE_CHANGES = 20  # how often a callback may put off the end by changing the objective
FINE = 1e-4  # a radius_final above this asks for a rough answer, which is not verified
MOST_SEARCHES = 12
FULFILLED = 0.01  # of a verdict's promise; a search that gains less has nothing more to find
SWAMPING = 1e8  # an objective this large that never changes may be a failure code, or lost in rounding


def run_interpolation(progress: Progress) -> Asking[Status]:
    """Minimise from `progress.x`, where the elements have the values `progress.funs`."""
    yield from finite_start(progress)
    progress.check_limits()
    if not progress.variables.free.any():
        return Status.CONVERGED
    options, sampler = progress.options, Sampler(progress)
    search = Search(sampler, options.radius_final, (progress.x, progress.funs))
    status = yield from _iterate(search, Restarts(search) if options.restarts else None)
    if is_verifiable(options) and status is not Status.MAXITER:
        return (yield from _verified(search, Status.RESTARTS if options.restarts else Status.CONVERGED))
    return status


def is_verifiable(options: Options) -> bool:
    """Whether the user wants a precise minimum of exact values."""
    return options.radius_final <= FINE * max(options.radius_init, 1.0) and not options.noise_level


def _verified(search: Search, success: Status) -> Asking[Status]:
    """Search again, in the scales that the test has measured, until it finds no way down."""
    progress, sampler, radius = search.progress, search.sampler, search.options.radius_init
    unshaken = True
    for _ in range(MOST_SEARCHES):
        version, before, best = progress.objective.version, progress.fun, (progress.x, progress.funs)
        # Beside a wall the best point may have no room around it, while the iterate keeps clear.
        x, funs = (search.x, search.funs) if success is Status.CONVERGED else best
        verdict = yield from verify(sampler, search.resolution, (x, funs))
        if verdict.flat and abs(before) > SWAMPING:
            return Status.FLAT
        status = Status.BLOCKED if verdict.blocked else Status.STALLED if verdict.rough else success
        if verdict.promise:
            factors = progress.variables.fitting(verdict.lengths / radius, radius)
            progress.rescale(factors)
            final = (1 / SPACING if verdict.blocked else FINE) * radius
            search, least_gain = Search(sampler, final, (x / factors, funs)), FULFILLED * verdict.promise
        elif unshaken and (idle := idle_variables(progress)).any():
            step = 0.1 * radius * idle * progress.rng.uniform(-1, 1, idle.size)
            start = yield from sampler.jump(best, step, progress.problem.readers(idle))
            if not np.isfinite(progress.objective.value(*start)):
                return status
            search, least_gain, unshaken = Search(sampler, FINE * radius, start), verdict.negligible, False
        else:
            return status
        if (yield from _iterate(search, None)) is Status.MAXITER:
            return Status.MAXITER
        if progress.objective.version == version and before - progress.fun <= least_gain:
            if not verdict.promise:
                progress.x, progress.funs = best
            return status
    return Status.BLOCKED if verdict.blocked else Status.STALLED


def idle_variables(progress: Progress) -> Mask:
    """Those of an element that have never moved, if several. They may sit on a saddle that no axis shows."""
    problem, x = progress.problem, progress.x
    idle: Mask = (x == problem.x0) & (problem.lower < x) & (x < problem.upper)
    return idle & problem.read_by(np.bincount(problem.owners, idle[problem.variables], problem.q) > 1)


def _iterate(search: Search, restarts: Restarts | None) -> Asking[Status]:
    progress = search.progress
    yield from search.renew_broken_sets()
    progress.check_limits()
    short_steps = late_changes = 0
    blocked, lowest = False, np.inf  # how the best run ended
    while True:
        yield from search.renew_broken_sets()
        step, changes = search.propose()
        if progress.options.debug:
            check_invariants(search, step)
        if search.is_short(step):
            short_steps += 1
            search.halve_radii()
            poorly_poised = search.poorly_poised()
            refine = short_steps >= MOST_SHORT_STEPS or not poorly_poised.any()
            if not refine:
                yield from search.improve_geometry(poorly_poised)
        else:
            short_steps, refine = 0, False
            outcome = yield from search.try_step(step, changes)
            if outcome.ratio <= MU_1:
                poorly_poised = search.poorly_poised()
                # Unlike the paper, and like Powell, wait until the radii have come down to the resolution.
                refine = outcome.exhausted and not poorly_poised.any()
                yield from search.improve_geometry(poorly_poised)
        finished = False
        if refine:
            short_steps = 0
            if restarts is not None:
                restarts.remember_models()
            finished = not search.refine()
        if finished and (restarts is None or progress.fun < lowest):
            blocked, lowest = search.blocked, progress.fun
        version = progress.objective.version
        progress.end_iteration()
        if finished and progress.objective.version != version and late_changes < LATE_CHANGES:
            late_changes += 1
        elif finished and not (restarts is not None and (yield from restarts.restart())):
            return Status.BLOCKED if blocked else Status.CONVERGED if restarts is None else Status.RESTARTS
        if progress.options.maxiter is None and progress.nit >= max(2000 * search.x.size, 20000):
            return Status.MAXITER
