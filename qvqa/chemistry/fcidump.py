"""A system from an FCIDUMP, whose orbitals may be of any kind, in any order and with any labels."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from qvqa.arrays import Integers
from qvqa.chemistry.active import Solution, active_system, repulsion
from qvqa.chemistry.groups import Frame
from qvqa.chemistry.orbitals import Orbitals, canonical_orbitals
from qvqa.chemistry.scf import field_on_integrals, relaxed_field
from qvqa.chemistry.selection import select
from qvqa.chemistry.space import Space, check_space, narrowed, whole_space
from qvqa.chemistry.symmetry import hidden_irreps, obeys_symmetry, symmetrised
from qvqa.config import Config
from qvqa.config.active_space import ActiveSpace
from qvqa.config.electrons import check_electrons
from qvqa.config.parsers.fcidump import Fcidump, Integrals, read_fcidump
from qvqa.errors import InputError
from qvqa.fermions.system import Diagonal, System, filling

_WORTH_RELAXING = 0.02  # hartree above Hartree-Fock; natural and CASSCF orbitals are usually closer
_STATIONARY = 1e-4  # hartree, in the orbital gradient
_MISPLACED = 0.1  # of an orbital's weight; natural and CASSCF orbitals have a few hundredths at most
_NOT_CANONICAL = 0.05  # hartree, in the Fock matrix; programs differ by less in how they treat open shells
_KEPT = (
    "The FCIDUMP's orbitals are not canonical, and the active space was cut from them as they are. That "
    "suits natural or CASSCF orbitals, but not localised ones. `qvqa orbitals` shows their order."
)
_REPLACED = "The FCIDUMP's orbitals are far from Hartree-Fock's, to which determinants now refer."


def fcidump_solution(config: Config) -> Solution:
    """The active space that the config cuts from its FCIDUMP."""
    file, whole = open_fcidump(config)
    asked = config.molecule.active_space
    check_space(space := narrowed(whole, asked), config)
    integrals = file.integrals()
    with lib.with_omp_threads(1):
        field, listed = listed_orbitals(file, integrals, whole)
        orbitals, warnings = _sound_orbitals(field, listed, space, asked)
        system = _system(field, orbitals, space)
        if (relaxed := _relaxed_within(system, orbitals, space)) is not None:
            orbitals, system = relaxed, _system(field, relaxed, space)
            warnings.append(_REPLACED)
    system = replace(system, warnings=tuple(dict.fromkeys([*integrals.warnings, *warnings])))
    labels = orbitals.irreps[space.active] if len(orbitals.irrep_names) > 1 else None
    system = _with_irreps(system, labels, zero_based=0 in file.orbsym)
    irreps = np.zeros(len(orbitals), dtype=np.int64)
    irreps[space.active] = system.orbital_irreps
    return Solution(
        system, field, orbitals.coefficients, irreps, space.core, Frame("C1", np.eye(3)), np.eye(3)
    )


def open_fcidump(config: Config) -> tuple[Fcidump, Space]:
    """The header, and the space of all its orbitals."""
    file = read_fcidump(Path(config.molecule.fcidump or ""))
    return file, whole_space(
        file.orbitals, file.electrons, check_electrons(file.electrons, config, file.unpaired)
    )


def listed_orbitals(file: Fcidump, integrals: Integrals, whole: Space) -> tuple[Any, Orbitals]:
    """A mean field, and the file's own orbitals by their occupation and energy in the lowest determinant."""
    q = np.arange(whole.orbitals)
    diagonal = Diagonal(np.diag(integrals.one_body), *integrals.diagonal())
    occupations = diagonal.lowest_occupation(whole.n_alpha, whole.n_beta).astype(float)
    energies = diagonal.orbital_energies(occupations)
    orbitals = Orbitals(np.eye(len(q)), energies, occupations, np.zeros_like(q))
    if len(file.orbsym) == len(q):
        # The last digit of PySCF's label for a linear molecule is the irrep in D2h or C2v.
        orbitals = replace(orbitals, irreps=np.array(file.orbsym) % 10, irrep_names=_numbered(0, 10))
    orbitals = orbitals.take(np.lexsort((energies.round(7), -occupations)))
    field = field_on_integrals(
        integrals.one_body, integrals.packed, integrals.constant, whole.n_alpha, whole.n_beta
    )
    field.set(mo_coeff=orbitals.coefficients, mo_occ=orbitals.occupations, mo_energy=orbitals.energies)
    return field, orbitals


def _sound_orbitals(
    field: Any, listed: Orbitals, space: Space, asked: ActiveSpace | None
) -> tuple[Orbitals, list[str]]:
    """The core, the active orbitals and the rest: the file's where they suit, or else Hartree-Fock's."""
    order, warnings = select(listed, space, asked, frozen=0)
    orbitals = listed.take(order)
    if space.orbitals == len(listed):
        return orbitals, warnings
    by_energy = asked is not None and isinstance(asked.orbitals, int)
    is_mixed = by_energy and _coupling(field, orbitals, space) > _NOT_CANONICAL
    is_stationary = _is_hartree_fock(field, listed)
    if is_stationary and not is_mixed:
        return orbitals, warnings
    relaxed = relaxed_field(field, listed.coefficients, listed.occupations, only_nearby=is_stationary)
    canonical = None if relaxed is None else canonical_orbitals(relaxed)
    if canonical and not is_stationary and _misplaced(orbitals, canonical, space) < _MISPLACED:
        return orbitals, warnings + [_KEPT] * is_mixed
    if canonical is None or not by_energy:
        raise InputError(
            "molecule.active_space: the FCIDUMP's orbitals are far from Hartree-Fock's, as localised "
            "orbitals are, so these cannot be frozen or left out. Write it with canonical orbitals, or use "
            "all of them."
        )
    order, warnings = select(canonical, space, asked, frozen=0)
    return canonical.take(order), [*warnings, _REPLACED]


def _is_hartree_fock(field: Any, orbitals: Orbitals) -> bool:
    """Whether the determinant is stationary, with its occupied orbitals below its empty ones."""
    filled, empty = (orbitals.energies[orbitals.occupations == occupation] for occupation in (2, 0))
    gradient = field.get_grad(orbitals.coefficients, orbitals.occupations)
    in_order = filled.max(initial=-np.inf) < empty.min(initial=np.inf) + _STATIONARY
    return bool(in_order and np.abs(gradient).max(initial=0) < _STATIONARY)


def _coupling(field: Any, orbitals: Orbitals, space: Space) -> float:
    """The largest Fock element between an active orbital and an inactive one of the same occupation."""
    fock = field.get_hcore() + repulsion(field, orbitals.density())
    active = np.isin(np.arange(len(orbitals)), np.arange(len(orbitals))[space.active])
    across = (active[:, None] != active) & (orbitals.occupations[:, None] == orbitals.occupations)
    return float(np.abs(orbitals.coefficients.T @ fock @ orbitals.coefficients)[across].max(initial=0))


def _misplaced(chosen: Orbitals, canonical: Orbitals, space: Space) -> float:
    """The most weight that the core has in empty Hartree-Fock orbitals, or the discarded ones in occupied."""
    overlaps = chosen.coefficients.T @ canonical.coefficients
    leaks = (
        overlaps[: space.core, canonical.occupations == 0],
        overlaps[space.active.stop :, canonical.occupations > 0],
    )
    return max((float(np.linalg.norm(leak, 2)) ** 2 for leak in leaks if leak.size), default=0.0)


def _system(field: Any, orbitals: Orbitals, space: Space) -> System:
    core, active = orbitals.coefficients[:, : space.core], orbitals.coefficients[:, space.active]
    return active_system(field, core, active, space.n_alpha, space.n_beta)


def _relaxed_within(system: System, orbitals: Orbitals, space: Space) -> Orbitals | None:
    """Hartree-Fock orbitals of the active space, if they give a much better reference. No state changes."""
    n = space.orbitals
    field = field_on_integrals(
        system.one_body, ao2mo.restore(8, system.two_body, n), 0.0, space.n_alpha, space.n_beta
    )
    given = Orbitals(
        np.eye(n),
        orbitals.energies[space.active],
        filling(n, space.n_alpha, space.n_beta).astype(float),
        orbitals.irreps[space.active],
    )
    if _is_hartree_fock(field, given):
        return None
    relaxed = relaxed_field(field, given.coefficients, given.occupations)
    if relaxed is None or relaxed.e_tot > system.diagonal().energies(given.occupations) - _WORTH_RELAXING:
        return None
    coefficients = orbitals.coefficients.copy()
    coefficients[:, space.active] = coefficients[:, space.active] @ canonical_orbitals(relaxed).coefficients
    return replace(orbitals, coefficients=coefficients).without_symmetry()


def _with_irreps(system: System, labels: Integers | None, zero_based: bool) -> System:
    """Labelled by ORBSYM if the integrals obey it and have no more symmetry, and else by what they have."""
    irreps, first = hidden_irreps(system.one_body, system.two_body), 1
    if labels is not None:
        # Molpro and Psi4 count from 1, and PySCF from 0.
        true = [
            (labels - base, base)
            for base in ([0] if zero_based else [1, 0])
            if base <= labels.min() <= labels.max() < 8 + base
            and obeys_symmetry(system.one_body, system.two_body, labels - base)
        ]
        if not true:
            ignored = "The FCIDUMP's integrals do not obey its ORBSYM, which was ignored."
            system = replace(system, warnings=(*system.warnings, ignored))
        elif len(set(true[0][0])) >= len(set(irreps)):
            irreps, first = true[0]
    generators = int(irreps.max()).bit_length()
    if generators == 0:
        return system
    names, group = _numbered(first, 2**generators), " x ".join(["Z2"] * generators)
    return symmetrised(replace(system, orbital_irreps=irreps, irrep_names=names, point_group=group))


def _numbered(first: int, count: int) -> tuple[str, ...]:
    return tuple(f"({first + irrep})" for irrep in range(count))
