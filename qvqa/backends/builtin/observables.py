"""The energy and the spin, as operators on one space."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats
from qvqa.backends.builtin.hamiltonian import DirectHamiltonian
from qvqa.backends.builtin.space import Space
from qvqa.fermions import determinants as operators
from qvqa.variational.queries import Observable

_MOST_DENSE = 450  # determinants; up to here a stored matrix is quicker, and needs no compiler


class Observables:
    """Applies an `Observable`, less the constant of H."""

    def __init__(self, space: Space) -> None:
        self._space, self._system = space, space.system
        self._matrix = lru_cache(maxsize=16)(self._dense)

    def apply(self, observable: Observable, state: Floats) -> Floats:
        if self._space.size <= _MOST_DENSE:
            return self._matrix(observable).dot(state)
        image = self._spin_term(observable, state)
        if observable.energy_weight:
            image += observable.energy_weight * self._direct(state)
        return image

    def expectation(self, observable: Observable, state: Floats) -> float:
        """With the constant."""
        value = float(state.dot(self.apply(observable, state)))
        return value + observable.energy_weight * self._system.constant

    @cached_property
    def diagonal(self) -> Floats:
        """That of H."""
        return operators.diagonal(self._space.determinants, self._system)

    @cached_property
    def _direct(self) -> DirectHamiltonian:
        return DirectHamiltonian(self._space)

    @cached_property
    def _stored(self) -> Floats:
        determinants = self._space.determinants
        return np.asarray(operators.hamiltonian(determinants, determinants, self._system).toarray())

    @cached_property
    def _ladders(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        raising = operators.spin_raising(self._space.determinants, self._system.n_orbitals)
        return raising, raising.T

    def _dense(self, observable: Observable) -> Floats:
        return observable.energy_weight * self._stored + self._spin_term(observable, np.eye(self._space.size))

    def _spin_term(self, observable: Observable, state: Floats) -> Floats:
        """By S^2 = S_- S_+ + S_z (S_z + 1)."""
        if not observable.spin_weight:
            return np.zeros_like(state)
        (raising, lowering), s_z = self._ladders, (self._system.n_alpha - self._system.n_beta) / 2
        for _ in range(observable.spin_power):
            state = lowering @ (raising @ state) + (s_z * (s_z + 1) - observable.spin_target) * state
        return observable.spin_weight * state
