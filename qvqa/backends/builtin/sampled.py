"""The built-in simulator with shots: each basis's counts are drawn from its true distribution."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.budget.ledger import Ledger
from qvqa.circuits.encoding import Encoding
from qvqa.circuits.problem import QubitProblem
from qvqa.circuits.readout import Readout
from qvqa.compiled import kernel
from qvqa.variational.queries import Estimate, Overlap, Query

_HIT_OR_MISS = np.array([[1.0, 0.0]])


class SampledBackend:
    noisy = True
    signed_overlaps = False

    def __init__(self, problem: QubitProblem, shots: int, ledger: Ledger) -> None:
        self._problem, self.sample_shots, self._ledger = problem, shots, ledger
        self._exact = ExactBackend(problem.system)
        self._basis_states = lru_cache(maxsize=16)(self._encode)
        self._levels = lru_cache(maxsize=16)(_levels)

    def shots(self, query: Query) -> int:
        return self._problem.readout(query).n_bases * self.sample_shots * query.samples

    def variance(self, query: Query) -> float:
        return self._problem.readout(query).variance

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        rng = self._ledger.begin_batch()
        return [self._sample(query, rng) for query in queries]

    def _sample(self, query: Query, rng: np.random.Generator) -> Estimate:
        readout = self._problem.readout(query)
        if not readout.n_bases:
            return Estimate(readout.constant)
        values, chances = self._distribution(query, readout)
        shots = readout.allot(readout.n_bases * self.sample_shots * query.samples)
        shares = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True)) / shots[:, None]
        means = (shares * values).sum(axis=1)
        return readout.estimate(means, (shares * (values - means[:, None]) ** 2).sum(axis=1), shots)

    def _distribution(self, query: Query, readout: Readout) -> tuple[Floats, Floats]:
        """For each basis, the values that a shot can give and their probabilities."""
        if isinstance(query, Overlap):
            hit = min(self._exact.measure([query])[0].value, 1.0)
            return _HIT_OR_MISS, np.array([[hit, 1.0 - hit]])
        basis_states = self._basis_states(self._problem.encoding(query))
        # Tapering lets determinants of other irreps share a basis state, but they have no amplitude.
        state = np.bincount(basis_states, self._exact.vector(query.state), 2**readout.n_qubits)
        values, levels = self._levels(readout)
        return values, _chances(state.astype(np.float64), readout.bases, levels, values.shape[1])

    def _encode(self, encoding: Encoding) -> Integers:
        return np.array([encoding.encode(d) for d in self._exact.determinants.tolist()], dtype=np.int64)


def _levels(readout: Readout) -> tuple[Floats, Integers]:
    """Each basis's distinct values, and which of them each outcome gives. Drawing those is far quicker."""
    outcomes = np.arange(2**readout.n_qubits)
    levels = np.empty((readout.n_bases, len(outcomes)), dtype=np.int64)
    distinct = []
    for basis in range(readout.n_bases):
        found, levels[basis] = np.unique(readout.values(basis, outcomes).round(13), return_inverse=True)
        distinct.append(found)
    width = max(map(len, distinct))
    return np.array([np.pad(found, (0, width - len(found)), "edge") for found in distinct]), levels


@kernel
def _chances(state: Floats, bases: Integers, levels: Integers, width: int) -> Floats:
    chances = np.zeros((len(bases), width))
    turned = np.empty(len(state), dtype=np.complex128)
    for basis in range(len(bases)):
        for outcome in range(len(state)):
            turned[outcome] = state[outcome]
        # Each turn leaves out its factor of 1/sqrt(2); the caller normalises.
        for qubit in range(bases.shape[1]):
            if bases[basis, qubit]:
                bit, phase = 1 << qubit, -1j if bases[basis, qubit] == 2 else 1 + 0j
                for block in range(0, len(state), 2 * bit):
                    for low in range(block, block + bit):
                        zero, one = turned[low], phase * turned[low + bit]
                        turned[low], turned[low + bit] = zero + one, zero - one
        for outcome in range(len(state)):
            chances[basis, levels[basis, outcome]] += turned[outcome].real ** 2 + turned[outcome].imag ** 2
    return chances
