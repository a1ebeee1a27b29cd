"""H times a state, without storing H: the string-driven direct CI of Knowles, Handy and Olsen.

    H = H_up + H_down + sum_pqrs (pq|rs) E^down_pq E^up_rs

The first two terms are matrices on strings. For the third, each row of the result gathers the rows that one
spin-down move reaches, multiplies them by the integrals, and gathers the columns that a spin-up move reaches.
One thread computes a whole row, in a fixed order, so the number of threads changes no bit.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.programs import Indices
from qvqa.backends.builtin.space import Block, Space, Strings
from qvqa.compiled import kernel
from qvqa.fermions import determinants as operators

_MOST_DENSE = 1500  # strings of a group whose same-spin matrix is quicker dense than sparse
_TASK_ROWS, _TASK_AMPLITUDES = 48, 4000  # the least that one thread takes at a time
_LEAST_THREADED = 20_000  # amplitudes; fewer are done before a thread has started


class _Links(NamedTuple):
    """For each string, a row of the strings that some E_pq connects it with, sorted by the irrep of pq."""

    strings: Integers
    pairs: Integers  # pq with p >= q, numbered in order of irrep
    signs: Floats


class DirectHamiltonian:
    """Call it with amplitudes on the space. The constant is left out."""

    def __init__(self, space: Space) -> None:
        self._space, irreps = space, space.orbital_irreps
        p, q = np.tril_indices(len(irreps))
        order = np.argsort(irreps[p] ^ irreps[q], kind="stable")
        p, q = p[order], q[order]
        self._pair_irreps = irreps[p] ^ irreps[q]
        self._pair_bounds = np.searchsorted(self._pair_irreps, np.arange(space.n_groups + 1))
        self._integrals = np.ascontiguousarray(space.system.two_body[p, q][:, p, q])
        down, up = _links(space.down, p, q), _links(space.up, p, q)
        self._row_links = (
            (down.pairs[:, :, None] < self._pair_bounds).sum(axis=1),
            space.row_starts[down.strings],
            down.pairs,
            down.signs,
        )
        self._column_links = {block.group: self._gathering(up, block.group) for block in space.blocks}
        self._same_spin = {
            block.group: (self._matrix(space.down, block.group), self._matrix(space.up, block.group))
            for block in space.blocks
        }
        self._tasks = [(block, rows) for block in space.blocks for rows in _row_ranges(*block.shape)]

    def __call__(self, state: Floats) -> Floats:
        image = np.empty_like(state)
        if len(state) < _LEAST_THREADED or (threads := thread_count()) == 1:
            for block, rows in self._tasks:
                self._fill(image, state, block, rows)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda task: self._fill(image, state, *task), self._tasks))
        return image

    def _fill(self, image: Floats, state: Floats, block: Block, rows: slice) -> None:
        amplitudes = state[block.amplitudes].reshape(block.shape)
        part = image[block.amplitudes].reshape(block.shape)[rows]
        down, up = self._same_spin[block.group]
        np.add(down[rows] @ amplitudes, amplitudes[rows] @ up, out=part)
        first = self._space.down.bounds[block.group] + rows.start
        _add_opposite_spins(
            part,
            first,
            state,
            self._integrals,
            self._pair_bounds,
            *self._row_links,
            *self._column_links[block.group],
        )

    def _matrix(self, strings: Strings, group: int) -> Floats | sparse.csr_array:
        bits = strings.bits[strings.members(group)]
        matrix = operators.hamiltonian(bits, bits, self._space.system)
        return matrix.toarray() if len(bits) <= _MOST_DENSE else matrix

    def _gathering(self, links: _Links, group: int) -> tuple[Integers, Indices, Floats]:
        """The width of the rows that each irrep of pq reaches, and where each column finds its terms."""
        up = self._space.up
        widths, own = up.sizes[group ^ np.arange(len(up.sizes))], up.members(group)
        starts = np.cumsum(widths[self._pair_irreps]) - widths[self._pair_irreps]
        places = starts[links.pairs[own]] + up.ranks[links.strings[own]]
        return widths, places.astype(np.uint32), links.signs[own]


def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, as for PySCF, and else the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if asked.isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _row_ranges(rows: int, columns: int) -> list[slice]:
    parts = max(min(rows // _TASK_ROWS, rows * columns // _TASK_AMPLITUDES), 1)
    return [slice(rows * part // parts, rows * (part + 1) // parts) for part in range(parts)]


def _links(strings: Strings, p: Integers, q: Integers) -> _Links:
    terms = []
    for pair, (first, second) in enumerate(zip(p.tolist(), q.tolist(), strict=True)):
        for source, target in {(first, second), (second, first)}:
            owners, images, signs = operators.excite(strings.bits, (source,), (target,))
            terms.append((owners, strings.find(images), np.full(len(owners), pair), signs))
    owners, *columns = map(np.concatenate, zip(*terms, strict=True))
    order = np.argsort(owners, kind="stable").reshape(len(strings.bits), -1)
    return _Links(*(column[order] for column in columns))


@kernel
def _add_opposite_spins(
    part: Floats,
    first_row: int,
    state: Floats,
    integrals: Floats,
    pair_bounds: Integers,
    link_bounds: Integers,
    link_starts: Integers,
    link_pairs: Integers,
    link_signs: Floats,
    widths: Integers,
    places: Indices,
    signs: Floats,
) -> None:
    n_links, widest = link_pairs.shape[1], 0
    for width in widths:
        widest = max(widest, width)
    gathered, weights = np.empty(n_links * widest), np.empty(n_links * len(integrals))
    products = np.empty(len(integrals) * widest)
    for row in range(len(part)):
        string, filled = first_row + row, 0
        for irrep in range(len(widths)):
            first_link, first_pair, width = link_bounds[string, irrep], pair_bounds[irrep], widths[irrep]
            links, pairs = link_bounds[string, irrep + 1] - first_link, pair_bounds[irrep + 1] - first_pair
            rows = gathered[: links * width].reshape(links, width)
            factors = weights[: links * pairs].reshape(links, pairs)
            for k in range(links):
                start, sign = link_starts[string, first_link + k], link_signs[string, first_link + k]
                own = link_pairs[string, first_link + k]
                for column in range(width):
                    rows[k, column] = state[np.uint64(start + column)]
                for pair in range(pairs):
                    factors[k, pair] = sign * integrals[own, np.uint64(first_pair + pair)]
            product = products[filled : filled + pairs * width]
            if links and len(product):
                np.dot(factors.T, rows, product.reshape(pairs, width))
            else:
                product[:] = 0.0
            filled += len(product)
        for column in range(len(places)):
            total = 0.0
            for k in range(places.shape[1]):
                total += signs[column, k] * products[places[column, k]]
            part[row, column] += total
