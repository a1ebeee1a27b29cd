"""The search for the lowest states: its classical start, its stages and its verdict."""

from collections.abc import Callable

from qvqa.config import Config
from qvqa.fermions.system import System
from qvqa.grading.annotation import annotated
from qvqa.method import stages
from qvqa.method.outcome import result_of
from qvqa.method.plan import Plan, make_plan
from qvqa.method.search import Search, Stage
from qvqa.result import Progress, Result
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Backend


def first_objective(system: System, config: Config, backend: Backend) -> Objective:
    """The objective that a run starts from. Nothing is measured."""
    plan = make_plan(system, config, backend)
    return stages.whole_objective(plan, stages.first_states(plan))


def solve(
    system: System,
    config: Config,
    backend: Backend,
    *,
    previous: Result | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """The method alone, on a bare backend: with no folder, ledger or device."""
    plan = make_plan(system, config, backend)
    search = stages.begin(plan, previous)
    while search.stage is not Stage.DONE:
        search = stages.advance(plan, search, progress and (lambda moment, _: progress(moment)))
    return graded_result(plan, search)


def graded_result(plan: Plan, search: Search) -> Result:
    irreps = {irrep: count for irrep, count in plan.quotas.items() if irrep is not None}
    return annotated(
        result_of(plan, search), plan.system, plan.multiplicity, search.tolerance, irreps or None
    )
