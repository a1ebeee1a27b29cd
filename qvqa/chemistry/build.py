"""The steps from geometries to systems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pyscf import ao2mo, lib

from qvqa.arrays import Floats
from qvqa.chemistry.fcidump import dumped_system
from qvqa.chemistry.groups import IRREPS, Frame, centred, largest_frames
from qvqa.chemistry.molecule import core_orbitals, make_molecule, unit_warnings, with_symmetry
from qvqa.chemistry.orbitals import Orbitals, canonical_orbitals, cut_shell_warnings
from qvqa.chemistry.purity import SYMMETRY_TOLERANCE, obeys_symmetry, purified
from qvqa.chemistry.scf import lowest_solution
from qvqa.chemistry.space import Space, choose_space
from qvqa.config import Config
from qvqa.config.electrons import check_electrons
from qvqa.config.model import check_is_run
from qvqa.config.parsers.geometry import Geometry
from qvqa.errors import InputError, RunError
from qvqa.fermions.system import System

T = TypeVar("T")

_LOOSE, _STRICT = 4e-6, 1e-10  # bohr; the first admits coordinates rounded to six decimals


class BrokenSymmetryError(RunError):
    """The geometry is close to a symmetry that its integrals do not have."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A system, and its active orbitals over orthogonalised atomic orbitals, which move with the atoms."""

    system: System
    orbitals: Floats
    frame: Frame


def build_system(config: Config) -> System:
    """The config's Hamiltonian. Whatever can be refused is refused before SCF."""
    if config.molecule.fcidump is not None:
        return dumped_system(Path(config.molecule.fcidump), config)
    check_is_run(config)
    (geometry,) = config.geometries()
    mol, space = plan(config, geometry)
    shape = centred(geometry.numbers, geometry.positions)
    solution = at_highest_symmetry(
        lambda tolerance: solve_shape(
            mol, space, shape, largest_frames(geometry.numbers, shape[None], tolerance)
        )
    )
    warnings = (*unit_warnings(geometry, config.molecule.unit), *solution.system.warnings)
    return replace(solution.system, warnings=warnings)


def at_highest_symmetry(solve: Callable[[float], T]) -> T:
    """Solves with a loose tolerance on the symmetry, and again strictly if the integrals object."""
    try:
        return solve(_LOOSE)
    except BrokenSymmetryError:
        return solve(_STRICT)


def plan(config: Config, geometry: Geometry) -> tuple[Any, Space]:
    """The PySCF molecule and its active space."""
    unpaired = check_electrons(sum(geometry.numbers) - config.molecule.charge, config)
    mol = make_molecule(config.molecule, geometry, unpaired)
    return mol, choose_space(config, mol.nao, mol.nelectron, unpaired, core_orbitals(mol, geometry))


def solve_shape(mol: Any, space: Space, shape: Floats, frames: list[Frame]) -> Solution:
    """SCF at centred positions, in whichever of the frames gives the lowest energy."""
    # PySCF's threads add up in a varying order, and the last bits of the integrals steer a whole run.
    with lib.with_omp_threads(1):
        molecules = [with_symmetry(mol, shape @ frame.axes.T, frame.group) for frame in frames]
        field, warnings = lowest_solution(molecules)
        orbitals = canonical_orbitals(field)
        if len(orbitals.energies) < space.active.stop:
            raise InputError(
                f"molecule.basis: its functions are nearly dependent here and give only "
                f"{len(orbitals.energies)} orbitals. Use a less diffuse basis or a smaller active_space."
            )
        system = _active_system(field, orbitals, space)
    values, vectors = np.linalg.eigh(field.get_ovlp())
    orthogonal = (vectors * np.sqrt(np.abs(values))) @ vectors.T @ orbitals.coefficients[:, space.active]
    skew = np.abs(orthogonal.T @ orthogonal - np.eye(space.orbitals)).max()
    symmetric = obeys_symmetry(system.one_body, system.two_body, system.orbital_irreps)
    if field.mol.symmetry and (skew > SYMMETRY_TOLERANCE or not symmetric):
        raise BrokenSymmetryError(f"The integrals do not have the geometry's {system.point_group} symmetry.")
    warnings += cut_shell_warnings(orbitals.energies, space)
    return Solution(
        replace(purified(system), warnings=tuple(warnings)), orthogonal, frames[molecules.index(field.mol)]
    )


def _active_system(field: Any, orbitals: Orbitals, space: Space) -> System:
    mol = field.mol
    core, active = orbitals.coefficients[:, : space.core], orbitals.coefficients[:, space.active]
    density = 2 * core @ core.T
    coulomb, exchange = field.get_jk(mol, density)
    bare, screening = field.get_hcore(), coulomb - exchange / 2
    group = mol.groupname if mol.symmetry else "C1"
    return System(
        one_body=active.T @ (bare + screening) @ active,
        two_body=ao2mo.restore(1, ao2mo.full(mol, active), space.orbitals),
        constant=float(mol.energy_nuc() + np.sum(density * (bare + screening / 2))),
        n_alpha=space.n_alpha,
        n_beta=space.n_beta,
        orbital_irreps=orbitals.irreps[space.active],
        irrep_names=IRREPS[group],
        point_group=group,
        dipole=active.T @ mol.intor("int1e_r") @ active,
    )
