"""References and excitations as lists of X, CX and RY gates."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qvqa.circuits.encoding import Encoding, parity
from qvqa.fermions.determinants import excite, mask, occupied

_MERGES_TRIED = 6  # of the nearest pairs of basis states


class Gate(NamedTuple):
    """RY if it has an angle, CX if it has a control, and otherwise X."""

    target: int
    control: int | None = None
    angle: float | None = None

    def inverse(self) -> "Gate":
        return self._replace(angle=-self.angle) if self.angle else self


@lru_cache(maxsize=4096)
def excitation_gates(encoding: Encoding, source: tuple[int, ...], target: tuple[int, ...]) -> list[Gate]:
    """exp(T - T^dagger); another amplitude scales the angles.

    The Pauli strings of T - T^dagger all flip the same qubits, so they share the CX gates that gather
    those flips on one of them. A double excitation then takes 14 CX gates instead of 48.
    """
    strings = _signed_strings(encoding, source, target)
    if not strings:
        return []
    flipped = encoding.encode(mask(source) ^ mask(target))
    options = []
    for pivot in occupied(flipped):
        angles = {string & ~(1 << pivot): 2 * weight for string, weight in strings.items()}
        gather = _fan_out(pivot, flipped)
        options.append([*gather, *_signed_turns(pivot, angles), *reversed(gather)])
    return min(options, key=len)


@lru_cache(maxsize=256)
def reference_gates(encoding: Encoding, reference: tuple[tuple[int, float], ...]) -> list[Gate]:
    """Prepares the reference from |0...0>, up to the sign of a lone determinant.

    Two basis states at a time are merged until one is left, and that circuit is run backwards, after
    Gleinig and Hoefler. Its length grows with the determinants and the qubits, not with 2^qubits.
    """
    state = {encoding.encode(determinant): coefficient for determinant, coefficient in reference}
    undoing: list[Gate] = []
    while len(state) > 1:
        pairs = sorted(combinations(state, 2), key=lambda pair: (pair[0] ^ pair[1]).bit_count())
        merges = (
            _merge(state, first, second, pivot)
            for first, second in pairs[:_MERGES_TRIED]
            for pivot in occupied(first ^ second)
        )
        gates, state = min(merges, key=lambda merge: len(merge[0]))
        undoing += gates
    return [*map(Gate, occupied(next(iter(state)))), *(gate.inverse() for gate in reversed(undoing))]


def _signed_strings(encoding: Encoding, source: tuple[int, ...], target: tuple[int, ...]) -> dict[int, float]:
    """T - T^dagger = (X on the moved spin orbitals) * sum of weight * (Z on a string of qubits)."""
    emptied, moved, involved = mask(source), mask(source) ^ mask(target), mask(source) | mask(target)
    crossed = 0
    for bit in source + target:
        crossed ^= (1 << bit) - 1
    scale = float(excite(np.array([emptied]), source, target)[2][0]) / 2 ** (involved.bit_count() - 1)
    weights: dict[int, float] = defaultdict(float)
    for subset in _subsets(involved):
        if parity(subset & moved):
            string, sign = encoding.z_string(subset | crossed & ~involved)
            weights[string] += scale * sign * (-1) ** parity(subset & emptied)
    return {string: weight for string, weight in weights.items() if weight}


def _merge(
    state: dict[int, float], first: int, second: int, pivot: int
) -> tuple[list[Gate], dict[int, float]]:
    """Gates that move the weight of two basis states into one, and the state after them."""
    bit = 1 << pivot
    difference = first ^ second
    low = second if first & bit else first
    moved = {basis ^ difference ^ bit if basis & bit else basis: value for basis, value in state.items()}
    zero, one = moved.pop(low), moved.pop(low | bit)
    controls = _telling_qubits([(basis ^ low) & ~bit for basis in moved])
    angle = -2 * math.atan2(one, zero) / 2 ** controls.bit_count()
    angles = {subset: angle * (-1) ** parity(subset & low) for subset in _subsets(controls)}
    moved[low] = math.hypot(zero, one)
    return _fan_out(pivot, difference) + _signed_turns(pivot, angles), moved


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


def _signed_turns(target: int, angles: dict[int, float]) -> list[Gate]:
    """RY by each angle, reversed where its qubits have odd parity. A CX on the target does that."""
    gates: list[Gate] = []
    waiting, active = set(angles), 0
    while waiting:
        # Ties go to the lowest qubits, which makes the order a Gray code where there is one.
        _, change = min(((string ^ active).bit_count(), string ^ active) for string in waiting)
        waiting.remove(active := active ^ change)
        gates += [
            *(Gate(target, control) for control in occupied(change)),
            Gate(target, angle=angles[active]),
        ]
    return gates + [Gate(target, control) for control in occupied(active)]


def _fan_out(pivot: int, qubits: int) -> list[Gate]:
    return [Gate(qubit, pivot) for qubit in occupied(qubits) if qubit != pivot]


def _subsets(bits: int) -> Iterator[int]:
    subset = bits
    while subset:
        yield subset
        subset = subset - 1 & bits
    yield 0
