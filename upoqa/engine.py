"""The main loop: the paper's Algorithm 1."""

from upoqa.restart import Restarts
from upoqa.result import Asking, Progress, Status
from upoqa.search import Search
from upoqa.start import finite_start
from upoqa.tune import T
from upoqa.units import in_users_units

LATE_CHANGES = 20  # how often a callback may put off the end by changing the objective


def run_engine(progress: Progress) -> Asking[Status]:
    """Minimise from `progress.x`, where the elements have the values `progress.funs`."""
    x, funs = yield from finite_start(progress)
    progress.check_limits()
    if not x.size:
        return Status.CONVERGED
    search = Search(progress, x, funs)
    loop = _loop(search)
    try:
        batch = next(loop)
        while True:
            batch = loop.send((yield in_users_units(batch, search.problem, search.units)))
    except StopIteration as end:
        return end.value


def _loop(search: Search) -> Asking[Status]:
    progress, x = search.progress, search.x
    yield from search.renew_broken_sets()
    progress.derivatives = search.derivatives
    progress.check_limits()
    restarts = Restarts(search)
    if T.first:
        search.rescale()
    short_steps = late_changes = 0
    while True:
        yield from search.renew_broken_sets()
        step, changes = search.propose()
        if search.is_short(step):
            short_steps += 1
            search.halve_radii()
            poorly_poised = search.poorly_poised()
            refine = short_steps >= T.shorts or not poorly_poised.any()
            if not refine:
                yield from search.improve_geometry(poorly_poised)
        else:
            short_steps = 0
            outcome = yield from search.try_step(step, changes)
            refine = False
            if outcome.ratio <= T.poor:
                poorly_poised = search.poorly_poised()
                refine = outcome.exhausted and not (poorly_poised & outcome.suspects).any()
                yield from search.improve_geometry(poorly_poised & outcome.suspects)
        finished = False
        if refine:
            short_steps = 0
            restarts.remember_models()
            finished = not search.refine()
            if search.rescale() and T.last:
                finished = False
        elif T.every and progress.nit % T.every == T.every - 1:
            search.rescale()
        version = progress.objective.version
        progress.end_iteration()
        if finished and progress.objective.version != version and late_changes < LATE_CHANGES:
            late_changes += 1
        elif finished and restarts.wanted:
            yield from restarts.restart()
        elif finished:
            return Status.CONVERGED
        if progress.options.maxiter is None and progress.nit >= max(2000 * x.size, 20000):
            return Status.MAXITER
