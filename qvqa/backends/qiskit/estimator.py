"""An Estimator that takes no shots: it is exact, or adds Gaussian noise of the precision that is asked."""

import math
from collections.abc import Sequence

from qiskit.primitives import BaseEstimatorV2

from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.qiskit.seeds import reseeded
from qvqa.circuits.compiler import Compiler
from qvqa.variational.queries import Estimate, Query


class EstimatorBackend:
    """With `shots`, the precision is 1/sqrt(shots), and each query counts as one basis."""

    signed_overlaps = False

    def __init__(
        self, estimator: BaseEstimatorV2, compiler: Compiler, dispatcher: Dispatcher, shots: int = 0
    ) -> None:
        self.noisy = shots > 0
        self._estimator, self._compiler, self._dispatcher, self._shots = (
            estimator,
            compiler,
            dispatcher,
            shots,
        )

    def shots(self, query: Query) -> int:
        return self._shots * query.samples

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        rng = self._dispatcher.ledger.begin_batch()
        pubs, asked = [], []
        estimates = [Estimate(0.0)] * len(queries)
        for position, query in enumerate(queries):
            experiment = self._compiler.experiment(query)
            # Qiskit refuses an observable that is zero, as S^2 is where all states are singlets.
            if experiment.readout.operator.coeffs.any():
                observable = experiment.placed(experiment.readout.operator)
                pubs.append((experiment.circuit, observable, experiment.rows[0], self._precision(query)))
                asked.append(position)
        if pubs:
            order = Order(lambda: self._estimator.run(pubs), sum(self.shots(queries[at]) for at in asked))
            with reseeded([self._estimator], rng):
                (results,) = self._dispatcher.results([order])
            for position, result in zip(asked, results, strict=True):
                query, value = queries[position], float(result.data.evs.real.item())
                estimates[position] = Estimate(value, self._precision(query) or 0.0, self.shots(query))
        return estimates

    def _precision(self, query: Query) -> float | None:
        return 1 / math.sqrt(self.shots(query)) if self.noisy else None
