"""An element of a density matrix as a qubit operator."""

from functools import cache, reduce
from itertools import product

from qiskit.quantum_info import SparsePauliOp

from qvqa.variational.densities import DensityElement


def density_operator(element: DensityElement, n_orbitals: int) -> SparsePauliOp:
    """Under the Jordan-Wigner mapping, with each Pauli string once."""
    created, removed = element.orbitals[::2], element.orbitals[1::2]
    terms = []
    for spins in product((0, n_orbitals), repeat=len(created)):
        ups = [_lowering(p + spin, 2 * n_orbitals).adjoint() for p, spin in zip(created, spins, strict=True)]
        downs = [_lowering(q + spin, 2 * n_orbitals) for q, spin in zip(removed, spins, strict=True)]
        terms.append(reduce(SparsePauliOp.dot, ups + downs[::-1]))
    total = SparsePauliOp.sum(terms)
    return SparsePauliOp(total.paulis, total.coeffs.real).simplify()


@cache
def _lowering(qubit: int, n_qubits: int) -> SparsePauliOp:
    strings = [("Z" * qubit + last, range(qubit + 1), weight) for last, weight in (("X", 0.5), ("Y", 0.5j))]
    return SparsePauliOp.from_sparse_list(strings, n_qubits)
