"""Which excitations a state gets: the first layer from the classical start, later ones by screening."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.budget.meter import Meter
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.pools import Generator, Pool, extended
from qvqa.method.guess import Candidate
from qvqa.method.plan import Plan
from qvqa.method.search import WorkingState
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Key
from qvqa.variational.queries import Estimate, Expectation, Overlap, Query

_LAYER_LIMIT = 80  # new angles at a time
_PROBE_LIMIT = 1000
_LEAST_PROBED = 40  # whatever their activity, since a guess can be poor
_MIN_ACTIVITY = 1e-3  # a generator that moves less of the state than this is not probed
_MIN_NOVELTY = 0.2  # the share of a tangent that the layer so far must leave unexplained
_SAME = 0.999  # the squared cosine above which two tangents count as one
_LONGEST_STEP = 0.7  # radians over which a parabola is trusted
_SCALES = (0.5, 4.0)
_UNPROBED = 0.5  # angles added without a probe, for each that a state has
_FLATTEST = 0.2  # hartree per squared radian; the least curvature assumed where noise hides it


class Layer(NamedTuple):
    generators: list[Generator]
    scales: Floats
    gain: float = 0.0  # the fall in energy that the measured parabolas predict
    hidden: float = 0.0  # the largest fall along one generator that noise would have hidden
    measured: tuple[Floats, Floats] | None = None  # the slopes and curvatures of the state's observable


def first_layer(plan: Plan, candidate: Candidate) -> Layer:
    """The singles and doubles out of the reference's determinants that matter to first order."""
    system, pool, tolerance = plan.system, plan.pool, plan.method.tolerance
    determinants, coefficients = split_terms(candidate.reference)
    tangents, reached = pool.tangents(determinants, coefficients)
    _, in_reached, in_guess = np.intersect1d(reached, candidate.determinants, return_indices=True)
    amplitudes = abs(tangents[:, in_reached] @ candidate.amplitudes[in_guess]).round(9)
    order = np.argsort(-amplitudes, kind="stable")
    chosen = _novel(tangents, order[amplitudes[order] > 0.2 * math.sqrt(tolerance)])
    diagonal = operators.diagonal(np.concatenate([determinants, reached]), system)
    gaps = diagonal[len(determinants) :] - diagonal[: len(determinants)] @ coefficients**2
    curvatures = 2 * tangents[chosen].power(2) @ np.maximum(gaps, 0.1)
    return Layer([pool.generators[index] for index in chosen], _scales(curvatures))


def cheaper_than_screening(pool: Pool, ansatz: Ansatz) -> list[Generator]:
    """A few more generators, singles first, that move the reference where the ansatz cannot.

    First-order theory gives some of them no amplitude (Brillouin's theorem). Each may still gain a few tenths
    of a millihartree, which takes a probe more shots to see than it takes the optimizer to carry the angle.
    """
    tangents, _ = pool.tangents(*split_terms(ansatz.reference))
    present = {rotation._replace(parameter=0) for rotation in ansatz.rotations}
    rows = [row for row, generator in enumerate(pool.generators) if present.issuperset(generator)]
    given, rank = len(rows), np.linalg.matrix_rank(tangents[rows].toarray()) if rows else 0
    acting = np.flatnonzero(abs(tangents).sum(axis=1) > 1e-9).tolist()
    for row in sorted(acting, key=lambda row: len(pool.generators[row][0].source)):
        added = len(rows) - given
        if added >= _UNPROBED * given:
            break
        if np.linalg.matrix_rank(tangents[[*rows, row]].toarray(), tol=0.1) > rank + added:
            rows.append(row)
    return [pool.generators[row] for row in rows[given:]]


def free_directions(pool: Pool, candidate: Candidate) -> int:
    """How many independent ways there are to change the state; an upper bound where they are many."""
    tangents, _ = pool.tangents(candidate.determinants, candidate.amplitudes)
    if min(tangents.shape) > 5 * _LAYER_LIMIT:
        return int(min(tangents.shape))
    return int(np.linalg.matrix_rank(tangents.toarray(), tol=1e-6)) if tangents.nnz else 0


class Screening:
    """Measures what each further generator would gain if it were applied to a state last."""

    def __init__(self, pool: Pool, candidate: Candidate, state: WorkingState, meter: Meter) -> None:
        self._pool, self._candidate, self._state, self._meter = pool, candidate, state, meter
        activities = pool.activities(candidate.determinants, candidate.amplitudes).round(9)
        # The guess lists nearby determinants even where it gives them no weight.
        acts = pool.activities(candidate.determinants, np.ones(len(candidate.amplitudes))) > 0
        order = np.argsort(-activities, kind="stable")[:_PROBE_LIMIT]
        order = order[acts[order]]
        self._tangents, _ = pool.tangents(candidate.determinants, candidate.amplitudes)
        self._probed = _distinct(
            self._tangents, order[: max(np.count_nonzero(activities > _MIN_ACTIVITY), _LEAST_PROBED)]
        )
        self._step = 0.4 if meter.backend.noisy else 0.1
        ansatz, angles = state.trial
        self._trials = [
            [Trial(longer, np.append(angles, step)) for step in (self._step, -self._step)]
            for longer in (extended(ansatz, [pool.generators[index]]) for index in self._probed)
        ]

    @property
    def queries(self) -> list[Query]:
        """The energies that it needs at least."""
        return [Expectation(trial, self._state.observable) for pair in self._trials for trial in pair]

    def next_layer(
        self, below: Sequence[tuple[WorkingState, float]], tolerance: float, samples: int
    ) -> Layer:
        """`below` pairs each lower state with its penalty for a unit weight of this state."""
        everything = np.arange(len(self._probed))
        rises, variances = self._rises(None, everything, samples)
        parabolas = np.zeros((2, len(self._pool.generators)))
        parabolas[:, self._probed] = (
            (rises[:, 0] - rises[:, 1]) / (2 * self._step),
            rises.sum(axis=1) / self._step**2,
        )
        bends = np.maximum(rises.sum(axis=1), _FLATTEST * self._step**2)
        hidden = float((_noise(variances) ** 2 / (8 * bends)).max(initial=0.0))
        if below:
            # A penalty at its minimum only takes gain away, so hopeless generators need no overlaps.
            hopeful = everything[self._gains(rises, variances) > 0.002 * tolerance]
            rises[np.setdiff1d(everything, hopeful)] = 0.0
            for lower, penalty in below:
                extra, extra_variances = self._rises(lower, hopeful, samples)
                rises[hopeful] += penalty * extra
                variances[hopeful] += penalty**2 * extra_variances
        gains, curvatures = np.zeros((2, len(self._pool.generators)))
        gains[self._probed] = self._gains(rises, variances)
        curvatures[self._probed] = rises.sum(axis=1) / self._step**2
        order = np.argsort(-gains.round(12), kind="stable")
        chosen = _novel(
            self._tangents, order[gains[order] > max(0.01 * tolerance, 0.01 * gains.max(initial=0))]
        )
        generators = [self._pool.generators[index] for index in chosen]
        return Layer(
            generators,
            _scales(curvatures[chosen]),
            float(gains[chosen].sum()),
            hidden,
            (parabolas[0, chosen], parabolas[1, chosen]),
        )

    def _rises(self, lower: WorkingState | None, rows: Integers, samples: int) -> tuple[Floats, Floats]:
        """How the energy, or the overlap with `lower`, changes a step to either side; and the variances."""
        state = self._state
        trials = [state.trial, *(trial for row in rows for trial in self._trials[row])] if len(rows) else []
        name: Key = (state.label,) if lower is None else tuple(sorted((lower.label, state.label)))
        queries = [
            Expectation(trial, state.observable, samples)
            if lower is None
            else Overlap(lower.trial, trial, samples=samples)
            for trial in trials
        ]
        estimates = np.reshape(
            self._meter.measure([name] * len(queries), queries), (-1, len(Estimate._fields))
        )
        return (estimates[1:, 0] - estimates[:1, 0]).reshape(-1, 2), (estimates[1:, 1] ** 2).reshape(-1, 2)

    def _gains(self, rises: Floats, variances: Floats) -> Floats:
        """The depth of each parabola, counting only what stands out from the noise."""
        noise = _noise(variances)
        slopes = np.maximum(abs(rises[:, 0] - rises[:, 1]) - noise, 0.0) / (2 * self._step)
        curvatures = (rises.sum(axis=1) + 2 * noise) / self._step**2
        steps = np.where(
            curvatures > 0, np.minimum(slopes / np.maximum(curvatures, 1e-12), _LONGEST_STEP), _LONGEST_STEP
        )
        return np.asarray(slopes * steps - 0.5 * curvatures * steps**2)


def _noise(variances: Floats) -> Floats:
    """Three standard errors of the sum or the difference of each pair of probes."""
    return np.asarray(3 * np.sqrt(variances.sum(axis=1)))


def _scales(curvatures: Floats) -> Floats:
    """Steps that change the energy about equally in every angle."""
    return np.asarray(np.clip(np.maximum(curvatures, 1e-12) ** -0.5, *_SCALES))


def _distinct(tangents: sparse.csr_array, order: Integers) -> Integers:
    """Drops each generator that acts on the guess just as an earlier one does."""
    rows = tangents[order]
    gram = (rows @ rows.T).toarray()
    lengths = np.diag(gram)
    repeats = np.tril(gram**2 > _SAME * np.outer(lengths, lengths) + 1e-12, -1).any(axis=1)
    return np.asarray(order[~repeats])


def _novel(tangents: sparse.csr_array, order: Integers) -> Integers:
    """Takes generators in that order, skipping any that would do what the earlier ones already do."""
    order = order[: 5 * _LAYER_LIMIT]
    rows = tangents[order]
    gram = (rows @ rows.T).toarray()
    lengths = np.diag(gram).copy()
    chosen: list[int] = []
    for row in range(len(order)):
        if lengths[row] < 1e-6:
            chosen.append(row)  # the guess cannot tell what it does
        elif gram[row, row] > _MIN_NOVELTY * lengths[row]:
            chosen.append(row)
            gram -= np.outer(gram[row], gram[row]) / gram[row, row]
    return order[chosen[:_LAYER_LIMIT]]
