"""The few Pauli strings that act as a block of rotations does on the reachable determinants.

All rotations of a block flip the same qubits. Each generator T - T^dagger is then

    (X on the flipped qubits) * (Z on a sign string) * product over controls of (1 +- Z on the control) / 2,

where a control is a set of qubits whose parity tells the determinants that T moves from those that it leaves.
A double excitation has three controls and so eight strings. Every control that can go halves them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from qvqa.circuits.encoding import Encoding, parity
from qvqa.circuits.gates.reachable import Reachable, Table
from qvqa.circuits.gates.sequence import Angle
from qvqa.fermions.ansatz import Rotation
from qvqa.fermions.determinants import mask, occupied, parity_string

_CONTROLS_TRIED = 8  # the lightest; pairs of them are searched


class _Action(NamedTuple):
    """The determinants of a table that a generator moves, and those among them that change sign."""

    moved: int
    negated: int


def block_strings(
    block: Sequence[Rotation], fermionic: bool, table: Table, encoding: Encoding
) -> dict[int, Angle]:
    """The angle of RY that goes with each string of Z. The table must include what the block reaches."""
    search = _Search(block, table, encoding)
    tied = defaultdict(list)
    for rotation in block:
        if (action := _action(rotation, fermionic, table)).moved:
            tied[rotation.parameter, abs(rotation.factor)].append(action)
    angles: dict[int, Angle] = defaultdict(tuple)
    for (parameter, factor), actions in tied.items():
        for string, weight in search.strings(actions):
            angles[string] += ((parameter, 2 * factor * weight),)
    return dict(angles)


def plain_strings(rotation: Rotation, fermionic: bool, reachable: Reachable) -> dict[int, Angle]:
    """The same for one rotation with all its controls, in a tenth of the time."""
    encoding, (first, *others) = reachable.encoding, occupied(rotation.involved)
    source, moved = mask(rotation.source), rotation.moved
    if not moved >> first & 1:
        first, others[0] = others[0], first
    crossed, sign = parity_string(rotation.source, rotation.target) if fermionic else (0, 1)
    string, own_sign = encoding.z_string(crossed | 1 << first)
    weight = 2 * rotation.factor * sign * own_sign * (-1) ** (source >> first & 1) / 2 ** len(others)
    for constant, is_odd in reachable.constant_strings:
        if (string ^ constant).bit_count() < string.bit_count():
            string, weight = string ^ constant, -weight if is_odd else weight
    terms = [(string, weight)]
    for bit in others:
        spin_orbitals = 1 << bit | (moved >> bit & 1) << first
        control, own_sign = encoding.z_string(spin_orbitals)
        own_sign *= (-1) ** parity(spin_orbitals & source)
        terms += [(string ^ control, weight * own_sign) for string, weight in terms]
    angles: dict[int, Angle] = defaultdict(tuple)
    for string, weight in terms:
        angles[string] += ((rotation.parameter, weight),)
    return angles


def _action(rotation: Rotation, fermionic: bool, table: Table) -> _Action:
    source, target = mask(rotation.source), mask(rotation.target)
    forward, backward = table.matching(source, target & ~source), table.matching(target, source & ~target)
    string, sign = parity_string(rotation.source, rotation.target) if fermionic else (0, 1)
    odd = table.odd_in_spin_orbitals(string)
    if sign * rotation.factor < 0:
        odd ^= table.everything
    return _Action(forward | backward, forward & odd | backward & ~odd)


class _Parities:
    """Gaussian elimination modulo 2: which sums of some strings take given values on some determinants."""

    def __init__(self, columns: Iterable[tuple[int, int]], where: int) -> None:
        self._where = where
        self._rows: dict[int, tuple[int, int]] = {}
        self.vanishing: list[int] = []  # a basis of the sums that are even on all of them
        for string, column in columns:
            string, column = self._reduce(string, column & where)
            if column:
                self._rows[column.bit_length()] = string, column
            else:
                self.vanishing.append(string)

    def solve(self, odd: int) -> int | None:
        string, rest = self._reduce(0, odd & self._where)
        return None if rest else string

    def _reduce(self, string: int, column: int) -> tuple[int, int]:
        while row := self._rows.get(column.bit_length()):
            string, column = string ^ row[0], column ^ row[1]
        return string, column


class _Search:
    """Here a string has one bit above its qubits, which stands for a minus sign."""

    def __init__(self, block: Sequence[Rotation], table: Table, encoding: Encoding) -> None:
        self._table, self._minus = table, 1 << encoding.n_qubits
        moved = block[0].moved
        self._flipped = encoding.encode(moved)
        spectators = {mask(rotation.source) & mask(rotation.target) for rotation in block} - {0}
        textbook = [*map(mask, combinations(occupied(moved), 2)), *sorted(spectators)]
        self._textbook = [encoding.z_string(spin_orbitals)[0] for spin_orbitals in textbook]
        # Elimination prefers early columns, and the flipped qubits are the cheapest to read.
        order = sorted(range(encoding.n_qubits), key=lambda qubit: not self._flipped >> qubit & 1)
        self._columns = [(self._minus, table.everything), *((1 << q, table.qubits[q]) for q in order)]

    def strings(self, actions: list[_Action]) -> Iterator[tuple[int, float]]:
        """The sum of these generators. A coupled exchange has fewer controls than either of its halves."""
        total = _Action(sum(action.moved for action in actions), sum(action.negated for action in actions))
        disjoint = total.moved.bit_count() == sum(action.moved.bit_count() for action in actions)
        if disjoint and (together := self._expand(total)):
            yield from together
        else:
            for action in actions:
                yield from self._expand(action)

    def _expand(self, action: _Action) -> list[tuple[int, float]]:
        """No strings if it is not of the form above, which one rotation always is."""
        parities = _Parities(self._columns, action.moved)
        sign, controls = parities.solve(action.negated), self._controls(action.moved, parities.vanishing)
        if sign is None or controls is None:
            return []
        strings = [self._lightest(sign, parities.vanishing)]
        for control in controls:
            strings += [string ^ control for string in strings]
        return [(s & ~self._minus, (-1 if s & self._minus else 1) / len(strings)) for s in strings]

    def _controls(self, moved: int, even: list[int]) -> tuple[int, ...] | None:
        """Cheap strings that are even on what is moved, with one of them odd on each other determinant."""
        left = self._table.everything & ~moved
        if not left:
            return ()
        textbook = [s for t in self._textbook for s in (t, t | self._minus) if not self._odd(s) & moved]
        odd = {string: self._odd(string) for string in textbook + even}
        distinct = {odd[string]: string for string in sorted(odd, key=self._weight, reverse=True)}
        lightest = sorted((string for seen, string in distinct.items() if seen), key=self._weight)
        tried = list(dict.fromkeys(lightest[:_CONTROLS_TRIED] + textbook))
        best: tuple[int, ...] | None = None
        for count in range(3):
            for leading in combinations(tried, count):
                if best is None or self._gates((*leading, self._flipped)) < self._gates(best):
                    found = self._completed(leading, left, odd)
                    best = min(filter(None, (best, found)), key=self._gates, default=None)
        return best

    def _completed(self, leading: tuple[int, ...], left: int, odd: dict[int, int]) -> tuple[int, ...] | None:
        """These controls and a last one, which is odd on all that they let through."""
        for string in leading:
            left &= ~odd[string]
        if not left:
            return leading
        parities = _Parities(odd.items(), left)
        last = parities.solve(left)
        return None if last is None else (*leading, self._lightest(last, parities.vanishing))

    def _odd(self, string: int) -> int:
        odd = self._table.odd_in_qubits(string & ~self._minus)
        return odd ^ self._table.everything if string & self._minus else odd

    def _lightest(self, string: int, free: list[int]) -> int:
        while True:
            other = min((string ^ change for change in free), key=self._weight, default=string)
            if self._weight(other) >= self._weight(string):
                return string
            string = other

    def _weight(self, string: int) -> int:
        """The gates that read a string. Gathering the flips leaves its flipped part on one qubit."""
        return (string & ~self._minus & ~self._flipped).bit_count() + bool(string & self._flipped)

    def _gates(self, controls: tuple[int, ...]) -> int:
        """A Gray code reads the lightest control at every other step, and the heaviest twice."""
        weights = sorted(map(self._weight, controls), reverse=True)
        return sum(weight << max(place, 1) for place, weight in enumerate(weights))
