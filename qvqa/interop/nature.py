"""A Qiskit Nature problem as a `System`."""

import re
from typing import Any

import numpy as np
from qiskit_nature.second_q.operators.symmetric_two_body import SymmetricTwoBodyIntegrals, unfold
from qiskit_nature.second_q.problems import ElectronicBasis

from qvqa.arrays import Floats
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.interop.integrals import UNRESTRICTED, checked_system

_ONE_BODY, _TWO_BODY = "+-", "++--"
_SAME = 1e-8  # hartree


def nature_system(problem: Any) -> System:
    """The Hamiltonian of an `ElectronicStructureProblem`, with the nuclei's and every transformer's shift."""
    if problem.basis == ElectronicBasis.AO:
        raise InputError("problem: its integrals are over atomic orbitals. Apply a BasisTransformer first.")
    if problem.num_particles is None:
        raise InputError("problem: it has no number of electrons. Set problem.num_particles = (up, down).")
    integrals = problem.hamiltonian.electronic_integrals
    blocks = (integrals.alpha, integrals.beta, integrals.beta_alpha)
    if strange := {key for block in blocks for key in block} - {"", _ONE_BODY, _TWO_BODY}:
        raise InputError(f"problem: only one- and two-body terms can be taken, but it has '{min(strange)}'.")
    n = problem.hamiltonian.register_length
    one_body, two_body = (_array(integrals.alpha, key, n) for key in (_ONE_BODY, _TWO_BODY))
    for block in blocks[1:]:
        for key, alpha in ((_ONE_BODY, one_body), (_TWO_BODY, two_body)):
            if key in block and abs(_array(block, key, n) - alpha).max() > _SAME:
                raise InputError(f"problem: {UNRESTRICTED} Run the driver with MethodType.RHF or ROHF.")
    shifts = [*problem.hamiltonian.constants.values(), integrals.second_q_coeffs().get("", 0.0)]
    constant = sum(float(np.asarray(shift).real.item()) for shift in shifts)
    positions, fixed = _dipole(problem.properties.electronic_dipole_moment, n)
    return checked_system(one_body, two_body, constant, problem.num_particles, positions, fixed)


def _array(block: Any, key: str, n: int) -> Floats:
    """Dense, and for two bodies in chemists' order."""
    if key not in block:
        return np.zeros((n,) * len(key))
    tensor = block[key]
    axes = [int(axis) for axis in re.findall(r"\{\{(\d)\}\}", tensor.label_template)] or range(len(key))
    tensor = unfold(tensor) if isinstance(tensor, SymmetricTwoBodyIntegrals) else tensor
    by_operator = np.asarray(tensor.to_dense().array).transpose(axes)
    return by_operator if key == _ONE_BODY else np.einsum("prsq->pqrs", by_operator)


def _dipole(moment: Any, n: int) -> tuple[Floats | None, Floats | None]:
    """The position integrals, and the moment of the nuclei and the inactive electrons."""
    if moment is None:
        return None, None
    sign = 1.0 if moment.reverse_dipole_sign else -1.0
    axes = (moment.x_dipole, moment.y_dipole, moment.z_dipole)
    positions = sign * np.array([_array(axis.alpha, _ONE_BODY, n).real for axis in axes])
    if moment.nuclear_dipole_moment is None:
        return positions, None
    inactive = [part for name, part in moment.constants.items() if name != "nuclear_dipole_moment"]
    return positions, moment.nuclear_dipole_moment - sign * np.array(inactive, float).reshape(-1, 3).sum(0)
