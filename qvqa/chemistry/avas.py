"""An active space by atomic character: AVAS (Sayfutyarova, Sun, Chan and Knizia, arXiv:1701.07862).

The doubly occupied and the empty orbitals are each rotated to diagonalise the projector onto the named atomic
orbitals, and those with much weight in it become active. The reference basis and the threshold are PySCF's.
Its own routine is not called, since it knows neither irreps nor fractional occupations, and misnames the
reference shells of an atom with a core potential.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.gto.basis import minao

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.degeneracy import basis_transform
from qvqa.chemistry.orbitals import Orbitals, eigh_by_block, reproducible
from qvqa.chemistry.space import Space
from qvqa.config.active_space import AtomicLabel
from qvqa.errors import InputError

_THRESHOLD = 0.2
_SYMMETRIC = 1e-2  # in the projector's elements between irreps; admits axes that are off by half a degree
_LAST_ALL_ELECTRON = 36  # beyond krypton the reference basis is cut from cc-pVTZ-PP
_CORE, _ACTIVE, _EMPTY = range(3)


def by_character(
    mol: Any, axes: Floats, orbitals: Orbitals, labels: tuple[str, ...], whole: Space, like: Space | None
) -> tuple[Orbitals, Space]:
    """The core, active and other orbitals, and their space. It has the size of `like`, if that is given.

    Open shells are always active. Labels refer to the geometry's own axes, in which `mol` has the `axes`.
    """
    projector = _projector(mol, axes, orbitals.coefficients, labels)
    if np.abs(projector[orbitals.irreps[:, None] != orbitals.irreps]).max(initial=0) > _SYMMETRIC:
        orbitals = orbitals.without_symmetry()
    occupations, frozen = orbitals.occupations, np.arange(len(orbitals)) < whole.core
    weights, rotation = eigh_by_block(projector, frozen.astype(np.int64), occupations, orbitals.irreps)
    kinds = _kinds(np.where(frozen, -1.0, weights), occupations, like)
    kinds[frozen] = _CORE - 1
    energies, canonical = eigh_by_block(
        rotation.T * orbitals.energies @ rotation, kinds, occupations, orbitals.irreps
    )
    rotated = replace(orbitals, coefficients=orbitals.coefficients @ rotation @ canonical, energies=energies)
    pairs = int(np.count_nonzero(kinds == _CORE))
    if pairs == whole.n_alpha:
        raise InputError("molecule.active_space: no occupied orbital has the character of these labels.")
    size = int(np.count_nonzero(kinds == _ACTIVE))
    return reproducible(rotated, kinds), Space(
        whole.core + pairs, size, whole.n_alpha - pairs, whole.n_beta - pairs
    )


def _kinds(weights: Floats, occupations: Floats, like: Space | None) -> Integers:
    kinds = np.full(len(weights), _ACTIVE)
    counts = (like.core, len(weights) - like.active.stop) if like else (None, None)
    for kind, occupation, count in zip((_CORE, _EMPTY), (2, 0), counts, strict=True):
        members = np.flatnonzero(occupations == occupation)
        count = int(np.count_nonzero(weights[members] < _THRESHOLD)) if count is None else count
        kinds[members[np.argsort(weights[members], kind="stable")[:count]]] = kind
    return kinds


def _projector(mol: Any, axes: Floats, coefficients: Floats, labels: tuple[str, ...]) -> Floats:
    """Onto the named atomic orbitals, in the basis of the molecular ones."""
    reference, chosen = reference_orbitals(mol, labels)
    turned = basis_transform(reference, axes, np.arange(reference.natm))[:, chosen]
    overlaps = turned.T @ gto.intor_cross("int1e_ovlp", reference, mol) @ coefficients
    return np.asarray(
        overlaps.T @ np.linalg.solve(turned.T @ reference.intor("int1e_ovlp") @ turned, overlaps)
    )


def reference_orbitals(mol: Any, labels: tuple[str, ...]) -> tuple[Any, list[int]]:
    """The named elements' atoms in a minimal basis, and which of its functions the labels name."""
    parsed = [AtomicLabel.parse(label) for label in labels]
    elements = {label.element for label in parsed}
    for element in sorted(elements):
        if element not in mol.elements or not hasattr(minao, element):
            where = "PySCF's reference basis for AVAS" if element in mol.elements else "the molecule"
            raise InputError(
                f"molecule.active_space.labels: {where} has no {element}. Choose other orbitals."
            )
    atoms = [atom for atom, element in enumerate(mol.elements) if element in elements]
    reference = gto.M(
        atom=[(mol.elements[atom], mol.atom_coord(atom).tolist()) for atom in atoms],
        basis={element: getattr(minao, element) for element in elements},
        ecp={element: "cc-pvtz-pp" for element in elements if gto.charge(element) > _LAST_ALL_ELECTRON},
        unit="bohr",
        spin=None,
        verbose=0,
        parse_arg=False,
    )
    functions = [AtomicLabel(atoms[i], element, n + m) for i, element, n, m in reference.ao_labels(fmt=False)]
    chosen: set[int] = set()
    for text, label in zip(labels, parsed, strict=True):
        own = {
            i: f.orbital
            for i, f in enumerate(functions)
            if f.element == label.element and label.atom in (None, f.atom)
        }
        named = {index for index, name in own.items() if name.startswith(label.orbital)}
        if not named:
            remedy = (
                f"It has {', '.join(dict.fromkeys(own.values()))}." if own else "Atoms count from 0 here."
            )
            raise InputError(f"molecule.active_space.labels: '{text}' is not in the minimal basis. {remedy}")
        chosen |= named
    return reference, sorted(chosen)
