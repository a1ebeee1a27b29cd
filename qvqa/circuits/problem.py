"""A system under one mapping: the qubits and the observable of each query."""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Any

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qvqa.circuits import operators
from qvqa.circuits.encoding import Encoding, Symmetry, make_encoding, parity
from qvqa.circuits.readout import AllZeros, Readout
from qvqa.circuits.states import preparation
from qvqa.config.backend import Mapping
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import mask
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Observable, Overlap, Query


def trials_of(query: Query) -> tuple[Trial, ...]:
    return (query.ket, query.bra) if isinstance(query, Overlap) else (query.state,)


class QubitProblem:
    def __init__(self, system: System, mapping: Mapping) -> None:
        self.system, self._mapping = system, mapping
        self._symmetries = lru_cache(maxsize=4096)(self._kept_symmetries)
        self._readout = lru_cache(maxsize=64)(self._build_readout)
        self._all_zeros = cache(AllZeros)

    @property
    def most_qubits(self) -> int:
        """Those of a state that keeps no spatial symmetry."""
        return max(2 * self.system.n_orbitals - len(self._conserved[:2]), 1)

    def encoding(self, query: Query) -> Encoding:
        """Without the qubits that the symmetries of all the query's states fix."""
        first, *others = (self._symmetries(trial.ansatz) for trial in trials_of(query))
        shared = tuple(symmetry for symmetry in first if all(symmetry in other for other in others))
        return make_encoding(self.system.n_orbitals, self._mapping, shared)

    def preparation(self, ansatz: Ansatz, encoding: Encoding, angles: Sequence[Any]) -> QuantumCircuit:
        return preparation(ansatz, encoding, angles)

    def readout(self, query: Query) -> Readout:
        if not isinstance(query, Overlap):
            return self._readout(self.encoding(query), query.observable)
        if query.signed:
            raise ValueError("a circuit measures only the square of an overlap")
        return self._all_zeros(self.encoding(query).n_qubits)

    def _kept_symmetries(self, ansatz: Ansatz) -> tuple[Symmetry, ...]:
        first = ansatz.reference[0][0]
        changes = {determinant ^ first for determinant, _ in ansatz.reference}
        changes |= {mask(rotation.source) ^ mask(rotation.target) for rotation in ansatz.rotations}
        return tuple(
            (bits, parity(bits & first))
            for bits in self._conserved
            if not any(parity(bits & change) for change in changes)
        )

    @cached_property
    def _conserved(self) -> list[int]:
        """Sets of spin orbitals whose parity H keeps, as far as the mapping makes use of them."""
        n = self.system.n_orbitals
        spins = [(1 << n) - 1, (1 << n) - 1 << n]
        irreps = 2 * self.system.orbital_irreps.tolist()
        spatial = [
            sum(parity(irrep & operation) << bit for bit, irrep in enumerate(irreps))
            for operation in range(1, 8)
        ]
        return {"parity": spins, "tapered": spins + spatial}.get(self._mapping, [])

    @cached_property
    def _hamiltonian(self) -> SparsePauliOp:
        return operators.hamiltonian(self.system)

    @cached_property
    def _spin_squared(self) -> SparsePauliOp:
        return operators.spin_squared(self.system.n_orbitals)

    def _build_readout(self, encoding: Encoding, observable: Observable) -> Readout:
        total = operators.constant(0.0, encoding.n_qubits)
        if observable.energy_weight:
            total += observable.energy_weight * operators.encoded(self._hamiltonian, encoding)
        if observable.spin_weight:
            target = operators.constant(observable.spin_target, encoding.n_qubits)
            deviation = operators.encoded(self._spin_squared, encoding) - target
            total += observable.spin_weight * (
                deviation @ deviation if observable.spin_power == 2 else deviation
            )
        return Readout(operators.simplified(total))
