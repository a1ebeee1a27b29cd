"""The plan of least variance for a small register, from all 3^n bases.

Outcome o of basis b is worth f_b(o). The means of the f_b need only add up to the observable on the real
states of the sector, which is one linear condition for each pair of its basis states. For given shares m_b,
the least variance sum_b <f_b^2> / m_b is then a weighted least-squares problem. Its multipliers also say what
a basis that is not in use would gain, so bases are taken up and dropped as the shares settle.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import SparsePauliOp
from scipy import linalg

from qvqa.arrays import Floats, Integers
from qvqa.circuits.guide import SparseState
from qvqa.circuits.plans.plan import Plan, Strings, covering_bases

WIDEST_FITTED = 6  # qubits
_TURNS = np.array([np.eye(2), [[1, 1], [1, -1]], [[1, -1j], [1, 1j]]]) / np.sqrt([1, 2, 2])[:, None, None]
_SECTOR_DOUBT = 0.08  # the weight in the guide of the sector's mixed state, for angles off their optimum
_NOISE_DOUBT = 0.03  # and of the fully mixed state, for a device's errors
_ROUNDS = 8
_NEW_BASES = 6  # a round
_NEW_SHARE, _IDLE_SHARE, _LEAST_SHARE = 0.02, 0.003, 1e-4
_WORTH_A_BASIS = 0.03  # the part of the variance that a basis must save, since each is one more circuit
_RIDGE = 1e-11  # the conditions are singular where no basis in use sees a matrix element
_BIAS = 1e-9  # allowed in a matrix element, relative to the largest


class _Solution(NamedTuple):
    chosen: Integers  # bases, as numbers with a ternary digit for each qubit
    values: Floats  # by chosen basis and outcome
    deviations: Floats  # of one shot in each
    constant: float
    multipliers: Floats

    @property
    def variance(self) -> float:
        """Under the best shares; infinite where these bases cannot give the observable."""
        return float(self.deviations.sum() ** 2) if _RIDGE * abs(self.multipliers).max() < _BIAS else np.inf

    @property
    def shares(self) -> Floats:
        return np.asarray(np.maximum(self.deviations / self.deviations.sum(), _LEAST_SHARE))


def fitted_plan(operator: SparsePauliOp, guide: SparseState, sector: Integers) -> Plan | None:
    """For a real operator. None if it is a constant on the sector, or if rounding would leave a bias."""
    n_qubits, digits = operator.num_qubits, 3 ** np.arange(operator.num_qubits)
    matrix = operator.to_matrix().real[np.ix_(sector, sector)]
    offset = float(np.trace(matrix) / len(sector))
    matrix -= offset * np.eye(len(sector))
    if (scale := float(abs(matrix).max())) < 1e-12:
        return None
    fit = _Fit(matrix / scale, guide.dense(n_qubits)[sector], sector, n_qubits)
    solution = fit.best(np.union1d(covering_bases(Strings.of(operator), n_qubits) @ digits, [0]))
    if np.isinf(solution.variance):
        return None
    weights = scale * solution.values @ linalg.hadamard(2**n_qubits) / 2**n_qubits
    masks = [1 + np.flatnonzero(abs(row[1:]) > 1e-12 * scale) for row in weights]
    return Plan(
        offset + scale * solution.constant + float(weights[:, 0].sum()),
        solution.chosen[:, None] // digits % 3,
        [(own, row[own]) for own, row in zip(masks, weights, strict=True)],
        scale * solution.deviations,
    )


class _Fit:
    def __init__(self, matrix: Floats, guide: Floats, sector: Integers, n_qubits: int) -> None:
        amplitudes = np.ones((1, 1, len(sector)))  # by basis, outcome and basis state of the sector
        for qubit in range(n_qubits):
            wider = _TURNS[:, None, :, None, sector >> qubit & 1] * amplitudes[:, None]
            amplitudes = wider.reshape(3 ** (qubit + 1), -1, len(sector))
        self._amplitudes = amplitudes
        self._chances = (
            (1 - _SECTOR_DOUBT - _NOISE_DOUBT) * abs(amplitudes @ guide) ** 2
            + _SECTOR_DOUBT * np.mean(abs(amplitudes) ** 2, axis=2)
            + _NOISE_DOUBT / 2**n_qubits
        )
        self._pairs = np.triu_indices(len(sector))
        self._wanted, self._identity = matrix[self._pairs], np.eye(len(sector))[self._pairs]
        self._design = cache(self._build_design)

    def best(self, covering: Integers) -> _Solution:
        solution = self._solve(covering, np.full(len(covering), 1 / len(covering)))
        for _ in range(_ROUNDS):
            solution = self._widened(solution)
            solution = self._solve(solution.chosen, solution.shares)
            solution = self._without(solution, solution.shares < _IDLE_SHARE)
        for basis in solution.chosen[np.argsort(solution.shares.round(6), kind="stable")]:
            solution = self._without(solution, solution.chosen == basis)
        return self._solve(solution.chosen, solution.shares)

    def _build_design(self, basis: int) -> Floats:
        """What a unit of worth for each outcome adds to each matrix element."""
        amplitudes, (rows, columns) = self._amplitudes[basis], self._pairs
        return np.ascontiguousarray((amplitudes[:, rows] * amplitudes[:, columns].conj()).real)

    def _solve(self, chosen: Integers, shares: Floats) -> _Solution:
        chances = self._chances[chosen]
        roots = np.sqrt(shares[:, None] / chances)
        design = np.concatenate([self._design(basis) for basis in chosen.tolist()])
        design *= roots.reshape(-1, 1)
        factor = linalg.cho_factor(design.T @ design + _RIDGE * np.eye(design.shape[1]), check_finite=False)
        of_wanted, of_identity = linalg.cho_solve(factor, np.transpose([self._wanted, self._identity])).T
        constant = float(self._identity @ of_wanted / (self._identity @ of_identity))
        multipliers = of_wanted - constant * of_identity
        values = roots * (design @ multipliers).reshape(roots.shape)
        return _Solution(chosen, values, np.sqrt(np.sum(chances * values**2, axis=1)), constant, multipliers)

    def _widened(self, solution: _Solution) -> _Solution:
        """With the unused bases where a shot would lower the variance most, if more than in the used ones."""
        matrix = np.zeros((self._amplitudes.shape[2],) * 2)
        matrix[self._pairs] = solution.multipliers
        signals = np.einsum("bok,bok->bo", self._amplitudes @ matrix, self._amplitudes.conj()).real
        # Rounding keeps the choice among equivalent bases the same on every machine.
        gains = (np.sum(signals**2 / self._chances, axis=1) / solution.variance).round(4)
        gains[solution.chosen] = 0
        new = np.argsort(-gains, kind="stable")[: min(_NEW_BASES, np.count_nonzero(gains > 1.05))]
        return self._solve(
            np.append(solution.chosen, new), np.append(solution.shares, [_NEW_SHARE] * len(new))
        )

    def _without(self, solution: _Solution, dropped: NDArray[np.bool_]) -> _Solution:
        """Without these bases, if the others can stand in for them."""
        if dropped.all() or not dropped.any():
            return solution
        fewer = self._solve(solution.chosen[~dropped], solution.shares[~dropped])
        return fewer if fewer.variance < (1 + _WORTH_A_BASIS) * solution.variance else solution
