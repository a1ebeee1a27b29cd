"""The description of a variational state that every backend reads.

With n orbitals, spin orbital p is orbital p with spin up and n + p is the same orbital with spin down, as in
Qiskit Nature. A determinant is an integer whose bit k says that spin orbital k is occupied. Its phase is that
of creation operators in ascending order from left to right, which makes it the Jordan-Wigner basis state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers


class Rotation(NamedTuple):
    """exp(factor * theta[parameter] * (T - T^dagger)) for one single or double excitation T.

    T = a+_a a_i for `source` (i,) and `target` (a,), and a+_a a+_b a_j a_i for (i, j) and (a, b).
    T keeps the number of electrons of each spin. No spin orbital appears twice, except that b may be j: that
    makes T a single excitation which acts only where j is occupied.
    """

    source: tuple[int, ...]
    target: tuple[int, ...]
    parameter: int
    factor: float = 1.0

    @property
    def moved(self) -> int:
        """The spin orbitals whose occupation it changes, as a bit mask."""
        bits = 0
        for bit in self.source + self.target:
            bits ^= 1 << bit
        return bits

    @property
    def involved(self) -> int:
        """Those, and its spectator."""
        return self.moved | 1 << self.source[-1]


@dataclass(frozen=True)
class Ansatz:
    """A normalised real combination of a few determinants, then rotations, the first one acting first.

    Unless `fermionic`, each T is a qubit excitation: it moves the same electrons, with the sign +1.
    """

    n_orbitals: int
    reference: tuple[tuple[int, float], ...]  # (determinant, coefficient)
    rotations: tuple[Rotation, ...] = ()
    fermionic: bool = True

    @cached_property
    def n_parameters(self) -> int:
        return 1 + max(map(itemgetter(2), self.rotations), default=-1)

    def fourier_series(self) -> list[tuple[float, int]]:
        factors: list[list[float]] = [[] for _ in range(self.n_parameters)]
        previous = None
        for rotation in self.rotations:
            if previous is not None and _are_coupled(previous, rotation):
                previous = None
            else:
                factors[rotation.parameter].append(abs(rotation.factor))
                previous = rotation
        return [(min(own), round(2 * sum(own) / min(own))) for own in factors]

    def keeping(self, kept: Sequence[int]) -> "Ansatz":
        """The ansatz with only these angles, numbered in this order."""
        numbers = {old: new for new, old in enumerate(kept)}
        rotations = (
            r._replace(parameter=numbers[r.parameter]) for r in self.rotations if r.parameter in numbers
        )
        return replace(self, rotations=tuple(rotations))

    @cached_property
    def _hash(self) -> int:
        return hash((self.n_orbitals, self.reference, self.rotations, self.fermionic))

    def __hash__(self) -> int:
        # Backends look an ansatz up at every evaluation, and a tuple's hash is not cached.
        return self._hash


def _are_coupled(first: Rotation, second: Rotation) -> bool:
    """Whether they are a coupled exchange: its two doubles never move the same determinant."""
    return (
        (first.parameter, abs(first.factor), first.moved)
        == (second.parameter, abs(second.factor), second.moved)
        and first.moved.bit_count() == 4
        and set(first.source) not in (set(second.source), set(second.target))
    )


def split_terms(terms: tuple[tuple[int, float], ...]) -> tuple[Integers, Floats]:
    """A reference's determinants and coefficients."""
    determinants, coefficients = zip(*terms, strict=True)
    return np.array(determinants, dtype=np.int64), np.array(coefficients, dtype=np.float64)
