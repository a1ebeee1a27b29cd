"""Layers of excitations, and the first one that a state gets from the classical start."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.pools import Generator, Pool
from qvqa.method.guess import Candidate
from qvqa.method.plan import Plan
from qvqa.method.search import WorkingState

_LAYER_LIMIT = 80  # new angles at a time
_MIN_NOVELTY = 0.2  # the share of a tangent that the layer so far must leave unexplained
_SAME = 0.999  # the squared cosine above which two tangents count as one
_LONGEST_STEP = 0.7  # radians over which a parabola is trusted
_SCALES = (0.5, 4.0)
_UNSCREENED = 0.5  # angles added without screening, for each that a state has
FLATTEST = 0.2  # hartree per squared radian; the least curvature assumed where noise hides it


class Layer(NamedTuple):
    generators: list[Generator]
    scales: Floats
    gain: float = 0.0  # the fall in energy that screening predicts
    hidden: float = 0.0  # the largest fall along one generator that noise would have hidden
    measured: tuple[Floats, Floats] | None = None  # the slopes and curvatures of the state's observable


def first_layer(plan: Plan, candidate: Candidate) -> Layer:
    """The singles and doubles out of the reference's determinants that matter to first order."""
    if plan.inserts:  # every generator must earn its gates in a screening
        return Layer([], np.empty(0))
    system, pool, tolerance = plan.system, plan.pool, plan.method.tolerance
    determinants, coefficients = split_terms(candidate.reference)
    tangents, reached = pool.tangents(determinants, coefficients)
    _, in_reached, in_guess = np.intersect1d(reached, candidate.determinants, return_indices=True)
    amplitudes = abs(tangents[:, in_reached] @ candidate.amplitudes[in_guess]).round(9)
    # By gain per gate, so that of two generators with the same effect the cheaper one is taken.
    order = np.argsort(-(amplitudes**2) / pool.gates, kind="stable")
    chosen = novel(tangents, order[amplitudes[order] > 0.2 * math.sqrt(tolerance)])
    diagonal = operators.diagonal(np.concatenate([determinants, reached]), system)
    gaps = diagonal[len(determinants) :] - diagonal[: len(determinants)] @ coefficients**2
    curvatures = 2 * tangents[chosen].power(2) @ np.maximum(gaps, 0.1)
    return Layer([pool.generators[index] for index in chosen], scales_for(curvatures))


def cheaper_than_screening(pool: Pool, ansatz: Ansatz) -> list[Generator]:
    """A few more generators, singles first, that move the reference where the ansatz cannot.

    First-order theory gives some of them no amplitude (Brillouin's theorem). Each may still gain a few tenths
    of a millihartree, which takes screening more shots to see than it takes the optimizer to carry the angle.
    """
    tangents, _ = pool.tangents(*split_terms(ansatz.reference))
    rows = present_rows(pool, ansatz)
    given, rank = len(rows), np.linalg.matrix_rank(tangents[rows].toarray()) if rows else 0
    acting = np.flatnonzero(abs(tangents).sum(axis=1) > 1e-9).tolist()
    for row in sorted(acting, key=lambda row: len(pool.generators[row][0].source)):
        added = len(rows) - given
        if added >= _UNSCREENED * given:
            break
        if np.linalg.matrix_rank(tangents[[*rows, row]].toarray(), tol=0.1) > rank + added:
            rows.append(row)
    return [pool.generators[row] for row in rows[given:]]


def present_rows(pool: Pool, ansatz: Ansatz) -> list[int]:
    """The pool's generators that the ansatz has already."""
    present = {rotation._replace(parameter=0) for rotation in ansatz.rotations}
    return [row for row, generator in enumerate(pool.generators) if present.issuperset(generator)]


def free_directions(pool: Pool, candidate: Candidate) -> int:
    """How many independent ways there are to change the state; an upper bound where they are many."""
    tangents, _ = pool.tangents(candidate.determinants, candidate.amplitudes)
    if min(tangents.shape) > 5 * _LAYER_LIMIT:
        return int(min(tangents.shape))
    return int(np.linalg.matrix_rank(tangents.toarray(), tol=1e-6)) if tangents.nnz else 0


def missing_angles(plan: Plan, state: WorkingState) -> int:
    return free_directions(plan.pool, state.guess) - state.ansatz.n_parameters


def scales_for(curvatures: Floats) -> Floats:
    """Steps that change the energy about equally in every angle."""
    return np.asarray(np.clip(np.maximum(curvatures, 1e-12) ** -0.5, *_SCALES))


def distinct(tangents: sparse.csr_array, order: Integers) -> Integers:
    """Drops each generator that acts on the guess just as an earlier one does."""
    rows = tangents[order]
    gram = (rows @ rows.T).toarray()
    lengths = np.diag(gram)
    repeats = np.tril(gram**2 > _SAME * np.outer(lengths, lengths) + 1e-12, -1).any(axis=1)
    return np.asarray(order[~repeats])


def novel(tangents: sparse.csr_array, order: Integers, room: int = _LAYER_LIMIT) -> Integers:
    """Takes generators in that order, skipping any that would do what the earlier ones already do.

    This is a Cholesky factorisation of the tangents' overlaps that leaves out the small pivots.
    """
    rows = tangents[order := order[: 5 * room]]
    gram = (rows @ rows.T).toarray()
    unexplained, factor = np.diag(gram).copy(), np.zeros((min(room, len(order)), len(order)))
    chosen: list[int] = []
    for row in range(len(order)):
        if len(chosen) == room:
            break
        if gram[row, row] < 1e-6:
            chosen.append(row)  # these terms cannot tell what it does
        elif unexplained[row] > _MIN_NOVELTY * gram[row, row]:
            earlier = factor[: len(chosen)]
            factor[len(chosen)] = (gram[row] - earlier[:, row] @ earlier) / np.sqrt(unexplained[row])
            unexplained -= factor[len(chosen)] ** 2
            chosen.append(row)
    return order[chosen]


def parabola_depths(slopes: Floats, curvatures: Floats) -> Floats:
    """How far each parabola falls within the longest step. At a saddle that needs no slope."""
    steps = np.where(
        curvatures > 0, np.minimum(slopes / np.maximum(curvatures, 1e-12), _LONGEST_STEP), _LONGEST_STEP
    )
    return np.asarray(slopes * steps - 0.5 * curvatures * steps**2)
