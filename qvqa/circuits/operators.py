"""H and S^2 as qubit operators."""

from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.properties import AngularMomentum

from qvqa.arrays import Integers
from qvqa.circuits.encoding import Encoding
from qvqa.fermions.system import System

_NEGLIGIBLE = 1e-13
# Qiskit Nature drops coefficients below 1e-8. Operators pass through it magnified, which is exact in binary.
_MAGNIFICATION = 2.0**17


def hamiltonian(system: System) -> SparsePauliOp:
    """With its constant, under the Jordan-Wigner mapping."""
    physicists = np.einsum("pqrs->prsq", system.two_body)
    energy = ElectronicEnergy.from_raw_integrals(
        _MAGNIFICATION * system.one_body, _MAGNIFICATION * physicists, auto_index_order=False
    )
    electronic = _jordan_wigner(energy.second_q_op(), system.n_orbitals) / _MAGNIFICATION
    return simplified(electronic + constant(system.constant, 2 * system.n_orbitals))


def spin_squared(n_orbitals: int) -> SparsePauliOp:
    return simplified(
        _jordan_wigner(AngularMomentum(n_orbitals).second_q_ops()["AngularMomentum"], n_orbitals)
    )


def electron_shifts(system: System) -> list[SparsePauliOp]:
    """(N - n) times 1 and each one-body operator, for each spin's count N: zero on the system's states."""
    n = system.n_orbitals
    spins = [range(n), range(n, 2 * n)]
    factors = [[("", [], 1.0)], *([("Z", [p], 1.0)] for p in range(2 * n))] + [
        [(end + "Z" * (q - p - 1) + end, list(range(p, q + 1)), 1.0) for end in "XY"]
        for spin in spins
        for p, q in combinations(spin, 2)
    ]
    excesses = [
        [("", [], n / 2 - electrons), *(("Z", [p], -0.5) for p in spin)]
        for spin, electrons in zip(spins, (system.n_alpha, system.n_beta), strict=True)
    ]
    on_qubits = partial(SparsePauliOp.from_sparse_list, num_qubits=2 * n)
    return [on_qubits(excess) @ on_qubits(factor) for excess in excesses for factor in factors]


def constant(value: float, n_qubits: int) -> SparsePauliOp:
    return SparsePauliOp("I" * n_qubits, value)


def simplified(operator: SparsePauliOp) -> SparsePauliOp:
    """A Hermitian operator with each Pauli string once."""
    merged = operator.simplify(atol=_NEGLIGIBLE, rtol=0.0)
    return SparsePauliOp(merged.paulis, merged.coeffs.real)


def encoded(operator: SparsePauliOp, encoding: Encoding) -> SparsePauliOp:
    """A Jordan-Wigner operator on the encoding's qubits, without the terms that leave its symmetry sector."""
    size = operator.num_qubits
    x, z = operator.paulis.x.astype(np.int64), operator.paulis.z.astype(np.int64)
    new_x = x @ bit_rows(encoding.qubits, size).T & 1
    new_z = z @ bit_rows(encoding.readers, encoding.n_qubits) & 1
    # A Pauli string is (-i)^(number of Ys) Z^z X^x.
    quarter_turns = (
        (new_x & new_z).sum(axis=1) - (x & z).sum(axis=1) + 2 * z @ bit_rows(encoding.offset, size)
    )
    leaves = (x @ bit_rows([bits for bits, _ in encoding.symmetries], size).T & 1).any(axis=1)
    coefficients = np.where(leaves, 0.0, operator.coeffs * np.array([1, 1j, -1, -1j])[quarter_turns % 4])
    return simplified(SparsePauliOp(PauliList.from_symplectic(new_z, new_x), coefficients))


def bit_rows(masks: int | tuple[int, ...] | list[int] | Integers, width: int) -> Integers:
    return np.asarray(masks, dtype=np.int64)[..., None] >> np.arange(width) & 1


def bit_masks(rows: NDArray[np.bool_]) -> Integers:
    return np.asarray(rows @ (1 << np.arange(rows.shape[-1])))


def _jordan_wigner(operator: FermionicOp, n_orbitals: int) -> SparsePauliOp:
    if not len(operator):
        return constant(0.0, 2 * n_orbitals)
    # Nature's order follows the hashes of strings. It would change the rounding from process to process.
    ordered = FermionicOp(dict(sorted(operator.items())), num_spin_orbitals=2 * n_orbitals, validate=False)
    return JordanWignerMapper().map(ordered)
