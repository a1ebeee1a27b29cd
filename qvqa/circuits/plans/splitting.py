"""A plan of polynomial cost: each Pauli string's weight is split among the bases that see it.

With weights w_b, covariances C_b and shares m_b, the variance is sum_b w_b' C_b w_b / m_b. For given shares
its minimum is at w_b = m_b C_b^-1 y, where the multipliers y make the weights add up to the observable's.
They need only do so up to `shifts`, operators that vanish on every state that can be asked about.
"""

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from qvqa.arrays import Floats, Integers
from qvqa.circuits.guide import SparseState, pauli_images
from qvqa.circuits.operators import bit_masks
from qvqa.circuits.plans.plan import Plan, Strings, covering_bases, shares_for
from qvqa.fermions.determinants import parities

_DOUBT = 0.05  # the weight of the fully mixed state's covariances beside the guide's
_MOST_SHARED = 96  # strings that a basis takes on besides its own; the work grows with their square
_ROUNDS = 12
_SOLVER_STEPS = 25


def split_plan(
    operator: SparsePauliOp, guide: SparseState | None = None, shifts: Sequence[SparsePauliOp] = ()
) -> Plan:
    """Without a guide, for any state. With one, for real operators, and states on which the shifts vanish."""
    own = Strings.of(operator)
    constant, bases = float(own.weights[own.x | own.z == 0].sum()), covering_bases(own, operator.num_qubits)
    if not len(bases):
        return Plan(constant, bases, [], np.zeros(0))
    strings, free = _with_shifts(own, [Strings.of(shift) for shift in shifts], bases)
    served = _served(strings, bases)
    covariances = [_covariance(strings.x[terms], strings.z[terms], guide) for terms in served]
    weights, deviations = _least_variance(strings.weights, free, served, covariances)
    if guide is not None:
        # The shift that was chosen vanishes on a determinant of the guide, which fixes its constant.
        added = np.bincount(np.concatenate(served), np.concatenate(weights)) - strings.weights
        constant -= float(added @ ((strings.x == 0) * parities(strings.z & guide.states[0])))
    parts = [((strings.x | strings.z)[terms], part) for terms, part in zip(served, weights, strict=True)]
    return Plan(constant, bases, parts, deviations)


def _seen(strings: Strings, basis: Integers) -> Integers:
    """The positions of the strings that are diagonal in this basis."""
    x, z = bit_masks(basis != 0), bit_masks(basis != 1)
    return np.flatnonzero((strings.x ^ x | strings.z ^ z) & (strings.x | strings.z) == 0)


def _with_shifts(own: Strings, shifts: list[Strings], bases: Integers) -> tuple[Strings, Floats]:
    """All strings that the bases see, and orthonormal columns for the shifts that need no others."""
    x, z, weights = (np.concatenate(field) for field in zip(own, *shifts, strict=True))
    owners = np.repeat(np.arange(1 + len(shifts)), [len(each.x) for each in (own, *shifts)])
    distinct, rows = np.unique([x, z], axis=1, return_inverse=True)
    table = sparse.coo_array((weights, (rows, owners)), (distinct.shape[1], 1 + len(shifts))).toarray()
    strings, seen = Strings(distinct[0], distinct[1], table[:, 0]), np.zeros(len(table), dtype=bool)
    for basis in bases:
        seen[_seen(strings, basis)] = True
    usable = table[:, 1:][:, ~table[~seen, 1:].any(axis=0)]
    kept = seen & distinct.any(axis=0)
    free = linalg.orth(usable[kept], rcond=1e-8) if usable.size else usable[kept]
    return Strings(strings.x[kept], strings.z[kept], strings.weights[kept]), free


def _served(strings: Strings, bases: Integers) -> list[Integers]:
    """For each basis, the strings that no earlier one sees, and the heaviest of the others that it sees."""
    served, taken = [], np.zeros(len(strings.x), dtype=bool)
    for basis in bases:
        seen = _seen(strings, basis)
        seen = seen[np.argsort(-abs(strings.weights[seen]).round(9), kind="stable")]
        served.append(seen[~taken[seen] | (np.arange(len(seen)) < _MOST_SHARED) | (not basis.any())])
        taken[seen] = True
    return served


def _covariance(x: Integers, z: Integers, guide: SparseState | None) -> Floats:
    if guide is None:
        return np.eye(len(x))
    states, amplitudes = pauli_images(np.append(0, x), np.append(0, z), guide)
    reached, columns = np.unique(states, return_inverse=True)
    images = np.zeros((len(states), len(reached)))
    np.put_along_axis(images, columns.reshape(states.shape), amplitudes, axis=1)
    means = images[1:] @ images[0]
    covariance = images[1:] @ images[1:].T - np.outer(means, means)
    return np.asarray((1 - _DOUBT) * covariance + _DOUBT * np.eye(len(x)))


def _least_variance(
    wanted: Floats, free: Floats, served: list[Integers], covariances: list[Floats]
) -> tuple[list[Floats], Floats]:
    """Each basis's weights and standard deviation. The weights and the shares are improved in turn."""
    terms, sizes = np.concatenate(served), [len(each) for each in served]
    owners = np.repeat(np.arange(len(served)), sizes)
    covariance = sparse.block_diag(covariances, format="csr")
    precision = sparse.block_diag([np.linalg.inv(block) for block in covariances], format="csr")
    shares, multipliers = np.full(len(served), 1 / len(served)), np.zeros(len(wanted))

    def fixed(vector: Floats) -> Floats:
        """The part that no shift can change."""
        return vector - free @ (vector @ free)

    def totals(values: Floats) -> Floats:
        """For each string, over the bases that serve it."""
        return np.asarray(np.bincount(terms, values), dtype=np.float64)

    def split(multipliers: Floats) -> Floats:
        return np.asarray(shares[owners] * (precision @ multipliers[terms]))

    def rough_inverse(vector: Floats) -> Floats:
        return fixed(vector / totals(shares[owners] * diagonal))

    diagonal, shape = precision.diagonal(), (len(wanted), len(wanted))
    system = LinearOperator(shape, lambda y: fixed(totals(split(y))), dtype=float)
    preconditioner = LinearOperator(shape, rough_inverse, dtype=float)
    for _ in range(_ROUNDS):
        multipliers = cg(
            system, fixed(wanted), multipliers, atol=1e-10, maxiter=_SOLVER_STEPS, M=preconditioner
        )[0]
        weights = split(multipliers)
        # However roughly that was solved, handing out what is missing leaves no bias.
        missing = fixed(wanted - totals(weights))
        weights += shares[owners] * (missing / totals(shares[owners]))[terms]
        deviations = np.sqrt(np.bincount(owners, weights * (covariance @ weights)))
        shares = shares_for(deviations)
    return np.split(weights, np.cumsum(sizes)[:-1]), deviations
