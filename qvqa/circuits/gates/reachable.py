"""The determinants that a circuit can have reached so far, whatever its angles.

They are listed while they are few. After that only the parities that they share are kept, so the cost is
polynomial. No amplitude is ever computed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qvqa.arrays import Integers
from qvqa.circuits.encoding import Encoding, parity
from qvqa.fermions.ansatz import Rotation
from qvqa.fermions.determinants import mask, occupied

MOST_LISTED = 1024


class Table:
    """Determinants as columns of bits, so that a set of them is one integer with a bit for each."""

    def __init__(self, determinants: Integers, encoding: Encoding) -> None:
        bits = determinants >> np.arange(len(encoding.readers))[:, None] & 1
        rows = np.packbits(bits.astype(np.uint8), axis=1, bitorder="little")
        self.everything = (1 << len(determinants)) - 1
        self.spin_orbitals = [int.from_bytes(row.tobytes(), "little") for row in rows]
        self.qubits = [_sum(self.spin_orbitals, held) for held in encoding.qubits]

    def odd_in_spin_orbitals(self, spin_orbitals: int) -> int:
        return _sum(self.spin_orbitals, spin_orbitals)

    def odd_in_qubits(self, qubits: int) -> int:
        return _sum(self.qubits, qubits)

    def matching(self, filled: int, empty: int) -> int:
        found = self.everything
        for bit in occupied(filled | empty):
            found &= self.spin_orbitals[bit] if filled >> bit & 1 else ~self.spin_orbitals[bit]
        return found


@dataclass(frozen=True, eq=False)
class Reachable:
    """Each determinant is `origin` with some of the `changes` applied, and is among those `listed`."""

    encoding: Encoding
    origin: int
    changes: tuple[int, ...]  # sets of spin orbitals that flip together; independent modulo 2
    listed: Integers | None

    @classmethod
    def of(cls, determinants: Sequence[int], encoding: Encoding) -> "Reachable":
        origin = determinants[0]
        changes = _independent((), (determinant ^ origin for determinant in determinants))
        return cls(encoding, origin, changes, np.unique(determinants))

    def after(self, rotation: Rotation) -> "Reachable":
        source, target = mask(rotation.source), mask(rotation.target)
        if self.listed is None and _independent(self.changes, [source ^ target]) == self.changes:
            return self
        determinants = self._witnesses(source | target) if self.listed is None else self.listed
        filled = determinants & (source | target)
        images = determinants[(filled == source) | (filled == target)] ^ source ^ target
        changes = _independent(self.changes, [source ^ target] if len(images) else [])
        if self.listed is None:
            return Reachable(self.encoding, self.origin, changes, None)
        listed = np.union1d(self.listed, images)
        if len(listed) == len(self.listed):
            return self
        return Reachable(self.encoding, self.origin, changes, listed if len(listed) <= MOST_LISTED else None)

    def table(self, involved: int) -> Table:
        """Enough determinants to decide which parities control a rotation on these spin orbitals."""
        return Table(self._witnesses(involved), self.encoding) if self.listed is None else self._listed_table

    @cached_property
    def fixed_qubits(self) -> dict[int, int]:
        """The value of each qubit that is the same in all of them."""
        return {
            qubit: parity(held & self.origin)
            for qubit, held in enumerate(self.encoding.qubits)
            if not any(parity(held & change) for change in self.changes)
        }

    @cached_property
    def constant_strings(self) -> list[tuple[int, int]]:
        """A basis of the sets of qubits whose parity is the same in all of them, each with that parity."""
        strings = [1 << qubit for qubit in range(self.encoding.n_qubits)]
        for flipped in map(self.encoding.encode, self.changes):
            if pivot := next((string for string in strings if parity(string & flipped)), 0):
                strings = [s ^ pivot if parity(s & flipped) else s for s in strings if s != pivot]
        return [(string, parity(string & self.encoding.encode(self.origin))) for string in strings]

    @cached_property
    def _listed_table(self) -> Table:
        assert self.listed is not None
        return Table(self.listed, self.encoding)

    def _witnesses(self, involved: int) -> Integers:
        """For each filling of these spin orbitals, determinants whose affine span holds all that have it."""
        inside, outside = [self.origin], list(self.changes)
        for bit in occupied(involved):
            if pivot := next((change for change in outside if change >> bit & 1), 0):
                outside = [c ^ pivot if c >> bit & 1 else c for c in outside if c != pivot]
                inside += [determinant ^ pivot for determinant in inside]
        return np.ravel(np.array(inside)[:, None] ^ np.array([0, *outside]))


def _independent(basis: tuple[int, ...], further: Iterable[int]) -> tuple[int, ...]:
    for change in further:
        for known in basis:
            change = min(change, change ^ known)
        if change:
            basis = (*basis, change)
    return basis


def _sum(columns: list[int], chosen: int) -> int:
    total = 0
    while chosen:
        total ^= columns[(chosen & -chosen).bit_length() - 1]
        chosen &= chosen - 1
    return total
