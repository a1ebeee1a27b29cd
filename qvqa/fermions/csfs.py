"""Low-lying orbital occupations, and their configuration state functions (CSFs)."""

from collections.abc import Iterator
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.fermions import determinants as operators
from qvqa.fermions.system import System

_SEARCH_WIDTH = 120  # occupations whose neighbours are listed in each round
_SEARCH_ROUNDS = 5


class Sector(NamedTuple):
    """States of different sectors are orthogonal by symmetry."""

    irrep: int
    multiplicity: int

    @property
    def s_squared(self) -> float:
        return (self.multiplicity**2 - 1) / 4


def low_occupations(system: System, at_least: int) -> Integers:
    """Rows of 0, 1 and 2, found by moving one electron at a time out of the lowest rows so far."""
    orbitals = np.arange(system.n_orbitals)
    found = ((orbitals < system.n_alpha).astype(np.int64) + (orbitals < system.n_beta))[None, :]
    unit = np.eye(system.n_orbitals, dtype=np.int64)
    moves = (unit[:, None] - unit[None, :]).reshape(-1, system.n_orbitals)
    for _ in range(_SEARCH_ROUNDS):
        energies = system.diagonal().energies(found)
        lowest = found[np.argsort(energies, kind="stable")[: max(_SEARCH_WIDTH, at_least)]]
        neighbours = (lowest[:, None] + moves).reshape(-1, system.n_orbitals)
        found = np.concatenate([found, neighbours[((neighbours >= 0) & (neighbours <= 2)).all(axis=1)]])
        found = found[np.unique(found @ 3**orbitals, return_index=True)[1]]
    return found


def by_sector(occupations: Integers, system: System) -> Iterator[tuple[Sector, Integers]]:
    """Each sector with the occupations that have a state in it, lowest first."""
    is_open = occupations == 1
    irreps = np.bitwise_xor.reduce(is_open * system.orbital_irreps, axis=1)
    n_open = is_open.sum(axis=1)
    for multiplicity in range(system.n_alpha - system.n_beta + 1, n_open.max() + 2, 2):
        for irrep in np.unique(irreps[n_open + 1 >= multiplicity]):
            rows = occupations[(irreps == irrep) & (n_open + 1 >= multiplicity)]
            order = np.argsort(system.diagonal().energies(rows, multiplicity).round(9), kind="stable")
            yield Sector(int(irrep), multiplicity), rows[order]


def count_csfs(occupations: Integers, multiplicity: int) -> int:
    total = 0
    for n_open, rows in zip(*np.unique((occupations == 1).sum(axis=1), return_counts=True), strict=True):
        down = (int(n_open) - multiplicity + 1) // 2
        total += int(rows) * (comb(n_open, down) - (comb(n_open, down - 1) if down else 0))
    return total


def csfs_of(occupation: Integers, system: System, sector: Sector) -> tuple[Integers, Floats]:
    """An occupation's determinants, and its CSFs over them as columns."""
    closed, opened = np.flatnonzero(occupation == 2), np.flatnonzero(occupation == 1)
    is_up, couplings = _spin_couplings(len(opened), system.n_alpha - len(closed), sector.s_squared)
    paired = (1 << closed).sum()
    up, down = paired | is_up @ (1 << opened), paired | (1 - is_up) @ (1 << opened)
    # The couplings take the electrons orbital by orbital, and a determinant takes all spins up first.
    orbitals = np.arange(system.n_orbitals)[:, None]
    crossings = ((down >> orbitals & 1) * np.bitwise_count(up >> orbitals + 1)).sum(axis=0)
    return up | down << system.n_orbitals, (1.0 - 2.0 * (crossings & 1))[:, None] * couplings


@cache
def _spin_couplings(n_open: int, n_up: int, s_squared: float) -> tuple[Integers, Floats]:
    """Each way to place the spins up, and the eigenvectors of S^2 = n (4 - n) / 4 + sum of exchanges."""
    is_up = operators.strings(n_open, n_up)[:, None] >> np.arange(n_open) & 1
    differences = (is_up[:, None] != is_up).sum(axis=2)
    parallel_pairs = comb(n_up, 2) + comb(n_open - n_up, 2)
    spins, vectors = np.linalg.eigh((differences == 2).astype(float))
    return is_up, vectors[:, abs(spins + parallel_pairs + n_open * (4 - n_open) / 4 - s_squared) < 0.1]
