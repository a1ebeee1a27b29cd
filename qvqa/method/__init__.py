"""From a system and a backend to a result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qvqa.budget import shares as budget
from qvqa.budget.meter import Cost
from qvqa.budget.shares import shot_budget
from qvqa.config import Config
from qvqa.errors import BudgetSpentError, InputError
from qvqa.fermions.system import System
from qvqa.grading.annotation import annotated
from qvqa.method import verdict
from qvqa.method.auto import AutoRecipe
from qvqa.method.paper import PaperRecipe
from qvqa.method.presets import with_preset
from qvqa.method.states import UNMEASURED, WorkingState
from qvqa.method.workbench import Workbench
from qvqa.result import PairOverlap, Progress, Result, State
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Backend
from qvqa.versions import library_versions

__all__ = ["first_objective", "shot_budget", "solve"]


def first_objective(system: System, config: Config, backend: Backend) -> Objective:
    """The objective that a run starts from. Nothing is measured."""
    return _prepare(system, config, backend, None, None)[2].first_objective()


def solve(
    system: System,
    config: Config,
    backend: Backend,
    *,
    previous: Result | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """`previous` warm-starts the states; its orbitals must have this system's order, signs and irreps."""
    system, bench, recipe = _prepare(system, config, backend, previous, progress)
    shots = shot_budget(recipe.first_objective(), config) if backend.noisy else Cost().shots
    with bench.meter.allowing(Cost(shots=shots)):
        try:
            with bench.meter.allowing(_search_allowance(bench)):
                recipe.run()
        except BudgetSpentError as refusal:
            bench.doubts.append(f"The run stopped early: {refusal}. These may not be the lowest states.")
        states = bench.lowest()
        bench.inspect(states, bench.final_pairs(states), share=budget.final_share(bench.meter, shots))
    return annotated(_result(system, config, bench, states), system, config.states.multiplicity)


def _prepare(
    system: System,
    config: Config,
    backend: Backend,
    previous: Result | None,
    progress: Callable[[Progress], None] | None,
) -> tuple[System, Workbench, AutoRecipe | PaperRecipe]:
    bench = Workbench(with_preset(config, backend), backend, progress)
    if bench.method.preset == "auto" and not bench.method.spatial_symmetry:
        system = replace(
            system, orbital_irreps=np.zeros_like(system.orbital_irreps), irrep_names=("A",), point_group="C1"
        )
    recipe = AutoRecipe if bench.method.preset == "auto" else PaperRecipe
    return system, bench, recipe(system, bench, config.states.multiplicity, previous)


def _search_allowance(bench: Workbench) -> Cost:
    """The budget, less what the final measurement needs: for any states, as the search may swap them."""
    total, states = bench.meter.remaining, bench.states
    pairs = [(i, j) for j in range(len(states)) for i in range(j)]
    final = bench.meter.cost([*bench.inspection(states, pairs).values()])
    if final.evaluations > total.evaluations:
        raise InputError(
            f"method.max_evaluations must be at least {final.evaluations}, to measure the states once"
        )
    if final.shots > total.shots:
        raise InputError(f"backend.max_shots must be at least {final.shots}, to measure the states once")
    shots = min(total.shots - final.shots, (1 - budget.FINAL_MEASUREMENT) * total.shots)
    return Cost(total.evaluations - final.evaluations, shots, total.batches - 1)


def _result(system: System, config: Config, bench: Workbench, states: list[WorkingState]) -> Result:
    states = sorted(states, key=lambda state: state.energy.value)
    spares = [state for state in bench.states if state not in states and state.energy is not UNMEASURED]
    lowest = system.n_alpha - system.n_beta + 1
    doubts = [*bench.doubts, *verdict.faults(states, config.states.multiplicity, lowest)]
    overlaps = {(i, j): bench.states[i].overlaps[j] for i, j in bench.final_pairs(states)}
    return Result(
        converged=not doubts,
        warnings=[*system.warnings, *doubts, *bench.cautions],
        states=[_record(state, system) for state in states],
        evaluations=bench.meter.evaluations,
        overlaps=[
            PairOverlap(
                labels=pair, squared=found.value, std=found.std, penalty=bench.penalties.get(pair, 0.0)
            )
            for pair, found in overlaps.items()
        ],
        spare_states=[
            _record(state, system) for state in sorted(spares, key=lambda state: state.energy.value)
        ],
        point_group=system.point_group,
        history=bench.history,
        config=config.model_copy(update={"method": bench.method}).model_dump(mode="json"),
        versions=library_versions(),
    )


def _record(state: WorkingState, system: System) -> State:
    sector, candidate = state.sector, state.candidate
    return State(
        energy=state.energy.value,
        energy_std=state.energy.std,
        s_squared=state.s_squared.value,
        parameters=state.trial.parameters.tolist(),
        ansatz=state.trial.ansatz,
        symmetry=f"{sector.multiplicity}{system.irrep_names[sector.irrep]}" if sector else "",
        label=state.label,
        weight=state.weight,
        spin_penalty=state.observable.spin_weight,
        layers=state.layers,
        scales=state.scales.tolist(),
        classical_estimate=candidate.estimate if candidate else None,
        model_size=candidate.model_size if candidate else None,
    )
