"""Cholesky factorisation within a sparse matrix's envelope: linear time for chains, bands and arrows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from upoqa.kernel import kernel
from upoqa.problem import offsets
from upoqa.request import Floats, Ints


class Envelope(NamedTuple):
    """A lower triangle in one array: entry (i, j), for first[i] <= j <= i, is at rows[i] + j."""

    rank: Ints  # each variable's row
    first: Ints
    rows: Ints
    size: int
    work: float  # a bound on the multiplications in one factorisation


def find_envelope(pattern: Any) -> Envelope:
    """Order the variables of a symmetric CSR pattern so that its envelope is small."""
    n, degrees = pattern.shape[0], np.diff(pattern.indptr)
    hubs = degrees > 10 * max(np.median(degrees), 1)  # they would hide the band, so they come last
    others = np.flatnonzero(~hubs)
    banded = others[reverse_cuthill_mckee(pattern[others][:, others], symmetric_mode=True)]
    rank = np.argsort(np.concatenate((banded, np.flatnonzero(hubs))))
    first = np.arange(n)
    np.minimum.at(first, np.repeat(rank, degrees), rank[pattern.indices])
    widths = np.arange(n) - first + 1
    ends = offsets(widths)
    work = np.minimum(ends[1:] - ends[first], widths**2 / 2).sum()
    return Envelope(rank, first, ends[:-1] - first, int(ends[-1]), float(work))


@kernel
def factorise(envelope: Envelope, matrix: Floats) -> bool:
    """Overwrite `matrix` with its Cholesky factor, the diagonal inverted. False unless positive definite."""
    first, rows = envelope.first, envelope.rows
    for i in range(first.size):
        for j in range(first[i], i + 1):
            start = max(first[i], first[j])
            left, right = np.uint64(rows[i] + start), np.uint64(rows[j] + start)
            total = 0.0
            for k in range(np.uint64(j - start)):  # unsigned indices need no check for wrapping round
                total += matrix[left + k] * matrix[right + k]
            entry = matrix[rows[i] + j]
            if j < i:
                matrix[rows[i] + j] = (entry - total) * matrix[rows[j] + j]
            elif entry - total > 1e-14 * abs(entry):
                matrix[rows[i] + i] = 1 / np.sqrt(entry - total)
            else:
                return False
    return True


@kernel
def solve(envelope: Envelope, factor: Floats, right: Floats) -> Floats:
    """Solve with a factor from `factorise`. Both vectors are in the variables' own order."""
    first, rows, n = envelope.first, envelope.rows, right.size
    y, solution = np.empty(n), np.empty(n)
    for j in range(n):
        y[envelope.rank[j]] = right[j]
    for i in range(n):
        total = y[i]
        for j in range(first[i], i):
            total -= factor[rows[i] + j] * y[j]
        y[i] = total * factor[rows[i] + i]
    for i in range(n - 1, -1, -1):
        y[i] *= factor[rows[i] + i]
        for j in range(first[i], i):
            y[j] -= factor[rows[i] + j] * y[i]
    for j in range(n):
        solution[j] = y[envelope.rank[j]]
    return solution
