"""The gates of a whole ansatz. They prepare its state from |0...0>, and are right on no other input."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from operator import or_

import numpy as np

from qvqa.arrays import Floats
from qvqa.circuits.encoding import Encoding, make_encoding
from qvqa.circuits.gates.blocks import block_gates, plain_gates
from qvqa.circuits.gates.reachable import Reachable
from qvqa.circuits.gates.references import reference_gates
from qvqa.circuits.gates.sequence import Gate, append, count_controlled
from qvqa.circuits.gates.strings import block_strings, plain_strings
from qvqa.fermions.ansatz import Ansatz, Rotation

_OPEN_GATES = 60  # so many of the latest gates may still cancel
_MOST_SEARCHED = 100  # blocks; on later ones a search takes five times as long, and saves a tenth


@dataclass(frozen=True, eq=False)
class _Prefix:
    """A circuit up to some block. Ansatzes that begin alike share these, so a longer one costs little."""

    previous: "_Prefix | None"
    closed: list[Gate]  # those that follow the closed gates of `previous`
    open: list[Gate]
    two_qubit_gates: int
    reachable: Reachable
    n_blocks: int = 0


def ansatz_gates(ansatz: Ansatz, encoding: Encoding) -> list[Gate]:
    """Prepares the state, up to the sign of a reference that is one determinant."""
    prefix = _synthesise(ansatz, encoding)
    parts = [prefix.open, prefix.closed]
    while prefix.previous is not None:
        prefix = prefix.previous
        parts.append(prefix.closed)
    return [gate for part in reversed(parts) for gate in part]


def two_qubit_gates(ansatz: Ansatz, encoding: Encoding | None = None) -> int:
    """The CNOTs of its circuit where all qubits are coupled; by default under Jordan-Wigner."""
    return _synthesise(ansatz, encoding or _jordan_wigner(ansatz)).two_qubit_gates


def added_gates(ansatz: Ansatz, generators: Iterable[Sequence[Rotation]]) -> list[int]:
    """The CNOTs that each generator would add after the ansatz, without joining its last rotations."""
    prefix = _synthesise(ansatz, _jordan_wigner(ansatz))
    return [
        reduce(partial(_extend, ansatz.fermionic), _blocks(generator), prefix).two_qubit_gates
        - prefix.two_qubit_gates
        for generator in generators
    ]


def gates_by_angle(ansatz: Ansatz) -> Floats:
    """Each angle's share of the CNOTs that follow the reference. A block's rotations share alike."""
    shares, prefix = np.zeros(ansatz.n_parameters), _start(_jordan_wigner(ansatz), ansatz.reference)
    for block in _blocks(ansatz.rotations):
        before, prefix = prefix.two_qubit_gates, _extend(ansatz.fermionic, prefix, block)
        for rotation in block:
            shares[rotation.parameter] += (prefix.two_qubit_gates - before) / len(block)
    return shares


def _jordan_wigner(ansatz: Ansatz) -> Encoding:
    return make_encoding(ansatz.n_orbitals, "jordan-wigner")


def _synthesise(ansatz: Ansatz, encoding: Encoding) -> _Prefix:
    start = _start(encoding, ansatz.reference)
    return reduce(partial(_extend, ansatz.fermionic), _blocks(ansatz.rotations), start)


def _blocks(rotations: Iterable[Rotation]) -> list[tuple[Rotation, ...]]:
    """Rotations that move the same spin orbitals commute. They join, across any that act elsewhere."""
    blocks: list[tuple[Rotation, ...]] = []
    involved: list[int] = []
    for rotation in rotations:
        own, position = rotation.involved, len(blocks) - 1
        while position >= 0 and not involved[position] & own:
            position -= 1
        if position >= 0 and blocks[position][0].moved == rotation.moved:
            blocks[position] += (rotation,)
            involved[position] |= own
        else:
            blocks.append((rotation,))
            involved.append(own)
    return blocks


@lru_cache(maxsize=256)
def _start(encoding: Encoding, reference: tuple[tuple[int, float], ...]) -> _Prefix:
    gates = reference_gates(encoding, reference)
    reachable = Reachable.of([determinant for determinant, _ in reference], encoding)
    return _Prefix(None, gates[:-_OPEN_GATES], gates[-_OPEN_GATES:], count_controlled(gates), reachable)


@lru_cache(maxsize=4096)
def _extend(fermionic: bool, prefix: _Prefix, block: tuple[Rotation, ...]) -> _Prefix:
    encoding = prefix.reachable.encoding
    reachable, flipped = reduce(Reachable.after, block, prefix.reachable), encoding.encode(block[0].moved)
    if prefix.n_blocks >= _MOST_SEARCHED and len(block) == 1:
        added = plain_gates(flipped, plain_strings(block[0], fermionic, reachable))
        count = prefix.two_qubit_gates + count_controlled(added)
        return _Prefix(prefix, prefix.open, added, count, reachable, prefix.n_blocks + 1)
    table = reachable.table(reduce(or_, (rotation.involved for rotation in block)))
    if not (angles := block_strings(block, fermionic, table, encoding)):
        return prefix
    gates = list(prefix.open)
    for gate in block_gates(flipped, angles, prefix.reachable.fixed_qubits, prefix.open):
        append(gates, gate)
    count = prefix.two_qubit_gates + count_controlled(gates) - count_controlled(prefix.open)
    return _Prefix(prefix, gates[:-_OPEN_GATES], gates[-_OPEN_GATES:], count, reachable, prefix.n_blocks + 1)
