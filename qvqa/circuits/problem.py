"""A system under one mapping: the qubits and the observable of each query."""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits import operators
from qvqa.circuits.densities import density_operator
from qvqa.circuits.encoding import Encoding, Symmetry, make_encoding, parity
from qvqa.circuits.guide import SparseState, first_order
from qvqa.circuits.plans.fitting import WIDEST_FITTED, fitted_plan
from qvqa.circuits.plans.plan import Plan
from qvqa.circuits.plans.splitting import split_plan
from qvqa.circuits.readout import AllZeros, Readout
from qvqa.circuits.states import preparation
from qvqa.config.backend import Mapping
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.determinants import all_determinants, excite, mask, parities
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.densities import DensityElement
from qvqa.variational.queries import Observable, Overlap, Query

Reference = tuple[tuple[int, float], ...]


def trials_of(query: Query) -> tuple[Trial, ...]:
    return (query.ket, query.bra) if isinstance(query, Overlap) else (query.state,)


class QubitProblem:
    """A molecule as a `Problem`."""

    def __init__(self, system: System, mapping: Mapping) -> None:
        self.system, self._mapping = system, mapping
        self._symmetries = lru_cache(maxsize=4096)(self._kept_symmetries)
        self._readout = lru_cache(maxsize=256)(self._build_readout)
        self._operator = lru_cache(maxsize=64)(self._build_operator)
        self._shifts = cache(self._encode_shifts)
        self._density_readout = lru_cache(maxsize=1024)(self._build_density_readout)
        self._all_zeros = cache(AllZeros)
        self._energy = cache(lambda encoding: operators.encoded(self._hamiltonian, encoding))
        self._determinants = cache(self._list_determinants)
        self._pairs = cache(self._list_pairs)
        self.sector = cache(self._encode_sector)
        self.guide = lru_cache(maxsize=256)(self._first_order)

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
            if isinstance(query.observable, DensityElement):
                return self._density_readout(self.encoding(query), query.observable)
            return self._readout(self.encoding(query), query.observable, query.state.ansatz.reference)
        if query.signed:
            raise ValueError("a circuit measures only the square of an overlap")
        return self._all_zeros(self.encoding(query).n_qubits)

    def amplitudes(self, trial: Trial, encoding: Encoding) -> Floats:
        """The simulated state on all basis states: for setting a small circuit's angles, and nothing else."""
        ansatz, determinants = trial.ansatz, self._determinants(encoding)
        vector = np.zeros(len(determinants))
        occupied, coefficients = split_terms(ansatz.reference)
        vector[np.searchsorted(determinants, occupied)] = coefficients
        for source, target, parameter, factor in ansatz.rotations:
            before, after, signs = self._pairs(encoding, source, target, ansatz.fermionic)
            angle, old, new = factor * trial.parameters[parameter], vector[before], vector[after]
            cos, sin = np.cos(angle), np.sin(angle) * signs
            vector[before], vector[after] = cos * old - sin * new, cos * new + sin * old
        return SparseState(self.sector(encoding), vector).dense(encoding.n_qubits)

    def _list_pairs(
        self, encoding: Encoding, source: tuple[int, ...], target: tuple[int, ...], fermionic: bool
    ) -> tuple[Integers, Integers, Floats]:
        determinants = self._determinants(encoding)
        positions, images, signs = excite(determinants, source, target, fermionic)
        return positions, np.searchsorted(determinants, images), signs

    def _list_determinants(self, encoding: Encoding) -> Integers:
        determinants = all_determinants(self.system)
        for bits, value in encoding.symmetries:
            determinants = determinants[parities(determinants & bits) == 1 - 2 * value]
        return determinants

    def _encode_sector(self, encoding: Encoding) -> Integers:
        """The basis states that have the system's electrons."""
        return np.array([encoding.encode(each) for each in self._determinants(encoding).tolist()])

    def _first_order(self, encoding: Encoding, reference: Reference) -> SparseState:
        states = np.array([encoding.encode(determinant) for determinant, _ in reference])
        return first_order(self._energy(encoding), SparseState(states, split_terms(reference)[1]))

    def _build_density_readout(self, encoding: Encoding, element: DensityElement) -> Readout:
        return Readout(operators.encoded(density_operator(element, self.system.n_orbitals), encoding))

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

    def _encode_shifts(self, encoding: Encoding) -> list[SparsePauliOp]:
        return [operators.encoded(shift, encoding) for shift in operators.electron_shifts(self.system)]

    def _build_readout(self, encoding: Encoding, observable: Observable, reference: Reference) -> Readout:
        return Readout(self._operator(encoding, observable), partial(self._plan, encoding, reference))

    def _plan(self, encoding: Encoding, reference: Reference, operator: SparsePauliOp) -> Plan:
        """It follows from the reference alone, so a resumed run has the same one."""
        guide = self.guide(encoding, reference)
        if encoding.n_qubits > WIDEST_FITTED:
            return split_plan(operator, guide, self._shifts(encoding))
        return fitted_plan(operator, guide, self.sector(encoding)) or split_plan(operator, guide)

    def _build_operator(self, encoding: Encoding, observable: Observable) -> SparsePauliOp:
        total = operators.constant(0.0, encoding.n_qubits)
        if observable.energy_weight:
            total += observable.energy_weight * self._energy(encoding)
        if observable.spin_weight:
            target = operators.constant(observable.spin_target, encoding.n_qubits)
            deviation = operators.encoded(self._spin_squared, encoding) - target
            total += observable.spin_weight * (
                deviation @ deviation if observable.spin_power == 2 else deviation
            )
        return operators.simplified(total)
