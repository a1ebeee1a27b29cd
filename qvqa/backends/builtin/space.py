"""The determinants that a state can reach, laid out as products of a spin-down and a spin-up string."""

from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.fermions import determinants as operators
from qvqa.fermions.system import System


class Strings:
    """The strings of one spin, sorted into groups."""

    def __init__(self, ascending: Integers, groups: Integers, n_groups: int) -> None:
        self._ascending = ascending
        self.order = np.argsort(groups, kind="stable")  # of each string here, its place in `ascending`
        self.bits, self.groups = ascending[self.order], groups[self.order]
        self.bounds = np.searchsorted(self.groups, np.arange(n_groups + 1))
        self.sizes = np.diff(self.bounds)
        self.ranks = np.arange(len(groups)) - self.bounds[self.groups]  # within its group
        self._places = np.argsort(self.order)

    def find(self, bits: Integers) -> Integers:
        return self._places[np.searchsorted(self._ascending, bits)]

    def members(self, group: int) -> slice:
        return slice(self.bounds[group], self.bounds[group + 1])


class Block(NamedTuple):
    """A matrix of amplitudes: a row for each spin-down string of a group, a column for each spin-up one."""

    group: int
    amplitudes: slice
    shape: tuple[int, int]


class Space:
    """The determinants of one irrep, or all of them if it is None, as blocks end to end.

    A spin-up string's group is its irrep, and a spin-down string's is that of the partners which it needs.
    """

    def __init__(self, system: System, irrep: int | None) -> None:
        self.system, n = system, system.n_orbitals
        self.orbital_irreps = system.orbital_irreps * (irrep is not None)
        self.n_groups = 1 << int(self.orbital_irreps.max()).bit_length()
        self.up, self.down = self._strings(system.n_alpha, irrep, 0), self._strings(system.n_beta, irrep, 1)
        ends = np.cumsum(self.up.sizes[self.down.groups])
        self.row_starts = ends - self.up.sizes[self.down.groups]
        self.size = int(ends[-1])
        self.blocks = self._blocks()
        self.determinants = self._products(self.down.bits << n, self.up.bits)
        self.positions = self._products(self.down.order * len(self.up.bits), self.up.order)  # among all

    def vector(self, determinants: Integers, coefficients: Floats) -> Floats:
        n, vector = self.system.n_orbitals, np.zeros(self.size)
        rows, columns = self.down.find(determinants >> n), self.up.find(determinants & (1 << n) - 1)
        vector[self.row_starts[rows] + self.up.ranks[columns]] = coefficients
        return vector

    def _strings(self, electrons: int, irrep: int | None, is_down: int) -> Strings:
        bits = operators.strings(self.system.n_orbitals, electrons)
        groups = 0 * bits if irrep is None else operators.irreps_of(bits, self.system) ^ irrep * is_down
        return Strings(bits, groups, self.n_groups)

    def _blocks(self) -> list[Block]:
        blocks, start = [], 0
        for group, (rows, columns) in enumerate(zip(self.down.sizes, self.up.sizes, strict=True)):
            if rows * columns:
                blocks.append(Block(group, slice(start, start := start + rows * columns), (rows, columns)))
        return blocks

    def _products(self, down: Integers, up: Integers) -> Integers:
        parts = (down[self.down.members(b.group), None] + up[self.up.members(b.group)] for b in self.blocks)
        return np.concatenate([part.ravel() for part in parts])
