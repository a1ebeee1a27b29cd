"""Describes and grades finished states by classical simulation. Nothing here feeds back into the method."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.config.limits import MAX_DETERMINANTS
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import split_terms
from qvqa.fermions.occupations import occupation_text
from qvqa.fermions.system import System
from qvqa.result import CHEMICAL_ACCURACY, EV_PER_HARTREE, Determinant, Result, State
from qvqa.variational.circuit import Trial

_LARGEST_DENSE = 2500  # determinants of one irrep
_LEADING = 6
_LEAST_COEFFICIENT = 0.05


def annotated(result: Result, system: System, multiplicity: int | None) -> Result:
    """The result with excitation energies and, where they are affordable, the simulated and exact columns."""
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
    if system.n_determinants > MAX_DETERMINANTS:
        return result.model_copy(update={"states": states})
    states = _simulated(states, system)
    if (exact := exact_energies(system, len(states), multiplicity)) is not None:
        states = [
            state.model_copy(update={"exact_energy": e}) for state, e in zip(states, exact, strict=True)
        ]
    misses = [
        f"State {position} is {1e3 * error:+.1f} mHa from the exact energy."
        for position, state in enumerate(states)
        if state.exact_energy is not None
        and abs(error := state.energy - state.exact_energy) > CHEMICAL_ACCURACY + 3 * state.energy_std
    ]
    return result.model_copy(update={"states": states, "warnings": result.warnings + misses})


def exact_energies(system: System, count: int, multiplicity: int | None) -> list[float] | None:
    """The lowest eigenvalues by dense diagonalisation of each irrep, or None if one is too large."""
    determinants = operators.all_determinants(system)
    irreps = operators.irreps_of(determinants, system)
    if np.bincount(irreps).max() > _LARGEST_DENSE:
        return None
    energies: list[float] = []
    for irrep in np.unique(irreps):
        block = determinants[irreps == irrep]
        matrix = operators.hamiltonian(block, block, system).toarray()
        ceiling = abs(matrix).sum(axis=1).max() + 1
        if multiplicity is not None:
            # Every other spin is at least 2 away in S^2, which lifts it above the whole spectrum.
            deviation = operators.spin_squared(block, system.n_orbitals)
            deviation.setdiag(deviation.diagonal() - (multiplicity**2 - 1) / 4)
            matrix += ceiling * (deviation @ deviation).toarray()
        lowest = linalg.eigvalsh(matrix, subset_by_index=(0, min(count, len(block)) - 1))
        energies += (system.constant + lowest[lowest < ceiling]).tolist()
    return sorted(energies)[:count]


def _simulated(states: list[State], system: System) -> list[State]:
    simulator = ExactBackend(system)
    determinants = simulator.determinants
    vectors = [simulator.vector(Trial(state.ansatz, np.array(state.parameters))) for state in states]
    moments = _dipole_images(determinants, vectors[0], system)
    described = []
    for position, (state, vector) in enumerate(zip(states, vectors, strict=True)):
        update: dict[str, object] = {
            "leading_determinants": _leading(determinants, vector, system),
            "symmetry": state.symmetry or _dominant_symmetry(determinants, vector, state.s_squared, system),
        }
        if position and moments is not None:
            gap = state.energy - states[0].energy
            update["oscillator_strength"] = 2 / 3 * gap * float(np.sum((moments @ vector) ** 2))
        described.append(state.model_copy(update=update))
    return described


def _dipole_images(determinants: Integers, ground: Floats, system: System) -> Floats | None:
    """r|0> for each axis, less its part along |0>, so that a residual overlap adds no false intensity."""
    if system.dipole is None:
        return None
    support, no_repulsion = np.flatnonzero(ground), np.zeros_like(system.two_body)
    components = (replace(system, one_body=axis, two_body=no_repulsion) for axis in system.dipole)
    images = np.array(
        [ground[support] @ operators.hamiltonian(determinants[support], determinants, c) for c in components]
    )
    return np.asarray(images - np.outer(images @ ground, ground))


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
