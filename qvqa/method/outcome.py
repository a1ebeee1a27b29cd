"""A finished search as a result, before any grading."""

from typing import Any

from qvqa.method import convergence
from qvqa.method.plan import Plan
from qvqa.method.search import Search, WorkingState, pairs_among
from qvqa.result import PairOverlap, Result, State
from qvqa.variational.densities import density_elements, properties
from qvqa.versions import library_versions


def result_of(plan: Plan, search: Search) -> Result:
    wanted, doubts = plan.lowest(search.states), convergence.doubts(plan, search)
    spares = [state for state in search.states if state not in wanted and state.is_measured]
    pairs = {key: search.pair(key) for key in pairs_among(wanted)}
    return Result(
        converged=not doubts,
        warnings=[*plan.system.warnings, *doubts, *convergence.cautions(plan, search)],
        notes=search.notes,
        states=[_reported(plan, state).model_copy(update=_properties(plan, state)) for state in wanted],
        evaluations=search.spent,
        overlaps=[
            PairOverlap(
                labels=(key[0], key[1]),
                squared=pair.overlap.value,
                std=pair.overlap.std,
                penalty=pair.penalty,
            )
            for key, pair in pairs.items()
            if pair.overlap is not None
        ],
        spare_states=[
            _reported(plan, state) for state in sorted(spares, key=lambda state: state.energy.value)
        ],
        point_group=plan.system.point_group,
        core_potentials=dict(plan.system.core_potentials),
        history=search.history,
        config=search.settings.budget.set_in(plan.config).model_dump(mode="json"),
        versions=library_versions(),
    )


def _properties(plan: Plan, state: WorkingState) -> dict[str, Any]:
    elements = density_elements(state.ansatz, plan.system, plan.method.density_matrices)
    return properties(dict(zip(elements, state.densities, strict=True)), plan.system) if elements else {}


def _reported(plan: Plan, state: WorkingState) -> State:
    candidate = state.candidate
    return State(
        energy=state.energy.value,
        energy_std=state.energy.std,
        s_squared=state.s_squared.value,
        parameters=state.angles.tolist(),
        ansatz=state.ansatz,
        symmetry=plan.name(candidate.sector) if candidate else "",
        label=state.label,
        weight=state.weight,
        spin_penalty=state.observable.spin_weight,
        layers=state.layers,
        scales=state.scales.tolist(),
        classical_estimate=candidate.estimate if candidate else None,
        model_size=candidate.model_size if candidate else None,
    )
