"""Density matrices, measured element by element, and the properties that follow from them."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from operator import xor
from typing import Any, NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.system import System

DEBYE_PER_ATOMIC_UNIT = 2.541746473


class DensityElement(NamedTuple):
    """An observable: the Hermitian part of p+ q for `orbitals` (p, q), or of p+ r+ s q for (p, q, r, s).

    It is summed over the spin that p shares with q, and over the one that r shares with s. For a real state
    its expectation value is PySCF's rdm1[p, q] or rdm2[p, q, r, s].
    """

    orbitals: tuple[int, ...]


def density_elements(ansatz: Ansatz, system: System, order: int) -> list[DensityElement]:
    """The distinct elements up to this order, less those that the state's irrep makes zero."""
    irreps = system.orbital_irreps.tolist() if _has_one_irrep(ansatz, system) else [0] * system.n_orbitals
    return [
        DensityElement(orbitals)
        for particles in range(1, order + 1)
        for orbitals in product(range(system.n_orbitals), repeat=2 * particles)
        if orbitals == min(_equal_elements(orbitals)) and not _product(irreps[p] for p in orbitals)
    ]


def density_matrices(values: Mapping[DensityElement, float], n_orbitals: int) -> list[Floats]:
    """rdm1, and rdm2 if it was measured."""
    ranks = sorted({len(element.orbitals) for element in values})
    matrices = {rank: np.zeros((n_orbitals,) * rank) for rank in ranks}
    for element, value in values.items():
        for orbitals in _equal_elements(element.orbitals):
            matrices[len(orbitals)][orbitals] = value
    return list(matrices.values())


def properties(values: Mapping[DensityElement, float], system: System) -> dict[str, Any]:
    """The fields of a `State` that follow from its measured elements."""
    if not values:
        return {}
    rdm1, *rdm2 = density_matrices(values, system.n_orbitals)
    return {
        "rdm1": rdm1.tolist(),
        "rdm2": rdm2[0].tolist() if rdm2 else None,
        "natural_occupations": np.linalg.eigvalsh(rdm1)[::-1].tolist(),
        "dipole": _dipole(rdm1, system),
    }


def _dipole(rdm1: Floats, system: System) -> tuple[float, ...] | None:
    fixed = system.fixed_dipole
    if system.dipole is None or fixed is None:
        return None
    return tuple((DEBYE_PER_ATOMIC_UNIT * (fixed - np.tensordot(system.dipole, rdm1))).tolist())


def _equal_elements(orbitals: tuple[int, ...]) -> set[tuple[int, ...]]:
    if len(orbitals) == 2:
        return {orbitals, orbitals[::-1]}
    p, q, r, s = orbitals
    return {orbitals, (r, s, p, q), (q, p, s, r), (s, r, q, p)}


def _has_one_irrep(ansatz: Ansatz, system: System) -> bool:
    irreps = 2 * system.orbital_irreps.tolist()
    of_references = {
        _product(irrep for bit, irrep in enumerate(irreps) if determinant >> bit & 1)
        for determinant, _ in ansatz.reference
    }
    changes = (_product(irreps[bit] for bit in r.source + r.target) for r in ansatz.rotations)
    return len(of_references) == 1 and not any(changes)


def _product(irreps: Iterator[int]) -> int:
    return reduce(xor, irreps, 0)
