"""From an observable to measurement bases, and from their outcomes to a value with its standard error."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.operators import bit_rows, simplified
from qvqa.circuits.plans.plan import Plan, shares_for
from qvqa.circuits.plans.splitting import split_plan
from qvqa.variational.queries import Estimate

Counts = tuple[Integers, Integers]  # outcomes, and how often each came
Values = Callable[[int, Integers], Floats]  # from a basis and outcomes to their worth


class Readout:
    """An observable and its measurement plan, which is made when shots first call for it.

    The plan's parts may add up to `operator` only on the states that it was made for.
    """

    def __init__(
        self, operator: SparsePauliOp, planner: Callable[[SparsePauliOp], Plan] = split_plan
    ) -> None:
        self.operator, self._planner = operator, planner
        self.n_qubits: int = operator.num_qubits

    @cached_property
    def _plan(self) -> Plan:
        return self._planner(self.operator)

    @property
    def constant(self) -> float:
        return self._plan.constant

    @property
    def bases(self) -> Integers:
        """For each basis and qubit: 0 to measure Z, 1 for X and 2 for Y."""
        return self._plan.bases

    @property
    def n_bases(self) -> int:
        return len(self.bases)

    @cached_property
    def shares(self) -> Floats:
        """The fraction of the shots that each basis should get."""
        return shares_for(self._plan.deviations) if self.n_bases else np.zeros(0)

    @property
    def variance(self) -> float:
        """That of one shot, as the plan expects it before anything is measured."""
        return float(np.sum(self._plan.deviations**2 / self.shares))

    def allot(self, total: int) -> Integers:
        """Splits shots, or blocks of them, among the bases: one each, and the rest by their shares."""
        edges = np.rint(np.cumsum(self.shares) * (total - self.n_bases)).astype(np.int64)
        return 1 + np.diff(edges, prepend=0)

    def terms(self, basis: int) -> tuple[Integers, Floats]:
        """The basis's part as Z strings: their qubits, as bit masks, and their weights."""
        return self._plan.parts[basis]

    def values(self, basis: int, outcomes: Integers) -> Floats:
        """What the basis's part is worth in each outcome."""
        masks, weights = self.terms(basis)
        return np.asarray((1.0 - 2.0 * (np.bitwise_count(outcomes[:, None] & masks) & 1)) @ weights)

    @cached_property
    def moments(self) -> list[tuple[SparsePauliOp, SparsePauliOp]]:
        """Each part and its square as Z strings, from which an Estimator gives a mean and a variance."""
        parts = [_z_strings(*self.terms(basis), self.n_qubits) for basis in range(self.n_bases)]
        return [(part, simplified(part @ part)) for part in parts]

    def estimate(self, means: Floats, variances: Floats, shots: int | Integers) -> Estimate:
        """From each basis's mean, one-shot variance and shots."""
        taken = np.broadcast_to(shots, self.n_bases)
        # One imagined shot at random keeps the error positive when all real ones agree.
        variance = np.sum((np.maximum(variances, 0.0) + self._scales / taken) / taken)
        return Estimate(self.constant + float(means.sum()), math.sqrt(variance), int(taken.sum()))

    def from_counts(self, counts: Sequence[Counts], values: Values | None = None) -> Estimate:
        """From each basis's outcomes. The variance is that of whole shots, covariances included.

        `values` stands in for `self.values`, as when each outcome's worth is corrected for readout errors.
        """
        means, variances = np.zeros((2, len(counts)))
        for basis, (outcomes, times) in enumerate(counts):
            worth = (values or self.values)(basis, outcomes)
            means[basis] = times @ worth / times.sum()
            variances[basis] = times @ (worth - means[basis]) ** 2 / times.sum()
        return self.estimate(means, variances, np.array([times.sum() for _, times in counts], dtype=np.int64))

    @cached_property
    def _scales(self) -> Floats:
        """Each part's variance over random outcomes."""
        return np.array([np.sum(self.terms(basis)[1] ** 2) for basis in range(self.n_bases)])


class AllZeros(Readout):
    """The projector on |0...0>. Counts give it at once; only an Estimator needs its 2^n Z strings."""

    _scales = np.ones(1)

    def __init__(self, n_qubits: int) -> None:
        self.n_qubits = n_qubits
        self._plan = Plan(0.0, np.zeros((1, n_qubits), dtype=np.int64), [], np.full(1, 0.5))

    @cached_property
    def operator(self) -> SparsePauliOp:
        return _z_strings(*self.terms(0), self.n_qubits)

    def terms(self, basis: int) -> tuple[Integers, Floats]:
        size = 2**self.n_qubits
        return np.arange(size), np.full(size, 1 / size)

    def values(self, basis: int, outcomes: Integers) -> Floats:
        return np.asarray(outcomes == 0, dtype=np.float64)

    @cached_property
    def moments(self) -> list[tuple[SparsePauliOp, SparsePauliOp]]:
        return [(self.operator, self.operator)]


def _z_strings(masks: Integers, weights: Floats, n_qubits: int) -> SparsePauliOp:
    z = bit_rows(masks, n_qubits)
    return SparsePauliOp(PauliList.from_symplectic(z, np.zeros_like(z)), weights)
