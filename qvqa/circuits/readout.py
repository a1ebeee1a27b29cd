"""From an observable to measurement bases, and from their outcomes to a value with its standard error."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.operators import bit_masks, bit_rows, simplified
from qvqa.variational.queries import Estimate

Counts = tuple[Integers, Integers]  # outcomes, and how often each came


class Readout:
    """An observable as a constant plus parts, each diagonal once the qubits are turned to its basis."""

    def __init__(self, operator: SparsePauliOp) -> None:
        self.operator = operator
        self.n_qubits: int = operator.num_qubits
        self._x, self._z = bit_masks(operator.paulis.x), bit_masks(operator.paulis.z)
        self._weights: Floats = operator.coeffs.real
        self.constant = float(self._weights[self._x | self._z == 0].sum())

    @property
    def n_bases(self) -> int:
        return len(self._parts)

    @cached_property
    def bases(self) -> Integers:
        """For each basis and qubit: 0 to measure Z, 1 for X and 2 for Y."""
        x = [int(np.bitwise_or.reduce(self._x[part])) for part in self._parts]
        y = [int(np.bitwise_or.reduce(self._x[part] & self._z[part])) for part in self._parts]
        return bit_rows(x, self.n_qubits) + bit_rows(y, self.n_qubits)

    def values(self, basis: int, outcomes: Integers) -> Floats:
        """What the basis's part is worth in each outcome."""
        part = self._parts[basis]
        odd = np.bitwise_count(outcomes[:, None] & (self._x | self._z)[part]) & 1
        return np.asarray((1.0 - 2.0 * odd) @ self._weights[part])

    @cached_property
    def moments(self) -> list[tuple[SparsePauliOp, SparsePauliOp]]:
        """Each part and its square as Z strings, from which an Estimator gives a mean and a variance."""
        parts = [_z_strings((self._x | self._z)[p], self._weights[p], self.n_qubits) for p in self._parts]
        return [(part, simplified(part @ part)) for part in parts]

    def estimate(self, means: Floats, variances: Floats, shots: int) -> Estimate:
        """From each basis's mean and one-shot variance, after `shots` in each."""
        # One imagined shot at random keeps the error positive when all real ones agree.
        variance = float(np.maximum(variances, 0.0).sum()) + self._scale / shots
        return Estimate(self.constant + float(means.sum()), math.sqrt(variance / shots), shots * self.n_bases)

    def from_counts(self, counts: Sequence[Counts]) -> Estimate:
        """From each basis's outcomes. The variance is that of whole shots, covariances included."""
        moments = []
        for basis, (outcomes, times) in enumerate(counts):
            values = self.values(basis, outcomes)
            mean = np.average(values, weights=times)
            moments.append((mean, np.average((values - mean) ** 2, weights=times)))
        if not moments:
            return Estimate(self.constant)
        means, variances = np.transpose(moments)
        return self.estimate(means, variances, int(counts[0][1].sum()))

    @cached_property
    def _scale(self) -> float:
        return float(np.sum(self._weights[self._x | self._z != 0] ** 2))

    @cached_property
    def _parts(self) -> list[list[int]]:
        """Qubit-wise commuting terms, first fit and longest first. Qiskit's grouping needs terms^2 memory."""
        supports = self._x | self._z
        order = np.argsort(-np.bitwise_count(supports).astype(np.int64), kind="stable")
        x, z = np.zeros((2, len(order)), dtype=np.int64)
        parts: list[list[int]] = []
        for term in order[supports[order] != 0]:
            open_x, open_z = x[: len(parts) + 1], z[: len(parts) + 1]
            clashes = (open_x ^ self._x[term] | open_z ^ self._z[term]) & (open_x | open_z) & supports[term]
            if (fit := int(np.argmax(clashes == 0))) == len(parts):
                parts.append([])
            parts[fit].append(term)
            x[fit] |= self._x[term]
            z[fit] |= self._z[term]
        return parts


class AllZeros(Readout):
    """The projector on |0...0>. Counts give it at once; only an Estimator needs its 2^n Z strings."""

    n_bases = 1
    constant = 0.0
    _scale = 1.0

    def __init__(self, n_qubits: int) -> None:
        self.n_qubits = n_qubits
        self.bases = np.zeros((1, n_qubits), dtype=np.int64)

    @cached_property
    def operator(self) -> SparsePauliOp:
        size = 2**self.n_qubits
        return _z_strings(np.arange(size), np.full(size, 1 / size), self.n_qubits)

    def values(self, basis: int, outcomes: Integers) -> Floats:
        return np.asarray(outcomes == 0, dtype=np.float64)

    @cached_property
    def moments(self) -> list[tuple[SparsePauliOp, SparsePauliOp]]:
        return [(self.operator, self.operator)]


def _z_strings(masks: Integers, weights: Floats, n_qubits: int) -> SparsePauliOp:
    z = bit_rows(masks, n_qubits)
    return SparsePauliOp(PauliList.from_symplectic(z, np.zeros_like(z)), weights)
