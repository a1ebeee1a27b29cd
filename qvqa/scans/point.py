"""One point's job, as a worker runs it."""

from pathlib import Path

from qvqa.chemistry.active import Solution
from qvqa.config import Config
from qvqa.result import Result
from qvqa.running import needs_mean_field, run_system
from qvqa.scans.result import added
from qvqa.storage.files import save_result


def solve_point(solution: Solution, config: Config, previous: Result | None, out: Path | None) -> Result:
    """If a warm start does not converge, a cold one gets what is left of the budget. Both are counted."""
    first = _solve(solution, config, previous, out)
    left = config.method.max_evaluations - first.evaluations.total
    is_paid_for = first.evaluations.shots or config.backend.max_jobs
    if first.converged or previous is None or is_paid_for or left < first.evaluations.total:
        return first
    config = config.model_copy(update={"method": config.method.model_copy(update={"max_evaluations": left})})
    cold = _solve(solution, config, None, out and out / "cold")
    both = added([first.evaluations, cold.evaluations])
    result = (cold if cold.converged else first).model_copy(update={"evaluations": both})
    if cold.converged and out:
        save_result(out, result)
    return result


def _solve(solution: Solution, config: Config, previous: Result | None, out: Path | None) -> Result:
    if not needs_mean_field(config):
        return run_system(solution.system, config, previous=previous, out=out, resume=True)
    from qvqa.interop.multireference import run_solution  # CASSCF and NEVPT2 are slow to import

    return run_solution(solution, config, previous=previous, out=out, resume=True)
