"""The other loops for exact values end only where this one would have nothing to add."""

from upoqa.interpolation.loop import idle_variables, is_verifiable, run_interpolation
from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.verification import verify
from upoqa.request import Asking
from upoqa.result import Progress, Status

MOST_SEARCHES = 4


def conclude(status: Status, progress: Progress, may_repeat: bool) -> Asking[Status]:
    """Test a convergence. Beside failures, or in doubt, search on with interpolation sets.

    RUNNING asks the loop for another search, in the scales that the test has measured.
    """
    options = progress.options
    if status is Status.CONVERGED and is_verifiable(options):
        verdict = yield from verify(Sampler(progress), options.radius_final)
        if verdict.promise and may_repeat and not verdict.blocked:
            progress.rescale(
                progress.variables.fitting(verdict.lengths / options.radius_init, options.radius_init)
            )
            return Status.RUNNING
        is_doubtful = verdict.promise or verdict.blocked or verdict.rough or verdict.flat
        if is_doubtful or idle_variables(progress).any():
            status = Status.STALLED
    if status in (Status.BLOCKED, Status.STALLED):
        return (yield from run_interpolation(progress))
    return status
