"""The steps from geometries to systems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from pyscf import lib

from qvqa.arrays import Floats
from qvqa.chemistry.active import Solution, active_system
from qvqa.chemistry.avas import by_character, reference_orbitals
from qvqa.chemistry.degeneracy import averaged_orbitals
from qvqa.chemistry.fcidump import fcidump_solution
from qvqa.chemistry.groups import IRREPS, Frame, centred, largest_frames
from qvqa.chemistry.molecule import Molecule, geometry_warnings, make_molecule, with_symmetry
from qvqa.chemistry.orbitals import Orbitals, canonical_orbitals
from qvqa.chemistry.scf import lowest_solution
from qvqa.chemistry.selection import select
from qvqa.chemistry.space import Space, check_space, narrowed
from qvqa.chemistry.spin import multiplicity_warnings
from qvqa.chemistry.symmetry import SYMMETRY_TOLERANCE, obeys_symmetry, symmetrised
from qvqa.config import Config
from qvqa.config.model import check_is_run
from qvqa.config.parsers.geometry import Geometry
from qvqa.errors import InputError, RunError
from qvqa.fermions.system import System
from qvqa.fermions.wanted import by_irrep_number, check_states

T = TypeVar("T")

_LOOSE, _STRICT = 4e-6, 1e-10  # bohr; the first admits coordinates rounded to six decimals


class BrokenSymmetryError(RunError):
    """The geometry is close to a symmetry that its integrals do not have."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known before SCF. `space` is None where atomic labels will decide its size."""

    config: Config
    molecule: Molecule
    space: Space | None
    checks_spin: bool  # whether the default multiplicity could hide a ground state of higher spin


def build_system(config: Config) -> System:
    """The config's Hamiltonian. Whatever can be refused is refused before SCF."""
    return build_solution(config).system


def build_solution(config: Config) -> Solution:
    """The config's Hamiltonian, with the mean field and the orbitals behind it."""
    solution = fcidump_solution(config) if config.molecule.fcidump is not None else _molecule_solution(config)
    check_states(solution.system, config.states)
    return solution


def _molecule_solution(config: Config) -> Solution:
    check_is_run(config)
    (geometry,) = config.geometries()
    plan = make_plan(config, geometry)
    shape = centred(geometry.numbers, geometry.positions)
    solution = at_highest_symmetry(
        lambda tolerance: solve_shape(plan, shape, largest_frames(geometry.numbers, shape[None], tolerance))
    )
    warnings = (*geometry_warnings(config, geometry), *solution.system.warnings)
    return replace(solution, system=replace(solution.system, warnings=warnings))


def at_highest_symmetry(solve: Callable[[float], T]) -> T:
    """Solves with a loose tolerance on the symmetry, and again strictly if the integrals object."""
    try:
        return solve(_LOOSE)
    except BrokenSymmetryError:
        return solve(_STRICT)


def make_plan(config: Config, geometry: Geometry) -> Plan:
    """Refuses a basis, an active space or a number of states that cannot be had."""
    molecule, asked = make_molecule(config, geometry), config.molecule.active_space
    is_spin_open = not (
        config.molecule.multiplicity or geometry.stated.multiplicity or config.states.multiplicity
    )
    space = None
    if asked and asked.labels:
        reference_orbitals(molecule.mol, asked.labels)
    else:
        check_space(space := narrowed(molecule.whole, asked), config)
    return Plan(config, molecule, space, checks_spin=is_spin_open and asked is not None)


def solve_shape(plan: Plan, shape: Floats, frames: list[Frame], turn: Floats | None = None) -> Solution:
    """The system at centred positions, which are the given ones times `turn`."""
    # PySCF's threads add up in a varying order, and the last bits of the integrals steer a whole run.
    with lib.with_omp_threads(1):
        field, frame, warnings = _mean_field(
            plan.molecule.mol, shape, _with_named_irreps(frames, plan.config)
        )
        axes = frame.axes if turn is None else frame.axes @ turn.T
        orbitals, space, doubts = _chosen_orbitals(plan, field, axes)
        core, active = orbitals.coefficients[:, : space.core], orbitals.coefficients[:, space.active]
        system = replace(
            active_system(field, core, active, space.n_alpha, space.n_beta, axes),
            orbital_irreps=orbitals.irreps[space.active],
            irrep_names=orbitals.irrep_names,
            point_group=orbitals.point_group,
            core_potentials=plan.molecule.core_potentials,
        )
        doubts += multiplicity_warnings(field, system) if plan.checks_spin else []
    skew = np.abs(active.T @ field.get_ovlp() @ active - np.eye(space.orbitals)).max()
    symmetric = obeys_symmetry(system.one_body, system.two_body, system.orbital_irreps)
    if field.mol.symmetry and (skew > SYMMETRY_TOLERANCE or not symmetric):
        raise BrokenSymmetryError(f"The integrals do not have the geometry's {frame.group} symmetry.")
    system = replace(system, warnings=(*warnings, *doubts))
    is_averaged = bool(
        (orbitals.occupations % 1).any() or (orbitals.occupations == 1).sum() != field.mol.spin
    )
    field._eri = None  # a scan keeps a field for every point, and PySCF makes these again on demand
    return Solution(
        symmetrised(system),
        field,
        orbitals.coefficients,
        orbitals.irreps,
        space.core,
        frame,
        axes,
        is_averaged,
    )


def hartree_fock(mol: Any, geometry: Geometry, config: Config) -> tuple[Any, Frame, list[str]]:
    """The mean field alone, with its frame and its warnings."""
    shape = centred(geometry.numbers, geometry.positions)
    frames = largest_frames(geometry.numbers, shape[None], _LOOSE)
    return _mean_field(mol, shape, _with_named_irreps(frames, config))


def _mean_field(mol: Any, shape: Floats, frames: list[Frame]) -> tuple[Any, Frame, list[str]]:
    """SCF at centred positions, in whichever of the frames gives the lowest energy."""
    molecules = [with_symmetry(mol, shape @ frame.axes.T, frame.group) for frame in frames]
    field, warnings = lowest_solution(molecules)
    return field, frames[molecules.index(field.mol)], warnings


def _with_named_irreps(frames: list[Frame], config: Config) -> list[Frame]:
    """The frames whose group has the irreps that the config names. Methane has both C2v and D2."""
    asked = config.molecule.active_space
    named = {"states.symmetry": config.states.by_irrep}
    if asked and isinstance(asked.orbitals, dict):
        named["molecule.active_space.orbitals"] = asked.orbitals
    suitable, refusals = [], []
    for frame in frames:
        try:
            for key, counts in named.items():
                by_irrep_number(counts, IRREPS[frame.group], key)
            suitable.append(frame)
        except InputError as refusal:
            refusals.append(refusal)
    if not suitable:
        raise refusals[0]
    return suitable


def _chosen_orbitals(plan: Plan, field: Any, axes: Floats) -> tuple[Orbitals, Space, list[str]]:
    """The core, the active orbitals and the rest, in this order."""
    orbitals, asked = canonical_orbitals(field), plan.config.molecule.active_space
    if plan.space is None or plan.space.orbitals < len(orbitals):  # with all orbitals, any are as good
        orbitals = averaged_orbitals(field, orbitals) or orbitals
    if not (asked and asked.labels):
        assert plan.space is not None
        order, warnings = select(orbitals, plan.space, asked, plan.molecule.whole.core)
        return orbitals.take(order), plan.space, warnings
    chosen, space = by_character(field.mol, axes, orbitals, asked.labels, plan.molecule.whole, plan.space)
    check_space(space, plan.config)
    lost = (
        f"The labels do not have the molecule's {orbitals.point_group} symmetry, so none is used. "
        "Their x, y and z are those of the geometry as it was given."
    )
    return chosen, space, [lost] * (chosen.point_group != orbitals.point_group)
