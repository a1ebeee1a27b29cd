"""The mean field's orbitals, numbered as `active_space` counts them, for people to choose from."""

import io
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib, lo
from pyscf.tools import molden

from qvqa.arrays import Floats
from qvqa.chemistry.build import hartree_fock
from qvqa.chemistry.degeneracy import averaged_orbitals, basis_transform
from qvqa.chemistry.fcidump import listed_orbitals, open_fcidump
from qvqa.chemistry.molecule import geometry_warnings, make_molecule
from qvqa.chemistry.orbitals import Orbitals, canonical_orbitals
from qvqa.config import Config

_MENTIONED = 0.15  # the least weight of an atomic orbital that is named beside the largest
_HIGHEST_MOLDEN_SHELL = 4


@dataclass(frozen=True, eq=False)
class Listing:
    """Orbitals with a description of each, and the text of a Molden file. An FCIDUMP's have none."""

    orbitals: Orbitals
    characters: list[str]
    molden: str | None
    warnings: list[str]


def list_orbitals(config: Config) -> Listing:
    """For a scan, those of the first geometry. The active space and its limits play no part."""
    if config.molecule.fcidump is not None:
        file, whole = open_fcidump(config)
        orbitals = listed_orbitals(file, integrals := file.integrals(), whole)[1]
        places = [f"orbital {index + 1} of the file" for index in orbitals.coefficients.argmax(axis=0)]
        return Listing(orbitals, places, None, list(integrals.warnings))
    geometry = config.geometries()[0]
    mol = make_molecule(config, geometry).mol
    with lib.with_omp_threads(1):
        field, frame, warnings = hartree_fock(mol, geometry, config)
        orbitals = canonical_orbitals(field)
        orbitals = averaged_orbitals(field, orbitals) or orbitals
    as_given = basis_transform(mol, frame.axes.T, np.arange(mol.natm)) @ orbitals.coefficients
    if max(map(mol.bas_angular, range(mol.nbas))) > _HIGHEST_MOLDEN_SHELL:
        warnings.append("The Molden format ends at g functions, so the file leaves out higher ones.")
    text = _molden(mol, as_given, orbitals)
    return Listing(orbitals, _characters(mol, as_given), text, geometry_warnings(config, geometry) + warnings)


def _characters(mol: Any, coefficients: Floats) -> list[str]:
    """The main atomic orbitals of each, by their weight in orthogonalised ones, summed over like atoms."""
    weights = (lo.orth_ao(mol, "meta_lowdin").T @ mol.intor("int1e_ovlp") @ coefficients) ** 2
    summed: dict[str, Floats] = defaultdict(lambda: np.zeros(weights.shape[1]))
    for (_, element, shell, component), row in zip(mol.ao_labels(fmt=False), weights, strict=True):
        summed[f"{element} {shell}{component}"] += row
    names, characters = list(summed), []
    for column in np.array(list(summed.values())).T:
        first, *others = np.argsort(-column.round(3), kind="stable")[:3]
        main = [first, *(index for index in others if column[index] >= _MENTIONED)]
        characters.append(", ".join(f"{names[index]} {column[index]:.0%}" for index in main))
    return characters


def _molden(mol: Any, coefficients: Floats, orbitals: Orbitals) -> str:
    text, irreps = io.StringIO(), [orbitals.irrep_names[irrep] for irrep in orbitals.irreps]
    molden.header(mol, text)
    molden.orbital_coeff(
        mol, text, coefficients, symm=irreps, ene=orbitals.energies, occ=orbitals.occupations
    )
    return text.getvalue()
