"""PySCF molecules, made from numbers and a basis name only: PySCF would evaluate other text as code."""

import os
import warnings
from difflib import get_close_matches
from typing import Any

import numpy as np
from pyscf import gto, symm
from pyscf.data import radii

from qvqa.arrays import Floats
from qvqa.chemistry.groups import IRREPS
from qvqa.config.limits import MAX_BASIS_FUNCTIONS
from qvqa.config.molecule import MoleculeConfig
from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.geometry import ANGSTROM_PER_BOHR, Geometry
from qvqa.errors import InputError

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_ANGSTROMS_PER_UNIT = {"angstrom": 1.0, "bohr": ANGSTROM_PER_BOHR, "nanometres": 10.0, "picometres": 0.01}
_COMMON_BASES = ("sto-3g", "sto-6g", "3-21g", "6-31g", "6-31g*", "6-311g", "cc-pvdz", "cc-pvtz", "def2-svp")


def make_molecule(molecule: MoleculeConfig, geometry: Geometry, unpaired: int) -> Any:
    symbols = [SYMBOLS[number] for number in geometry.numbers]
    name = molecule.basis.replace(" ", "")
    while os.path.exists(name):
        name += "_"  # PySCF reads a file of that name in preference, and ignores underscores in names
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it advertises a package whenever a name is unknown
        basis = {symbol: _shells(name, symbol) for symbol in symbols}
        potentials = {symbol: potential for symbol in basis if (potential := _core_potential(name, symbol))}
    mol = gto.Mole(atom=list(zip(symbols, geometry.positions.tolist(), strict=True)), unit="bohr", verbose=0)
    mol.basis, mol.ecp, mol.charge, mol.spin = basis, potentials, molecule.charge, None
    mol.build(dump_input=False, parse_arg=False)
    if mol.nao > MAX_BASIS_FUNCTIONS:
        raise InputError(
            f"molecule.basis: its {mol.nao:,} functions here pass the limit of {MAX_BASIS_FUNCTIONS:,}. "
            "Use a smaller basis, or give an active space's integrals as an FCIDUMP."
        )
    mol.spin = unpaired
    return mol


def _shells(name: str, symbol: str) -> Any:
    if "gth" in name:
        raise InputError(f"molecule.basis: '{name}' needs a GTH pseudopotential. Use one such as 'def2-svp'.")
    try:
        if shells := gto.format_basis({symbol: name})[symbol]:
            return shells
    except (RuntimeError, KeyError, OSError, ValueError, IndexError):
        pass  # which of these PySCF raises depends on the family that the name resembles
    if name.replace("-", "").replace("_", "") in gto.basis.ALIAS:
        raise InputError(f"molecule.basis: '{name}' has no functions for {symbol}. Try 'def2-svp'.")
    close = get_close_matches(name, _COMMON_BASES, n=1) or get_close_matches(name, gto.basis.ALIAS, n=1)
    remedy = f"Did you mean '{close[0]}'?" if close else f"Use one such as {', '.join(_COMMON_BASES)}."
    raise InputError(f"molecule.basis: unknown basis '{name}' for {symbol}. {remedy}")


def _core_potential(name: str, symbol: str) -> Any:
    """The effective core potential that the basis was made for, as in def2 beyond krypton."""
    name = name.removeprefix("unc").lstrip("-")
    for candidate in (
        name,
        "ccecp" if name.startswith("ccecp") else "",
        "bfd" if name.startswith("bfd") else "",
    ):
        try:
            if (
                candidate
                and not os.path.exists(candidate)
                and (found := gto.basis.load_ecp(candidate, symbol))
            ):
                return found
        except (RuntimeError, OSError, TypeError):
            continue  # most basis sets have none
    return None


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


def core_orbitals(mol: Any, geometry: Geometry) -> int:
    """The shells of each atom's preceding noble gas, less what a core potential has replaced."""
    cores = [max(gas for gas in _NOBLE_GASES if gas < number) for number in geometry.numbers]
    return sum(max(core - int(mol.atom_nelec_core(atom)), 0) // 2 for atom, core in enumerate(cores))


def unit_warnings(geometry: Geometry, unit: str) -> list[str]:
    """A warning if each atom is at a bond's length from its neighbour only in another unit."""
    if len(geometry.numbers) < 2 or max(geometry.numbers) >= len(radii.COVALENT):
        return []
    for other, angstroms in _ANGSTROMS_PER_UNIT.items():
        if other != unit and _has_bonds(geometry, angstroms / _ANGSTROMS_PER_UNIT[unit]):
            remedy = f'set unit = "{other}"' if other in ("angstrom", "bohr") else f"convert them to {unit}"
            return [
                f"The distances look like bond lengths in {other}, but were read in {unit}. "
                f"If that is not intended, {remedy}."
            ]
    return []


def _has_bonds(geometry: Geometry, factor: float) -> bool:
    """Whether, enlarged by this factor, each atom is at a bond's length from its nearest neighbour."""
    for number, row in zip(geometry.numbers, geometry.distances(), strict=True):
        shortest, longest = _bond_range(number, geometry.numbers[row.argmin()])
        if factor > 1:  # no one compresses a molecule by half, whereas stretching it is common
            longest = max(longest, 0.9 * shortest * min(factor, 1 / ANGSTROM_PER_BOHR))
        if not shortest <= row.min() * factor <= longest:
            return False
    return True


def _bond_range(first: int, second: int) -> tuple[float, float]:
    """The usual lengths of a bond between two elements, in bohr."""
    if first == second == 1:
        return 1.33, 1.47
    single = float(radii.COVALENT[first] + radii.COVALENT[second])
    return (0.87 if 1 in (first, second) else 0.75) * single, 1.12 * single
