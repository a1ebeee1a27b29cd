"""An Estimator that takes real shots, with an optional Sampler for the overlaps.

Left to itself an Estimator chooses the bases and reports an error that ignores the terms' covariances.
So each basis is sent as one row of parameters, with a diagonal observable and its square: the shots are then
known beforehand, and the two values give the true variance.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, BaseSamplerV2
from qiskit.primitives.containers import ObservablesArray

from qvqa.arrays import Floats
from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.mitigation import Mitigation
from qvqa.backends.qiskit.seeds import reseeded
from qvqa.circuits.compiler import Compiler, Experiment, Transpile
from qvqa.circuits.problem import QubitProblem
from qvqa.errors import RunError
from qvqa.variational.queries import Estimate, Overlap, Query

_NO_FIT = 1e100  # extrapolation reports an infinite or immense error for a term on which all shots agree


class _Part(NamedTuple):
    """A query's share of a job."""

    position: int
    experiment: Experiment
    repeats: int

    @property
    def rows(self) -> Floats:
        return np.tile(self.experiment.rows, (self.repeats, 1))


class _Job:
    """A job has one number of shots, so a query with more samples than the others repeats its rows."""

    def __init__(self, work: Sequence[tuple[int, Experiment, int]], shots: int) -> None:
        unit = math.gcd(*(samples for _, _, samples in work))
        self.shots = shots * unit
        self.parts = [_Part(position, experiment, samples // unit) for position, experiment, samples in work]
        by_circuit = defaultdict(list)
        for part in self.parts:
            by_circuit[id(part.experiment.circuit)].append(part)
        self.pubs = list(by_circuit.values())
        self.circuits = sum(len(part.experiment.rows) * part.repeats for part in self.parts)

    def split(self, results: Any) -> Iterator[tuple[_Part, Any, slice]]:
        """Each part, with its pub's result and its rows there."""
        for parts, result in zip(self.pubs, results, strict=True):
            start = 0
            for part in parts:
                yield part, result, slice(start, start := start + len(part.experiment.rows) * part.repeats)


class PrimitiveBackend:
    noisy = True
    signed_overlaps = False

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        sampler: BaseSamplerV2 | None,
        problem: QubitProblem,
        transpile: Transpile | None,
        dispatcher: Dispatcher,
        shots: int,
    ) -> None:
        self._estimator, self._sampler, self._dispatcher, self._shots = estimator, sampler, dispatcher, shots
        self._problem, self._mitigation = problem, Mitigation(estimator)
        self._estimated = Compiler(problem, transpile, turned=True)
        self._sampled = Compiler(problem, transpile, turned=True, measured=True)

    def shots(self, query: Query) -> int:
        if self._is_sampled(query):
            return self._shots * query.samples
        return self._mitigation.query_shots(self._problem.readout(query).n_bases, self._shots) * query.samples

    def experiment(self, query: Query) -> Experiment:
        return (self._sampled if self._is_sampled(query) else self._estimated).experiment(query)

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        rng = self._dispatcher.ledger.begin_batch()
        estimates = []
        work = defaultdict(list)
        for position, query in enumerate(queries):
            experiment = self.experiment(query)
            estimates.append(Estimate(experiment.readout.constant))
            if experiment.readout.n_bases:
                work[self._is_sampled(query)].append((position, experiment, query.samples))
        jobs = {sampled: _Job(asked, self._shots) for sampled, asked in work.items()}
        orders = [self._sampling(job) if sampled else self._estimation(job) for sampled, job in jobs.items()]
        with reseeded([self._estimator, self._sampler], rng), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No positive, finite standard errors")  # of such a term
            results = self._dispatcher.results(orders)
        for (sampled, job), found in zip(jobs.items(), results, strict=True):
            read = _read_bits if sampled else self._read_values
            for part, result, rows in job.split(found):
                estimates[part.position] = read(part, result, rows, job.shots)
        return estimates

    def _is_sampled(self, query: Query) -> bool:
        return self._sampler is not None and isinstance(query, Overlap)

    def _sampling(self, job: _Job) -> Order:
        sampler = self._sampler
        assert sampler is not None
        pubs = [(parts[0].experiment.circuit, np.vstack([part.rows for part in parts])) for parts in job.pubs]
        return Order(lambda: sampler.run(pubs, shots=job.shots), job.circuits * job.shots)

    def _estimation(self, job: _Job) -> Order:
        pubs = [_estimator_pub(parts) for parts in job.pubs]
        repeats = max(part.repeats for part in job.parts)

        def submit() -> Any:
            # Shots are 1/precision^2, rounded up: half a shot less keeps rounding from adding one.
            with self._mitigation.calibrating(job.shots, repeats):
                return self._estimator.run(pubs, precision=(job.shots - 0.5) ** -0.5)

        return Order(submit, self._mitigation.job_shots(job.circuits, job.shots, repeats))

    def _read_values(self, part: _Part, result: Any, rows: slice, shots: int) -> Estimate:
        means, squares = result.data.evs[rows].real.reshape(part.repeats, -1, 2).mean(axis=0).T
        if not np.isfinite(means).all():
            self._dispatcher.discard()
            raise RunError(
                "The Estimator returned a value that is not a number. Resume the run to try again."
            )
        variances = np.nan_to_num(squares - means**2) * self._mitigation.variance_factor
        if self._adds_noise():
            reported = result.data.stds[rows, 0].reshape(part.repeats, -1)
            reported = np.where(reported < _NO_FIT, reported, 0.0)
            variances = np.maximum(variances, shots * (reported**2).mean(axis=0))
            if not self._mitigation.known and "shots" not in result.metadata and not reported.any():
                variances = np.maximum(variances, 1.0)  # all that is known is the precision asked for
        return part.experiment.readout.estimate(means, variances, shots * part.repeats)

    def _adds_noise(self) -> bool:
        """Whether the Estimator's values may scatter more than plain averages of shots."""
        if self._mitigation.known:
            return self._mitigation.active
        return not isinstance(self._estimator, BackendEstimatorV2)


def _estimator_pub(parts: list[_Part]) -> tuple[Any, ObservablesArray, Floats]:
    """Of shape (rows, 2): each row's observable and its square."""
    observables = []
    for _, experiment, repeats in parts:
        placed = [[experiment.placed(moment) for moment in pair] for pair in experiment.readout.moments]
        observables += ObservablesArray(placed).tolist() * repeats
    rows = np.vstack([part.rows for part in parts])
    return parts[0].experiment.circuit, ObservablesArray(observables), rows[:, None]


def _read_bits(part: _Part, result: Any, rows: slice, shots: int) -> Estimate:
    bits = result.join_data().array[rows]
    hits = int(np.count_nonzero(~bits.any(axis=-1)))
    times = np.array([hits, math.prod(bits.shape[:-1]) - hits])
    return part.experiment.readout.from_counts([(np.array([0, 1]), times)])
