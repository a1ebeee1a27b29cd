"""Gates that prepare a few determinants from |0...0>.

Two basis states at a time are merged until one is left, and that circuit is run backwards, after Gleinig and
Hoefler. Its length grows with the determinants and the qubits, not with 2^qubits.
"""

import math
from collections.abc import Iterator
from itertools import combinations

from qvqa.circuits.encoding import Encoding, parity
from qvqa.circuits.gates.blocks import fan_out, multiplexed_turns, short_walk
from qvqa.circuits.gates.sequence import Angle, Gate, append, count_controlled
from qvqa.fermions.determinants import occupied

_MERGES_TRIED = 6  # of the nearest pairs of basis states


def reference_gates(encoding: Encoding, reference: tuple[tuple[int, float], ...]) -> list[Gate]:
    """Prepares the reference, up to the sign of a lone determinant."""
    state = {encoding.encode(determinant): coefficient for determinant, coefficient in reference}
    gates: list[Gate] = []
    while len(state) > 1:
        pairs = sorted(combinations(state, 2), key=lambda pair: (pair[0] ^ pair[1]).bit_count())
        merges = (
            _merge(state, first, second, pivot)
            for first, second in pairs[:_MERGES_TRIED]
            for pivot in occupied(first ^ second)
        )
        split, state = min(merges, key=lambda merge: count_controlled(merge[0]))
        gates = split + gates
    return [*(Gate("x", qubit) for qubit in occupied(next(iter(state)))), *gates]


def _merge(
    state: dict[int, float], first: int, second: int, pivot: int
) -> tuple[list[Gate], dict[int, float]]:
    """The gates that split one basis state into these two, and the state before them."""
    bit = 1 << pivot
    difference = first ^ second
    low = second if first & bit else first
    moved = {basis ^ difference ^ bit if basis & bit else basis: value for basis, value in state.items()}
    zero, one = moved.pop(low), moved.pop(low | bit)
    controls = _telling_qubits([(basis ^ low) & ~bit for basis in moved])
    angle = 2 * math.atan2(one, zero) / 2 ** controls.bit_count()
    angles: dict[int, Angle] = {s: ((None, angle * (-1) ** parity(s & low)),) for s in _subsets(controls)}
    moved[low] = math.hypot(zero, one)
    turns = short_walk(angles, difference)
    if any(basis & bit for basis in moved):
        middle = multiplexed_turns(pivot, turns)
    else:  # a CZ does nothing while the pivot is still 0
        middle = multiplexed_turns(pivot, turns[::-1])[turns[-1][0].bit_count() :]
    gates: list[Gate] = []
    for gate in middle + fan_out(pivot, difference):
        append(gates, gate)
    return gates, moved


def _telling_qubits(differences: list[int]) -> int:
    """A few qubits that include one of each of these sets."""
    chosen = 0
    while differences:
        qubits = range(max(differences).bit_length())
        best = max(
            qubits, key=[sum(bits >> qubit & 1 for bits in differences) for qubit in qubits].__getitem__
        )
        chosen |= 1 << best
        differences = [bits for bits in differences if not bits & chosen]
    return chosen


def _subsets(bits: int) -> Iterator[int]:
    subset = bits
    while subset:
        yield subset
        subset = subset - 1 & bits
    yield 0
