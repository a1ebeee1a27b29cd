"""Adds to a result what classical simulation says of it. It may withdraw the verdict, and never steers."""

from collections.abc import Mapping

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.config.limits import exceeded_space
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import split_terms
from qvqa.fermions.occupations import occupation_text
from qvqa.fermions.system import System
from qvqa.grading.fci import exact_energies
from qvqa.result import CHEMICAL_ACCURACY, EV_PER_HARTREE, Determinant, Result, State
from qvqa.variational.circuit import Trial

__all__ = ["annotated", "exact_energies"]

_LEADING = 6
_LEAST_COEFFICIENT = 0.05


def annotated(
    result: Result,
    system: System,
    multiplicity: int | None,
    tolerance: float = 0.0,
    irreps: Mapping[int, int] | None = None,
) -> Result:
    """The result with excitation energies and, where they are affordable, the simulated and exact columns.

    `irreps` gives the number of states wanted of each. Without shots, a state that is further from its exact
    energy than both 1.6 mHa and `tolerance` makes the result not converged.
    """
    ground = result.states[0]
    states = [
        state.model_copy(
            update={
                "excitation_energy_ev": (state.energy - ground.energy) * EV_PER_HARTREE,
                "leading_determinants": _leading(*split_terms(state.ansatz.reference), system),
            }
        )
        for state in result.states
    ]
    if exceeded_space(system.n_orbitals, system.n_alpha, system.n_beta):
        return _ungraded(result, states, "the space is too large")
    states = _simulated(states, system)
    exact = exact_energies(system, len(states), multiplicity, irreps)
    if exact is None or len(exact) < len(states):
        return _ungraded(result, states, "full CI did not find them all")
    states = [state.model_copy(update={"exact_energy": e}) for state, e in zip(states, exact, strict=True)]
    return _graded(result.model_copy(update={"states": states}), exact, tolerance)


def _ungraded(result: Result, states: list[State], reason: str) -> Result:
    note = f"The states were not checked against exact energies: {reason}."
    return result.model_copy(update={"states": states, "notes": [*result.notes, note]})


def _graded(result: Result, exact: list[float], tolerance: float) -> Result:
    errors = [state.energy - energy for state, energy in zip(result.states, exact, strict=True)]
    misses = [
        f"State {position} is {1e3 * error:+.1f} mHa from the exact energy."
        for position, (state, error) in enumerate(zip(result.states, errors, strict=True))
        if abs(error) > CHEMICAL_ACCURACY + 3 * state.energy_std
    ]
    noiseless = not any(state.energy_std for state in result.states)
    wrong = noiseless and max(map(abs, errors)) > max(CHEMICAL_ACCURACY, tolerance)
    return result.model_copy(
        update={"converged": result.converged and not wrong, "warnings": result.warnings + misses}
    )


def _simulated(states: list[State], system: System) -> list[State]:
    simulator = ExactBackend(system)
    determinants = simulator.determinants
    trials = [Trial(state.ansatz, np.array(state.parameters)) for state in states]
    described = []
    for position, (state, trial) in enumerate(zip(states, trials, strict=True)):
        vector = simulator.vector(trial)
        update: dict[str, object] = {
            "leading_determinants": _leading(determinants, vector, system),
            "symmetry": state.symmetry or _dominant_symmetry(determinants, vector, state.s_squared, system),
        }
        if position and system.dipole is not None:
            moment = np.tensordot(system.dipole, _transition_density(simulator, trials[0], trial, system))
            update["oscillator_strength"] = 2 / 3 * (state.energy - states[0].energy) * float(moment @ moment)
        described.append(state.model_copy(update=update))
    return described


def _transition_density(simulator: ExactBackend, ground: Trial, excited: Trial, system: System) -> Floats:
    """With the excited state's part along the ground state removed, which would add a false intensity."""
    from pyscf.fci.direct_spin1 import trans_rdm1

    bra, ket = simulator.ci_matrix(ground), simulator.ci_matrix(excited)
    electrons = system.n_alpha, system.n_beta
    return np.asarray(trans_rdm1(bra, ket - np.vdot(bra, ket) * bra, system.n_orbitals, electrons))


def _leading(determinants: Integers, vector: Floats, system: System) -> list[Determinant]:
    order = np.argsort(-abs(vector).round(9), kind="stable")[:_LEADING]
    return [
        Determinant(
            occupation=occupation_text(int(determinants[index]), system.n_orbitals),
            coefficient=vector[index] * np.sign(vector[order[0]]),
        )
        for index in order
        if abs(vector[index]) >= min(_LEAST_COEFFICIENT, abs(vector[order[0]]))
    ]


def _dominant_symmetry(determinants: Integers, vector: Floats, s_squared: float, system: System) -> str:
    """For an ansatz that keeps no symmetry: the irrep with 90% of the weight, or a question mark."""
    weights = np.bincount(operators.irreps_of(determinants, system), vector**2)
    irrep = system.irrep_names[weights.argmax()] if weights.max() > 0.9 else "?"
    return f"{round(np.sqrt(1 + 4 * max(s_squared, 0.0)))}{irrep}"
