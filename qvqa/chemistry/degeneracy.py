"""Orbitals with the full symmetry of the nuclei, for a mean field that lacks it.

A partly filled degenerate shell, as in CH or the carbon atom, gives its filled and its empty members
different shapes, and an active space cut from them splits degenerate states. The natural orbitals of the
density averaged over the point group treat all members alike.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from pyscf.symm.sph import real_sph_vec

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.active import repulsion
from qvqa.chemistry.orbitals import Orbitals, eigh_by_block, reproducible

Operation = tuple[Floats, Integers]  # an orthogonal matrix, and the atom that each atom is taken to

_TOLERANCE = 5e-3  # bohr; admits coordinates in angstrom with three decimals
_ROUGH = 0.2  # bohr; for matching atoms before an operation is fitted to all of them
_BROKEN = 1e-3  # electrons that averaging moves out of an orbital; less is the geometry's rounding
_SHELL_GAP = 0.05  # natural occupations that are closer belong to one shell
_SPHERICAL_ROUNDS = 20  # each leaves at most a quarter of what is not spherical


def averaged_orbitals(field: Any, orbitals: Orbitals) -> Orbitals | None:
    """Natural orbitals of the symmetric density, canonical within each shell. None if nothing is broken."""
    given = orbitals.coefficients
    density = _averaged(field.mol, orbitals.density())
    dual = field.get_ovlp() @ given
    occupations, natural = eigh_by_block(dual.T @ density @ dual, orbitals.irreps)
    if np.abs(np.sort(occupations) - np.sort(orbitals.occupations)).max() < _BROKEN:
        return None
    occupations, coefficients = _by_shell(occupations), given @ natural
    fock = coefficients.T @ (field.get_hcore() + repulsion(field, density)) @ coefficients
    energies, canonical = eigh_by_block(fock, occupations, orbitals.irreps)
    return reproducible(
        replace(orbitals, coefficients=coefficients @ canonical, energies=energies, occupations=occupations)
    )


def _by_shell(occupations: Floats) -> Floats:
    """Each occupation as the mean of its shell, and a nearly whole one as whole."""
    order = np.argsort(occupations)
    shells = np.concatenate([[0], np.cumsum(np.diff(occupations[order]) > _SHELL_GAP)])[np.argsort(order)]
    means = (np.bincount(shells, occupations) / np.bincount(shells))[shells]
    whole = np.abs(means.round())
    return np.asarray(np.where(np.abs(means - whole) < _SHELL_GAP, whole, means))


def _averaged(mol: Any, density: Floats) -> Floats:
    positions, atoms = mol.atom_coords(), np.arange(mol.natm)
    positions = positions - positions.mean(axis=0)
    axis = np.linalg.svd(positions)[2][0]
    order = 2 * max(map(mol.bas_angular, range(mol.nbas))) + 1  # to these functions, as good as infinite
    rounds = 1
    if mol.natm == 1:
        groups = [[(turn, atoms) for turn in _rotations(about, order)] for about in np.eye(3)[:2]]
        rounds = _SPHERICAL_ROUNDS
    elif np.linalg.norm(np.cross(positions, axis), axis=1).max() < _TOLERANCE:
        groups = [[(turn, atoms) for turn in _rotations(axis, order)]]
    else:
        groups = [list(_point_group(np.array(mol.elements), positions))]
        if all(np.allclose(matrix, matrix.T, atol=0.1) for matrix, _ in groups[0]):
            return density  # only twofold operations, so nothing is degenerate
    for group in [[basis_transform(mol, *operation) for operation in group] for group in groups] * rounds:
        density = np.sum([transform @ density @ transform.T for transform in group], axis=0) / len(group)
    return density


def _rotations(axis: Floats, order: int) -> list[Floats]:
    cross = np.cross(np.eye(3), axis)
    angles = 2 * np.pi * np.arange(order) / order
    return [np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross for angle in angles]


def _point_group(elements: Any, positions: Floats) -> Iterator[Operation]:
    """Every operation of a molecule that is not linear. The images of two atoms and a handedness fix one."""
    radii = np.linalg.norm(positions, axis=1)
    first = int(radii.argmax())
    second = int(np.linalg.norm(np.cross(positions, positions[first]), axis=1).argmax())
    alike = (elements[:, None] == elements) & (np.abs(radii[:, None] - radii) < 2 * _TOLERANCE)
    a, b = positions[first], positions[second]
    for c, d, sign in product(positions[alike[first]], positions[alike[second]], (1, -1)):
        if abs(np.linalg.norm(a - b) - np.linalg.norm(c - d)) > 2 * _TOLERANCE:
            continue
        before, after = np.array([a, b, np.cross(a, b)]), np.array([c, d, sign * np.cross(c, d)])
        moved = positions @ _fitted(before, after).T
        gaps = np.linalg.norm(moved[:, None] - positions, axis=2) + ~alike
        images = gaps.argmin(axis=1)
        if gaps.min(axis=1).max() < _ROUGH and len(set(images)) == len(images):
            matrix = _fitted(np.vstack([positions, before]), np.vstack([positions[images], after]))
            if np.abs(positions @ matrix.T - positions[images]).max() < _TOLERANCE:
                yield matrix, images


def _fitted(before: Floats, after: Floats) -> Floats:
    """The orthogonal matrix that best takes the rows of `before` to those of `after`."""
    left, _, right = np.linalg.svd(after.T @ before)
    return np.asarray(left @ right)


def basis_transform(mol: Any, matrix: Floats, images: Integers) -> Floats:
    """What becomes of an orbital's coefficients when each point r moves to `matrix` r."""
    # PySCF's own rotation takes no reflections, so each shell's matrix is fitted to its harmonics' values.
    momenta = [mol.bas_angular(shell) for shell in range(mol.nbas) for _ in range(mol.bas_nctr(shell))]
    points = np.random.default_rng(0).normal(size=(40, 3))
    old, new = (real_sph_vec(r, max(momenta), reorder_p=True) for r in (points, points @ matrix))
    shells = [np.linalg.lstsq(own.T, moved.T, rcond=None)[0] for own, moved in zip(old, new, strict=True)]
    in_place, start = np.zeros((mol.nao, mol.nao)), 0
    for momentum in momenta:
        span = slice(start, start := start + 2 * momentum + 1)
        in_place[span, span] = shells[momentum]
    functions = [np.arange(*bounds) for bounds in mol.aoslice_by_atom()[:, 2:]]
    return in_place[np.argsort(np.concatenate([functions[image] for image in images]))]
