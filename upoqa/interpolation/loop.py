"""The main loop: the paper's Algorithm 1."""

from upoqa.interpolation.invariants import check_invariants
from upoqa.interpolation.restart import Restarts
from upoqa.interpolation.search import Search
from upoqa.interpolation.start import finite_start
from upoqa.interpolation.units import in_users_units
from upoqa.result import Asking, Progress, Status
from upoqa.trust_region.radii import MU_1

MOST_SHORT_STEPS = 3  # in a row, before the resolution falls whatever the geometry
LATE_CHANGES = 20  # how often a callback may put off the end by changing the objective


def run_interpolation(progress: Progress) -> Asking[Status]:
    """Minimise from `progress.x`, where the elements have the values `progress.funs`."""
    x, funs = yield from finite_start(progress)
    progress.check_limits()
    if not x.size:
        return Status.CONVERGED
    search = Search(progress, x, funs)
    iterations = _iterate(search)
    try:
        batch = next(iterations)
        while True:
            batch = iterations.send((yield in_users_units(batch, progress.problem, search.units)))
    except StopIteration as end:
        return Status(end.value)


def _iterate(search: Search) -> Asking[Status]:
    progress = search.progress
    yield from search.renew_broken_sets()
    progress.check_limits()
    restarts = Restarts(search)
    short_steps = late_changes = 0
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
            restarts.remember_models()
            finished = not search.refine()
            if not finished:
                search.revise_units()
        version = progress.objective.version
        progress.end_iteration()
        if finished and progress.objective.version != version and late_changes < LATE_CHANGES:
            late_changes += 1
        elif finished and progress.options.restarts:
            yield from restarts.restart()
        elif finished:
            return Status.CONVERGED
        if progress.options.maxiter is None and progress.nit >= max(2000 * search.x.size, 20000):
            return Status.MAXITER
