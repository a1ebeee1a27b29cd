"""Which of the classical candidates are solved first, which are taken up later, and how each starts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qvqa.arrays import Floats
from qvqa.errors import InputError
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.csfs import Sector
from qvqa.fermions.occupations import parse_reference
from qvqa.fermions.pools import extended
from qvqa.method.completion import complete
from qvqa.method.growth import cheaper_than_screening, first_layer
from qvqa.method.guess import Candidate, perturbed
from qvqa.method.penalties import spin_penalised, spin_penalty
from qvqa.method.plan import Plan
from qvqa.method.search import UNMEASURED, Phase, Search, Start, WorkingState
from qvqa.method.selected_ci import SmallCI
from qvqa.result import Result, State

_LEAST_LIKENESS = 0.25  # the squared overlap of two references that may be the same state


def first_choice(plan: Plan) -> list[Candidate]:
    if plan.method.references is not None:
        given = [_given(plan, terms) for terms in plan.method.references]
        if Counter(plan.quota_of(candidate.sector) for candidate in given) != plan.quotas:
            raise InputError("method.references: their irreps are not those that states.symmetry asks for")
        return sorted(given, key=lambda candidate: candidate.estimate)
    chosen = []
    for quota, count in plan.quotas.items():
        found = [c for c in plan.candidates if plan.is_wanted(c.sector) and plan.quota_of(c.sector) == quota]
        if len(found) < count:
            raise InputError(f"states.count is {count}, but only {len(found)} such states were found")
        chosen += found[:count]
    return sorted(chosen, key=plan.candidates.index)


def suspects(plan: Plan, search: Search) -> list[Candidate]:
    """Each sector's next candidate, if it may lie below a wanted one, given how the estimates fared."""
    optimism = 0.0
    for sector, states in search.sectors().items():
        estimates = [candidate.estimate for candidate in plan.candidates if candidate.sector == sector]
        ceilings = sorted(state.energy.value + 2 * state.energy.std for state in states)
        optimism = max([optimism, *(a - b for a, b in zip(estimates, ceilings, strict=False))])
    assert plan.method.spare_margin is not None
    found: dict[Sector, Candidate] = {}
    for candidate in _unused(plan, search):
        if candidate.floor - optimism - plan.method.spare_margin < plan.cut(search.states, candidate.sector):
            found.setdefault(candidate.sector, candidate)
    return list(found.values())


def take_up(plan: Plan, search: Search, candidate: Candidate) -> WorkingState:
    """Adds the candidate to the search, from the earlier state that is most like it if there is one."""
    empty = plan.bare(candidate)
    state = WorkingState(len(search.states), empty, np.empty(0), np.empty(0), candidate)
    state.observable = spin_penalised(plan, spin_penalty(plan, candidate), candidate.sector.multiplicity)
    # Not the most alike: where two states mix evenly, that could hand each the other's circuit.
    alike = (
        start
        for start in search.starts
        if start.symmetry == plan.name(candidate.sector)
        and start.ansatz.fermionic == empty.fermionic
        and _likeness(start.ansatz.reference, candidate) > _LEAST_LIKENESS
    )
    if (start := next(alike, None)) is None:
        restart(plan, state)
    else:
        search.starts = [other for other in search.starts if other is not start]
        state.ansatz, state.angles, state.scales, state.phase = start[1:]
    search.add(state)
    return state


def restart(plan: Plan, state: WorkingState) -> None:
    """Puts the state at its reference, with its first layer."""
    layer = first_layer(plan, state.guess)
    state.layers = plan.method.repetitions or 1
    bare = plan.bare(state.guess)
    state.ansatz, state.scales = (
        extended(bare, layer.generators * state.layers),
        np.tile(layer.scales, state.layers),
    )
    state.angles = starting_angles(plan, state.ansatz, np.random.default_rng([plan.method.seed, state.label]))
    state.phase, state.energy, state.model, state.screened = Phase.COLD, UNMEASURED, None, None
    if plan.backend.noisy and plan.method.repetitions is None:
        more = cheaper_than_screening(plan.pool, state.ansatz)
        state.extend(more, np.ones(len(more)))
        complete(plan, state)


def starting_angles(plan: Plan, ansatz: Ansatz, rng: np.random.Generator) -> Floats:
    size = ansatz.n_parameters
    return rng.uniform(-2 * np.pi, 2 * np.pi, size) if plan.method.start == "random" else np.zeros(size)


def starts_from(previous: Result) -> list[Start]:
    def start(state: State, phase: Phase) -> Start:
        return Start(state.symmetry, state.ansatz, np.array(state.parameters), np.array(state.scales), phase)

    wanted = [start(state, Phase.PROVEN if previous.converged else Phase.WARM) for state in previous.states]
    return wanted + [start(state, Phase.WARM) for state in previous.spare_states]


def _unused(plan: Plan, search: Search) -> list[Candidate]:
    """The wanted sectors' candidates, less the one that is most like each state of the search."""
    unused = [candidate for candidate in plan.candidates if plan.is_wanted(candidate.sector)]
    for state in search.states:
        if rivals := [candidate for candidate in unused if candidate.sector == state.sector]:
            unused.remove(max(rivals, key=lambda rival: _sameness(state.guess, rival)))
    return unused


def _sameness(own: Candidate, other: Candidate) -> tuple[float, float]:
    return round(_likeness(own.reference, other), 9), -abs(own.estimate - other.estimate)


def _given(plan: Plan, terms: Mapping[str, float]) -> Candidate:
    system = plan.system
    reference = parse_reference(terms, system)
    determinants, root = split_terms(reference)
    irreps = np.unique(operators.irreps_of(determinants, system))
    s_squared = float(root @ (operators.spin_squared(determinants, system.n_orbitals) @ root))
    sector = Sector(int(irreps[0]), round(np.sqrt(1 + 4 * max(s_squared, 0.0))))
    if len(irreps) > 1:
        raise InputError(
            f"method.references: {dict(terms)} mixes irreps; set method.spatial_symmetry = false"
        )
    if abs(s_squared - sector.s_squared) > 1e-4 or plan.multiplicity not in (None, sector.multiplicity):
        raise InputError(
            f"method.references: {dict(terms)} has <S^2> = {s_squared:.4f}, "
            "which is not a pure spin of those asked for"
        )
    candidate = perturbed(system, plan.pool, sector, SmallCI(determinants, root[:, None], np.zeros(1), 0))[0]
    return replace(candidate, reference=reference)


def _likeness(reference: Sequence[tuple[int, float]], candidate: Candidate) -> float:
    """The squared overlap of a reference with the candidate's."""
    own = dict(candidate.reference)
    return sum(coefficient * own.get(determinant, 0.0) for determinant, coefficient in reference) ** 2
