"""The experiment of Liu and Li: the same UCCSD circuit on the Hartree-Fock state and its low excitations."""

from itertools import combinations, product

import numpy as np

from qvqa.budget import shares as budget
from qvqa.errors import InputError
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.occupations import parse_reference
from qvqa.fermions.pools import extended
from qvqa.fermions.system import System
from qvqa.method.states import WorkingState, spin_penalised, starting_angles
from qvqa.method.workbench import Workbench
from qvqa.result import Result
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Objective


class PaperRecipe:
    def __init__(
        self, system: System, bench: Workbench, multiplicity: int | None, previous: Result | None
    ) -> None:
        self._bench, method = bench, bench.method
        excitations = uccsd_excitations(system)
        references = (
            [((determinant, 1.0),) for determinant in _low_determinants(system, excitations, bench.count)]
            if method.references is None
            else [parse_reference(terms, system) for terms in method.references]
        )
        assert method.repetitions is not None
        assert method.weights is not None
        for label, reference in enumerate(references):
            layers = [(excitation,) for excitation in excitations] * method.repetitions
            ansatz = extended(Ansatz(system.n_orbitals, reference), layers)
            trial = Trial(ansatz, starting_angles(str(method.start), ansatz.n_parameters, bench.rng))
            state = WorkingState(
                label,
                trial,
                np.ones(ansatz.n_parameters),
                weight=method.weights[label],
                layers=method.repetitions,
            )
            if multiplicity is not None:
                state.observable = spin_penalised(
                    method.spin_penalty or 0.0, multiplicity, system.n_alpha - system.n_beta + 1
                )
            bench.states.append(state)
        for found in previous.states if previous else []:
            bench.states[found.label].trial = Trial(found.ansatz, np.array(found.parameters))
        bench.penalties = {pair: bench.given_penalty(pair) or 0.0 for pair in bench.final_pairs(bench.states)}

    def first_objective(self) -> Objective:
        return self._bench.objective(self._bench.states, self._bench.penalties)

    def run(self) -> None:
        bench = self._bench
        assert bench.method.radius is not None
        bench.optimise(self.first_objective(), "all states", bench.method.radius, budget.POLISH)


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
