"""PySCF molecules, made from numbers and a basis name only: PySCF would evaluate other text as code."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, symm

from qvqa.arrays import Floats
from qvqa.chemistry.basis import core_potential, load_shells
from qvqa.chemistry.groups import IRREPS
from qvqa.chemistry.space import Space, whole_space
from qvqa.chemistry.units import unit_warnings
from qvqa.config import Config
from qvqa.config.electrons import check_electrons
from qvqa.config.limits import MAX_BASIS_FUNCTIONS
from qvqa.config.parsers.geometry import Geometry
from qvqa.config.stated import stated_warnings
from qvqa.errors import InputError

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)


class Molecule(NamedTuple):
    """A PySCF molecule, its orbitals outside the frozen core, and its elements' core potentials by name."""

    mol: Any
    whole: Space
    core_potentials: tuple[tuple[str, str], ...]


def make_molecule(config: Config, geometry: Geometry) -> Molecule:
    """Refuses a basis, a charge or a multiplicity that cannot be had."""
    molecule, basis, potentials = config.molecule, {}, {}
    unpaired = check_electrons(geometry.protons - molecule.charge, config)
    for symbol in dict.fromkeys(geometry.symbols):
        name = molecule.basis_of(element := symbol.removeprefix("GHOST-"))
        basis[symbol] = load_shells(name, element)
        if symbol == element and (potential := core_potential(name, element, basis[symbol])):
            potentials[symbol] = potential
    atoms = list(zip(geometry.symbols, geometry.positions.tolist(), strict=True))
    mol = gto.Mole(atom=atoms, unit="bohr", basis=basis, charge=molecule.charge, spin=None, verbose=0)
    mol.ecp = {symbol: potential.data for symbol, potential in potentials.items()}
    mol.build(dump_input=False, parse_arg=False)
    if mol.nao > MAX_BASIS_FUNCTIONS:
        raise InputError(
            f"molecule.basis: its {mol.nao:,} functions here pass the limit of {MAX_BASIS_FUNCTIONS:,}. "
            "Use a smaller basis, or give an active space's integrals as an FCIDUMP."
        )
    mol.spin = unpaired
    frozen = _core_orbitals(mol, geometry) if molecule.frozen_core else 0
    names = tuple((symbol, potential.name) for symbol, potential in potentials.items())
    return Molecule(mol, whole_space(mol.nao, mol.nelectron, unpaired, frozen), names)


def geometry_warnings(config: Config, geometry: Geometry) -> list[str]:
    """The signs that this may not be the molecule that was meant."""
    return stated_warnings(config.molecule, geometry) + unit_warnings(geometry)


def with_symmetry(mol: Any, positions: Floats, group: str) -> Any:
    """A copy at positions that have the group in its standard orientation."""
    mol = mol.set_geom_(positions, unit="bohr", inplace=False)
    if group != "C1":
        # Left to itself, PySCF would choose the axes anew, and not always those of the largest subgroup.
        mol.symm_orb, mol.irrep_id = symm.symm_adapted_basis(mol, group, np.zeros(3), np.eye(3))
        mol._symm_orig, mol._symm_axes = np.zeros(3), np.eye(3)  # from these, an unpickled copy rebuilds them
        mol.irrep_name = [IRREPS[group][irrep] for irrep in mol.irrep_id]
        mol.symmetry, mol.groupname, mol.topgroup = True, group, group
    return mol


def _core_orbitals(mol: Any, geometry: Geometry) -> int:
    """The shells of each atom's preceding noble gas, less what a core potential has replaced."""
    cores = [max((gas for gas in _NOBLE_GASES if gas < number), default=0) for number in geometry.numbers]
    return sum(max(core - int(mol.atom_nelec_core(atom)), 0) // 2 for atom, core in enumerate(cores))
