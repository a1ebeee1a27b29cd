"""The Hamiltonian of an active space, and the mean field and orbitals that it came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import ao2mo

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.groups import Frame
from qvqa.chemistry.symmetry import obeys_symmetry, symmetrised
from qvqa.fermions.system import System


@dataclass(frozen=True, eq=False)
class Solution:
    """A system with its PySCF mean field, whose molecule lies in `frame`. An FCIDUMP's has no atoms."""

    system: System
    field: Any
    coefficients: Floats  # (basis functions, orbitals): the core, the active ones, the rest
    irreps: Integers  # of all those orbitals
    core: int
    frame: Frame
    axes: Floats  # rows: the frame's x, y and z in the axes of the geometry as it was given
    is_averaged: bool = False  # over a partly filled degenerate shell, so that these are not the field's own

    @property
    def active(self) -> slice:
        return slice(self.core, self.core + self.system.n_orbitals)

    @cached_property
    def orthogonal(self) -> Floats:
        """The active orbitals over Lowdin's atomic orbitals, so that two geometries' can be compared."""
        values, vectors = np.linalg.eigh(self.field.get_ovlp())
        return np.asarray((vectors * np.sqrt(np.abs(values))) @ vectors.T @ self.coefficients[:, self.active])

    def with_orbitals(self, coefficients: Floats) -> "Solution":
        """The same space over other orbitals, which keep their irreps if the integrals obey these."""
        irreps, old = self.irreps, self.system
        core, active = coefficients[:, : self.core], coefficients[:, self.active]
        new = active_system(self.field, core, active, old.n_alpha, old.n_beta, self.axes)
        if obeys_symmetry(new.one_body, new.two_body, labels := irreps[self.active]):
            names, group = old.irrep_names, old.point_group
            new = symmetrised(replace(new, orbital_irreps=labels, irrep_names=names, point_group=group))
        else:
            irreps = np.zeros_like(irreps)
        new = replace(new, warnings=old.warnings, core_potentials=old.core_potentials)
        return replace(self, system=new, coefficients=coefficients, irreps=irreps)


def active_system(
    field: Any, core: Floats, active: Floats, n_alpha: int, n_beta: int, axes: Floats | None = None
) -> System:
    """The Hamiltonian over the `active` orbitals with the doubly occupied `core` folded in, and no labels.

    With the core's density D and field V = J[D] - K[D]/2, it has h + V and the constant tr D (h + V/2).
    Dipoles are along the axes in which the molecule's own are the rows of `axes`.
    """
    mol, size = field.mol, active.shape[1]
    density = 2 * core @ core.T
    bare, screening = field.get_hcore(), repulsion(field, density)
    system = System(
        one_body=active.T @ (bare + screening) @ active,
        two_body=ao2mo.restore(1, ao2mo.full(mol if field._eri is None else field._eri, active), size),
        constant=float(field.energy_nuc() + np.sum(density * (bare + screening / 2))),
        n_alpha=n_alpha,
        n_beta=n_beta,
        orbital_irreps=np.zeros(size, dtype=np.int64),
    )
    if not mol.natm:
        return system
    axes = np.eye(3) if axes is None else axes
    positions = np.tensordot(axes.T, mol.intor("int1e_r"), 1)
    fixed = mol.atom_charges() @ mol.atom_coords() @ axes - np.tensordot(positions, density)
    return replace(system, dipole=active.T @ positions @ active, fixed_dipole=fixed)


def repulsion(field: Any, density: Floats) -> Floats:
    """The electrons' part of the Fock matrix, for a density shared evenly between the spins."""
    coulomb, exchange = field.get_jk(field.mol, density)
    return np.asarray(coulomb - exchange / 2)
