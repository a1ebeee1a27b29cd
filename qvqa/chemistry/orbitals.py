"""Orbitals in a reproducible form: SCF leaves their signs and their mixing within a degenerate set open."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.groups import IRREPS
from qvqa.chemistry.scf import orbital_irreps

_DEGENERATE = 1e-6


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Orthonormal orbitals. Occupations are fractional in a degenerate shell that has been averaged."""

    coefficients: Floats  # (basis functions, orbitals)
    energies: Floats
    occupations: Floats
    irreps: Integers
    irrep_names: tuple[str, ...] = ("A",)
    point_group: str = "C1"

    def __len__(self) -> int:
        return len(self.energies)

    def take(self, order: Integers) -> "Orbitals":
        """Those with these indices, in this order."""
        return replace(
            self,
            coefficients=self.coefficients[:, order],
            energies=self.energies[order],
            occupations=self.occupations[order],
            irreps=self.irreps[order],
        )

    def density(self) -> Floats:
        """Over the basis functions, summed over the spins."""
        return self.coefficients * self.occupations @ self.coefficients.T

    def without_symmetry(self) -> "Orbitals":
        return Orbitals(self.coefficients, self.energies, self.occupations, np.zeros_like(self.irreps))


def canonical_orbitals(field: Any) -> Orbitals:
    """A converged mean field's orbitals."""
    group = field.mol.groupname if field.mol.symmetry else "C1"
    coefficients, energies, occupations = map(np.array, (field.mo_coeff, field.mo_energy, field.mo_occ))
    return reproducible(
        Orbitals(coefficients, energies, occupations, orbital_irreps(field), IRREPS[group], group)
    )


def reproducible(orbitals: Orbitals, kinds: Integers | None = None) -> Orbitals:
    """By kind, falling occupation, energy and irrep, with signs and degenerate mixing fixed by rule."""
    kinds = np.zeros(len(orbitals), dtype=np.int64) if kinds is None else kinds
    order = np.lexsort((orbitals.energies, -orbitals.occupations, kinds))
    orbitals = orbitals.take(order)
    new_level = (np.abs(np.diff(orbitals.energies)) > _DEGENERATE) | (np.diff(orbitals.occupations) != 0)
    levels = np.concatenate([[0], np.cumsum(new_level | (np.diff(kinds[order]) != 0))])
    orbitals = orbitals.take(np.lexsort((orbitals.irreps, levels)))
    coefficients = orbitals.coefficients

    # Any fixed weights would do, as long as no symmetry can make two of them tie.
    weights = np.sqrt(np.arange(2.0, len(coefficients) + 2))
    coefficients = (
        coefficients @ eigh_by_block(coefficients.T * weights @ coefficients, levels, orbitals.irreps)[1]
    )
    return replace(
        orbitals, coefficients=coefficients * np.where(np.sin(weights**3) @ coefficients < 0, -1, 1)
    )


def eigh_by_block(matrix: Floats, *labels: Floats | Integers) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors within each set of indices that agree in all `labels`, in that set's places."""
    values, vectors = np.zeros(len(matrix)), np.zeros_like(matrix)
    blocks = np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
    for block in range(blocks.max() + 1):
        members = np.flatnonzero(blocks == block)
        values[members], vectors[np.ix_(members, members)] = np.linalg.eigh(matrix[np.ix_(members, members)])
    return values, vectors
