"""Runs tasks through an Estimator.

Left to itself, one that takes shots chooses the bases and reports an error that ignores the terms'
covariances. So each basis is sent as a row of parameters with diagonal observables: the shots are then known
beforehand, and the values give the true variance.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BackendEstimatorV2
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import PauliList, SparsePauliOp
from scipy.linalg import hadamard

from qvqa.arrays import Floats, Integers
from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.qiskit.primitives import PrimitiveRunner
from qvqa.backends.qiskit.seeds import reseeded
from qvqa.backends.qiskit.tasks import Tally, Task
from qvqa.circuits.operators import bit_rows
from qvqa.errors import InputError
from qvqa.variational.queries import Estimate

_NO_FIT = 1e100  # extrapolation reports an infinite or immense error for a term on which all shots agree
_WIDEST_DISTRIBUTION = 8  # qubits; the Z strings that give it double with each


class ShotlessRunner:
    """An Estimator that is exact, or adds Gaussian noise of the precision asked for: 1/sqrt(shots)."""

    measured = turned = False
    least_shots = 1

    def __init__(self, estimator: Any, dispatcher: Dispatcher) -> None:
        self._estimator, self._dispatcher = estimator, dispatcher

    def cost(self, bases: int, shots: int) -> int:
        return bases * shots

    def run(self, tasks: Sequence[Task], rng: np.random.Generator) -> list[Tally]:
        widths = [1 / math.sqrt(task.shots) if task.shots else None for task in tasks]
        pubs = [
            (task.circuit, task.placed(task.readout.operator), task.rows[0], width)
            for task, width in zip(tasks, widths, strict=True)
        ]

        def read(results: Any) -> list[Tally]:
            return [
                Tally(estimate=Estimate(float(_values(result).item()), width or 0.0, task.shots))
                for task, width, result in zip(tasks, widths, results, strict=True)
            ]

        order = Order(lambda: self._estimator.run(pubs), sum(task.shots for task in tasks), read)
        with reseeded([self._estimator], rng):
            tallies: list[Tally] = self._dispatcher.results([order])[0]
        return tallies


class _Rows(NamedTuple):
    """Sums over each basis's rows of the values and of their reported variances, by observable."""

    bases: Integers
    values: Floats
    variances: Floats


class MomentsRunner(PrimitiveRunner):
    """Asks for each basis's part of the observable, and for its square."""

    measured = False

    def _observables(self, task: Task, basis: int) -> Sequence[SparsePauliOp]:
        return task.readout.moments[basis]

    def _pub(self, parts: list[tuple[Task, Integers]], rows: Floats) -> Any:
        @cache
        def placed(position: int, basis: int) -> Any:
            task = parts[position][0]
            return ObservablesArray([task.placed(own) for own in self._observables(task, basis)]).tolist()

        observables = [placed(at, basis) for at, (_, bases) in enumerate(parts) for basis in bases.tolist()]
        return parts[0][0].circuit, ObservablesArray(observables), rows[:, None]

    def _submit(self, pubs: list[Any], shots: int) -> Any:
        # Shots are 1/precision^2, rounded up: half a shot less keeps rounding from adding one.
        return self._primitive.run(pubs, precision=(shots - 0.5) ** -0.5)

    def _piece(self, result: Any, rows: slice, bases: Integers) -> _Rows:
        values = _values(result)[rows]
        if not self._adds_noise():
            return _Rows(bases, values, np.zeros_like(values))
        stds = result.data.stds[rows] if "stds" in result.data else np.zeros_like(values)
        variances = np.where(stds < _NO_FIT, stds, 0.0) ** 2
        if not self.overhead.known and "shots" not in result.metadata and not variances.any():
            variances += np.nan  # all that is known is the precision asked for
        return _Rows(bases, values, variances)

    def _tally(self, task: Task, pieces: list[_Rows], shots: Integers) -> Tally:
        values, reported = _by_basis(pieces, shots)
        means, squares = values.T
        variances = np.maximum((squares - means**2) * self.overhead.variance_factor, reported[:, 0])
        return Tally(estimate=task.readout.estimate(means, variances, shots))

    def _adds_noise(self) -> bool:
        """Whether the Estimator's values may scatter more than plain averages of shots."""
        if self.overhead.known:
            return self.overhead.active
        return not isinstance(self._primitive, BackendEstimatorV2)


class DistributionRunner(MomentsRunner):
    """Asks for every Z string, which gives the distribution of outcomes that readout mitigation needs."""

    def _observables(self, task: Task, basis: int) -> Sequence[SparsePauliOp]:
        if (n := len(task.qubits)) > _WIDEST_DISTRIBUTION:
            raise InputError(
                f"backend.resilience_level: through an Estimator, readout errors can be corrected on up to "
                f"{_WIDEST_DISTRIBUTION} qubits, and a circuit has {n}. "
                "Leave them to the Estimator's own options."
            )
        z = bit_rows(np.arange(1, 2**n), n)
        return [SparsePauliOp(string) for string in PauliList.from_symplectic(z, np.zeros_like(z))]

    def _tally(self, task: Task, pieces: list[_Rows], shots: Integers) -> Tally:
        values, reported = _by_basis(pieces, shots)
        size = 2 ** len(task.qubits)
        chances = np.column_stack([np.ones(len(shots)), values]) @ hadamard(size) / size
        counts = [(np.arange(size), own * row) for own, row in zip(shots, chances, strict=True)]
        # An Estimator of unknown make may measure each string apart.
        terms = map(task.readout.terms, range(len(shots)))
        apart = [
            weights**2 @ np.append(0.0, row)[masks]
            for (masks, weights), row in zip(terms, reported, strict=True)
        ]
        return Tally(counts, task.readout.estimate(np.zeros(len(shots)), np.array(apart), shots))


def _values(result: Any) -> Floats:
    values = np.real(result.data.evs)
    if not np.isfinite(values).all():
        raise ValueError("the Estimator returned a value that is not a number")
    return np.asarray(values)


def _by_basis(pieces: list[_Rows], shots: Integers) -> tuple[Floats, Floats]:
    """For each basis and observable: the mean, and the variance of one shot as the Estimator reports it."""
    bases, values, variances = (np.concatenate(column) for column in zip(*pieces, strict=True))
    starts, rows = np.searchsorted(bases, np.arange(len(shots))), np.bincount(bases)[:, None]
    reported = np.add.reduceat(variances, starts) / rows * shots[:, None] / rows
    return np.add.reduceat(values, starts) / rows, np.nan_to_num(reported, nan=1.0)
