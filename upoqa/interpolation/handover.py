"""The other loops for exact values end only where this one would have nothing to add."""

import numpy as np

from upoqa.interpolation.loop import FINE, run_interpolation
from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.verification import verify
from upoqa.request import Asking
from upoqa.result import Progress, Status


def conclude(status: Status, progress: Progress) -> Asking[Status]:
    """Test a convergence. Beside failures, or in doubt, search on with interpolation sets."""
    options, problem = progress.options, progress.problem
    if status is Status.CONVERGED and options.radius_final <= FINE * max(options.radius_init, 1.0):
        verdict = yield from verify(Sampler(progress), options.radius_final)
        # Variables that have never moved may sit on a saddle that no axis shows.
        idle = (progress.x == problem.x0) & (problem.lower < progress.x) & (progress.x < problem.upper)
        is_idle = np.bincount(problem.owners, idle[problem.variables], problem.q).max() > 1
        if verdict.promise or verdict.blocked or verdict.rough or verdict.flat or is_idle:
            status = Status.STALLED
    if status in (Status.BLOCKED, Status.STALLED):
        return (yield from run_interpolation(progress))
    return status
