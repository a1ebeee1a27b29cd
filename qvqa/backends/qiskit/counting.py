"""Local simulators that run circuits shot by shot and return counts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import Statevector

from qvqa.budget.ledger import Ledger
from qvqa.circuits.compiler import Compiler, Experiment
from qvqa.circuits.readout import Counts
from qvqa.errors import RunError
from qvqa.variational.queries import Estimate, Query

# From experiments and the shots in each of their bases, to the counts in each.
Simulate = Callable[[Sequence[tuple[Experiment, int]], np.random.Generator], list[list[Counts]]]

_LONGEST_RUN = 2**20  # shots; Aer holds each in memory until it has counted them


class CountingBackend:
    noisy = True
    signed_overlaps = False

    def __init__(self, simulate: Simulate, compiler: Compiler, shots: int, ledger: Ledger) -> None:
        self._simulate, self._compiler, self._shots, self._ledger = simulate, compiler, shots, ledger

    def shots(self, query: Query) -> int:
        return self._compiler.problem.readout(query).n_bases * self._shots * query.samples

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        work = [(self._compiler.experiment(query), self._shots * query.samples) for query in queries]
        counts = self._simulate(work, self._ledger.begin_batch())
        return [
            experiment.readout.from_counts(found) for (experiment, _), found in zip(work, counts, strict=True)
        ]


def statevector_counts(
    work: Sequence[tuple[Experiment, int]], rng: np.random.Generator
) -> list[list[Counts]]:
    counts: list[list[Counts]] = []
    for (circuit, rows, _), shots in work:
        unmeasured = circuit.remove_final_measurements(inplace=False)
        chances = (Statevector(unmeasured.assign_parameters(row)).probabilities() for row in rows)
        drawn = (rng.multinomial(shots, chance / chance.sum()) for chance in chances)
        counts.append([(np.flatnonzero(times), times[times > 0]) for times in drawn])
    return counts


def aer_counts(
    simulator: Any, work: Sequence[tuple[Experiment, int]], rng: np.random.Generator
) -> list[list[Counts]]:
    """An Aer job has one number of shots, so there is a job for each."""
    totals: list[list[Counter[str]]] = [[Counter() for _ in experiment.rows] for experiment, _ in work]
    jobs = defaultdict(list)
    for position, (experiment, shots) in enumerate(work):
        for done in range(0, shots if len(experiment.rows) else 0, _LONGEST_RUN):
            jobs[min(shots - done, _LONGEST_RUN)].append(position)
    for shots, positions in jobs.items():
        experiments = [work[position][0] for position in positions]
        result = simulator.run(
            [experiment.circuit for experiment in experiments],
            parameter_binds=[dict(zip(e.circuit.parameters, e.rows.T, strict=True)) for e in experiments],
            shots=shots,
            seed_simulator=int(rng.integers(2**62)),
        ).result()
        if not result.success:
            raise RunError(f"Aer could not simulate a circuit: {result.status}")
        rows = (total for position in positions for total in totals[position])
        for total, found in zip(rows, result.results, strict=True):
            total.update(found.data.counts)
    return [
        [(np.array([int(key, 16) for key in total]), np.array(list(total.values()))) for total in bases]
        for bases in totals
    ]
