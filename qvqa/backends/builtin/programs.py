"""Turns an ansatz's rotations into arrays. Each excitation pairs up determinants.

The pairs are the product of a move among spin-down strings and a move among spin-up strings. Only the moves
are stored, so a rotation takes the square root of the memory that its list of pairs would.
"""

from collections.abc import Sequence
from itertools import compress, count
from operator import is_not
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.space import Space
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Rotation

Indices = NDArray[np.uint32]  # unsigned, which spares the kernels a test for a negative index


class Program(NamedTuple):
    """Rotations as arrays."""

    moves: Integers  # (rotations, 2): spin down, spin up
    parameters: Integers
    factors: Floats  # with the excitation's own sign

    def angles(self, parameters: Floats) -> Floats:
        return self.factors * parameters[self.parameters]


class Moves(NamedTuple):
    """Move m takes pairs[k, 0] to signs[k] * pairs[k, 1], for k from bounds[m, group] to the next bound.

    A spin-down string is named by the start of its row, and a spin-up string by its column.
    """

    bounds: Indices
    pairs: Indices
    signs: Floats


class Compiler:
    """Lists the moves of one space as its circuits come to need them."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._numbers: dict[tuple[bool, int, int, int], int] = {}
        self._table = Moves(
            np.empty((0, space.n_groups + 1), np.uint32), np.empty((0, 2), np.uint32), np.empty(0)
        )
        self._unlisted: list[Moves] = []
        self._n_pairs = 0
        self._rows: dict[tuple[tuple[int, ...], tuple[int, ...], bool], tuple[int, int, int] | None] = {}
        self._compiled: tuple[Sequence[Rotation], bool, Program] | None = None

    @property
    def moves(self) -> Moves:
        if self._unlisted:
            self._table = Moves(*map(np.concatenate, zip(self._table, *self._unlisted, strict=True)))
            self._unlisted = []
        return self._table

    def compile(self, rotations: Sequence[Rotation], fermionic: bool) -> Program | None:
        """None if a rotation leaves the space. A start that it shares with the last program is reused."""
        shared, earlier = 0, None
        if self._compiled is not None and self._compiled[1] == fermionic:
            last, _, earlier = self._compiled
            shared = next(compress(count(), map(is_not, last, rotations)), min(len(last), len(rotations)))
        rest = rotations[shared:]
        rows = [self._row(rotation.source, rotation.target, fermionic) for rotation in rest]
        if None in rows:
            return None
        table = np.array(rows, dtype=np.int64).reshape(-1, 3)
        parameters = np.array([rotation.parameter for rotation in rest], dtype=np.int64)
        factors: Floats = np.multiply([rotation.factor for rotation in rest], table[:, 2], dtype=np.float64)
        program = Program(table[:, :2].copy(), parameters, factors)
        if earlier is not None:
            program = Program._make(
                np.concatenate([a[:shared], b]) for a, b in zip(earlier, program, strict=True)
            )
        self._compiled = rotations, fermionic, program
        return program

    def _row(
        self, source: tuple[int, ...], target: tuple[int, ...], fermionic: bool
    ) -> tuple[int, int, int] | None:
        """An excitation's two moves and its sign."""
        key, space = (source, target, fermionic), self._space
        if key not in self._rows:
            n = space.system.n_orbitals
            string, sign = operators.parity_string(source, target) if fermionic else (0, 1)
            masks = operators.mask(source), operators.mask(target), string
            leaves = space.n_groups > 1 and operators.irrep_of(source + target, space.system)
            self._rows[key] = (
                None
                if leaves
                else (
                    self._move(True, *(bits >> n for bits in masks)),
                    self._move(False, *(bits & (1 << n) - 1 for bits in masks)),
                    sign,
                )
            )
        return self._rows[key]

    def _move(self, is_down: bool, emptied: int, filled: int, string: int) -> int:
        key, space = (is_down, emptied, filled, string), self._space
        if key not in self._numbers:
            strings, names = (space.down, space.row_starts) if is_down else (space.up, space.up.ranks)
            moved = np.flatnonzero(strings.bits & (emptied | filled) == emptied)
            bits = strings.bits[moved]
            bounds = self._n_pairs + np.searchsorted(moved, strings.bounds)
            pairs = np.column_stack([names[moved], names[strings.find(bits ^ emptied ^ filled)]])
            signs = operators.parities(bits & string)
            self._unlisted.append(Moves(bounds[None].astype(np.uint32), pairs.astype(np.uint32), signs))
            self._n_pairs += len(moved)
            self._numbers[key] = len(self._numbers)
        return self._numbers[key]
