"""The energy and the spin, as operators on one space."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats
from qvqa.backends.builtin.hamiltonian import DirectHamiltonian
from qvqa.backends.builtin.programs import Indices
from qvqa.backends.builtin.rotations import LANES, LEAST_TOGETHER, side_by_side
from qvqa.backends.builtin.space import Space
from qvqa.compiled import kernel
from qvqa.fermions import determinants as operators
from qvqa.variational.queries import Observable

_MOST_DENSE = 450  # determinants; up to here a stored matrix is quicker, and needs no compiler
_MOST_SPARSE = 10_000  # determinants; up to here a stored sparse matrix is quicker for many states at once


class Observables:
    """Applies an `Observable`, less the constant of H."""

    def __init__(self, space: Space) -> None:
        self._space, self._system = space, space.system
        self._matrix = lru_cache(maxsize=16)(self._dense)
        self._triangle = lru_cache(maxsize=4)(self._upper_triangle)

    def apply(self, observable: Observable, state: Floats) -> Floats:
        if self._space.size <= _MOST_DENSE:
            return self._matrix(observable) @ state
        image = self._spin_term(observable, state)
        if observable.energy_weight:
            image += observable.energy_weight * self._direct(state)
        return image

    def expectations(self, observable: Observable, states: Sequence[Floats]) -> list[float]:
        """With the constant."""
        values: list[float] = []
        if _MOST_DENSE < self._space.size <= _MOST_SPARSE:
            for first in range(0, len(states) - LEAST_TOGETHER + 1, LANES):
                lanes = side_by_side(own := states[first : first + LANES])
                values += _quadratic_forms(lanes, *self._triangle(observable))[: len(own)].tolist()
        values += [float(state.dot(self.apply(observable, state))) for state in states[len(values) :]]
        return [value + observable.energy_weight * self._system.constant for value in values]

    @cached_property
    def diagonal(self) -> Floats:
        """That of H."""
        return operators.diagonal(self._space.determinants, self._system)

    @cached_property
    def _direct(self) -> DirectHamiltonian:
        return DirectHamiltonian(self._space)

    @cached_property
    def _stored(self) -> sparse.csr_array:
        return operators.hamiltonian(self._space.determinants, self._space.determinants, self._system)

    @cached_property
    def _ladders(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        raising = operators.spin_raising(self._space.determinants, self._system.n_orbitals)
        return raising, raising.T

    def _dense(self, observable: Observable) -> Floats:
        spin = self._spin_term(observable, np.eye(self._space.size))
        return np.asarray(observable.energy_weight * self._stored.toarray() + spin)

    def _upper_triangle(self, observable: Observable) -> tuple[Floats, Indices, Indices]:
        """With its off-diagonal doubled, it has the whole matrix's quadratic form."""
        spin = self._spin_term(observable, sparse.eye_array(self._space.size, format="csr"))
        matrix = observable.energy_weight * self._stored + spin
        upper = sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, 1))
        return upper.data, upper.indices.astype(np.uint32), upper.indptr.astype(np.uint32)

    def _spin_term(self, observable: Observable, state: Floats) -> Floats:
        """By S^2 = S_- S_+ + S_z (S_z + 1)."""
        if not observable.spin_weight:
            return 0.0 * state
        (raising, lowering), s_z = self._ladders, (self._system.n_alpha - self._system.n_beta) / 2
        for _ in range(observable.spin_power):
            state = lowering @ (raising @ state) + (s_z * (s_z + 1) - observable.spin_target) * state
        return observable.spin_weight * state


@kernel
def _quadratic_forms(lanes: Floats, values: Floats, columns: Indices, starts: Indices) -> Floats:
    """For a state in each column of `lanes`. Four entries a pass spare most of the loads and stores."""
    width = lanes.shape[1]
    totals, products = np.zeros(width), np.empty(width)
    for row in range(len(lanes)):
        products[:] = 0.0
        first, last = np.int64(starts[row]), np.int64(starts[row + 1])
        rest = last - (last - first) % 4
        for k in range(first, rest, 4):
            a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
            p, q, r, s = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
            for lane in range(width):
                products[lane] += (
                    a * lanes[p, lane] + b * lanes[q, lane] + (c * lanes[r, lane] + d * lanes[s, lane])
                )
        for k in range(rest, last):
            a, p = values[k], columns[k]
            for lane in range(width):
                products[lane] += a * lanes[p, lane]
        for lane in range(width):
            totals[lane] += lanes[row, lane] * products[lane]
    return totals
