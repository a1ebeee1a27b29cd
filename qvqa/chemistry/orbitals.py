"""Orbitals in a reproducible form: SCF leaves their signs and their mixing within a degenerate set open."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.scf import orbital_irreps
from qvqa.chemistry.space import Space
from qvqa.fermions.system import System

_DEGENERATE = 1e-6
_SAME_SHELL = 1e-4  # wide enough for a symmetric geometry that was typed with four decimals


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Doubly occupied, then singly occupied, then empty orbitals, each kind by energy."""

    coefficients: Floats  # (basis functions, orbitals)
    energies: Floats
    irreps: Integers


def canonical_orbitals(field: Any) -> Orbitals:
    order = np.lexsort((field.mo_energy, -field.mo_occ))
    energies, occupations = np.array(field.mo_energy)[order], field.mo_occ[order]
    coefficients, irreps = np.array(field.mo_coeff)[:, order], orbital_irreps(field)[order]
    new_level = (np.abs(np.diff(energies)) > _DEGENERATE) | (np.diff(occupations) != 0)
    levels = np.concatenate([[0], np.cumsum(new_level)])
    order = np.lexsort((irreps, levels))
    coefficients, irreps = coefficients[:, order], irreps[order]

    # Any fixed weights would do, as long as no symmetry can make two of them tie.
    weights = np.sqrt(np.arange(2.0, len(coefficients) + 2))
    for level, irrep in sorted(set(zip(levels, irreps, strict=True))):
        members = (levels == level) & (irreps == irrep)
        block = coefficients[:, members]
        coefficients[:, members] = block @ np.linalg.eigh(block.T * weights @ block)[1]
    coefficients *= np.where(np.sin(weights**3) @ coefficients < 0, -1.0, 1.0)
    return Orbitals(coefficients, energies, irreps)


def system_in(system: System, orbitals: Floats) -> System:
    """The same Hamiltonian over other orbitals, given as columns. The caller relabels them."""
    two_body = system.two_body
    for _ in range(4):
        two_body = np.tensordot(two_body, orbitals, axes=(0, 0))
    dipole = None if system.dipole is None else orbitals.T @ system.dipole @ orbitals
    return replace(system, one_body=orbitals.T @ system.one_body @ orbitals, two_body=two_body, dipole=dipole)


def cut_shell_warnings(energies: Floats, space: Space) -> list[str]:
    edges = {"lower": space.active.start, "upper": space.active.stop}
    return [
        f"The {name} edge of the active space cuts a degenerate shell (orbitals {edge} and {edge + 1}), "
        "so degenerate states will split. Take in the whole shell, or leave it out."
        for name, edge in edges.items()
        if 0 < edge < len(energies) and abs(energies[edge] - energies[edge - 1]) < _SAME_SHELL
    ]
