"""The experiment of Liu and Li: the same UCCSD circuit on the Hartree-Fock state and its low excitations."""

from itertools import combinations, product

import numpy as np

from qvqa.errors import InputError
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.occupations import parse_reference
from qvqa.fermions.pools import extended
from qvqa.fermions.system import System
from qvqa.method.penalties import spin_penalised
from qvqa.method.plan import Plan
from qvqa.method.search import Phase, WorkingState
from qvqa.method.selection import starting_angles
from qvqa.result import Result


def paper_states(plan: Plan, previous: Result | None) -> list[WorkingState]:
    """Their circuits never grow, so they are final from the start and only wait to be polished."""
    system, method, rng = plan.system, plan.method, np.random.default_rng(plan.method.seed)
    assert method.repetitions is not None
    assert method.weights is not None
    excitations = uccsd_excitations(system)
    references = (
        [((determinant, 1.0),) for determinant in _low_determinants(system, excitations, plan.count)]
        if method.references is None
        else [parse_reference(terms, system) for terms in method.references]
    )
    layers, states = [(excitation,) for excitation in excitations] * method.repetitions, []
    for label, (reference, weight) in enumerate(zip(references, method.weights, strict=True)):
        ansatz = extended(Ansatz(system.n_orbitals, reference), layers)
        angles, scales = starting_angles(plan, ansatz, rng), np.ones(ansatz.n_parameters)
        state = WorkingState(
            label, ansatz, angles, scales, None, Phase.FINAL, weight, layers=method.repetitions
        )
        if plan.multiplicity is not None:
            state.observable = spin_penalised(plan, method.spin_penalty or 0.0, plan.multiplicity)
        states.append(state)
    for found in previous.states if previous else []:
        states[found.label].ansatz, states[found.label].angles = found.ansatz, np.array(found.parameters)
    return states


def uccsd_excitations(system: System) -> list[Rotation]:
    """The singles and doubles out of the Hartree-Fock determinant, in Qiskit Nature's order."""
    n = system.n_orbitals
    singles = [
        pair
        for first, filled in ((0, system.n_alpha), (n, system.n_beta))
        for pair in product(range(first, first + filled), range(first + filled, first + n))
    ]
    doubles = [((i, j), (a, b)) for (i, a), (j, b) in combinations(singles, 2) if i < j and (a < b)]
    return [Rotation((i,), (a,), 0) for i, a in singles] + [Rotation(*double, 0) for double in doubles]


def _low_determinants(system: System, excitations: list[Rotation], count: int) -> list[int]:
    """Hartree-Fock, its singles by ascending energy, and its doubles if those are too few."""
    ground = operators.hartree_fock(system)
    excited = np.array([ground ^ operators.mask(e.source + e.target) for e in excitations], dtype=np.int64)
    ranks = np.array([len(excitation.source) for excitation in excitations])
    order = np.lexsort((operators.diagonal(excited, system).round(9), ranks))
    if count > len(order) + 1:
        raise InputError(
            f'method.preset = "paper" has only {len(order) + 1} references here; lower states.count'
        )
    return [ground, *excited[order[: count - 1]].tolist()]
