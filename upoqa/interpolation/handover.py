"""The other loops for exact values end only where this one would have nothing to add."""

from upoqa.interpolation.loop import idle_variables, is_verifiable, run_interpolation
from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.verification import verify
from upoqa.request import Asking
from upoqa.result import Progress, Status


def conclude(status: Status, progress: Progress) -> Asking[Status]:
    """Test a convergence. Beside failures, or in doubt, search on with interpolation sets."""
    options = progress.options
    if status is Status.CONVERGED and is_verifiable(options):
        verdict = yield from verify(Sampler(progress), options.radius_final)
        if (
            verdict.promise
            or verdict.blocked
            or verdict.rough
            or verdict.flat
            or idle_variables(progress).any()
        ):
            status = Status.STALLED
    if status in (Status.BLOCKED, Status.STALLED):
        return (yield from run_interpolation(progress))
    return status
