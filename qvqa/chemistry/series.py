"""The systems along a scan: one point group and frame for all, and orbitals that continue each other."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from qvqa.arrays import Floats
from qvqa.chemistry.build import BrokenSymmetryError, Solution, at_highest_symmetry, plan, solve_shape
from qvqa.chemistry.groups import OPERATIONS, Frame, centred, largest_frames
from qvqa.chemistry.molecule import unit_warnings
from qvqa.chemistry.orbitals import system_in
from qvqa.chemistry.space import Space
from qvqa.config import Config
from qvqa.config.parsers.geometry import Geometry
from qvqa.errors import InputError, RunError


def build_series(config: Config) -> list[Solution | str]:
    """For each geometry its solution, or the reason why it has none."""
    geometries = config.geometries()
    mol, space = plan(config, geometries[0])
    return at_highest_symmetry(
        lambda tolerance: _solve_all(mol, space, *_common_frames(geometries, tolerance))
    )


def series_warnings(config: Config) -> list[str]:
    """A scan may pass through any distance, so its unit is in doubt only if it is at every point."""
    doubts = [unit_warnings(geometry, config.molecule.unit) for geometry in config.geometries()]
    return doubts[0] if all(doubts) else []


def _common_frames(geometries: list[Geometry], tolerance: float) -> tuple[Floats, list[Frame]]:
    """A Z-matrix or a trajectory may turn the molecule as it goes, which would hide a common symmetry."""
    numbers = geometries[0].numbers
    given = centred(numbers, np.array([geometry.positions for geometry in geometries]))
    target = max(given, key=lambda shape: np.linalg.matrix_rank(shape, tol=1e-3))
    turned = np.array([_turned_onto(target, shape, numbers) for shape in given])
    choices = [(shapes, largest_frames(numbers, shapes, tolerance)) for shapes in (turned, given)]
    return max(choices, key=lambda choice: len(OPERATIONS[choice[1][0].group]))


def _turned_onto(target: Floats, shape: Floats, weights: tuple[int, ...]) -> Floats:
    """Kabsch's best rotation."""
    left, _, right = np.linalg.svd(shape.T * weights @ target)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(shape @ left @ right)


def _solve_all(mol: Any, space: Space, shapes: Floats, frames: list[Frame]) -> list[Solution | str]:
    series: list[Solution | str] = []
    last = None
    for shape in shapes:
        try:
            solution = solve_shape(mol, space, shape, [last.frame] if last else frames)
        except BrokenSymmetryError:
            raise
        except (RunError, InputError) as error:
            series.append(str(error))
            continue
        last = _aligned(solution, last) if last else solution
        series.append(last)
    return series


def _aligned(solution: Solution, last: Solution) -> Solution:
    """Each orbital in the place and with the sign of the one that it continues. Occupied ones stay first."""
    system = solution.system
    overlaps = last.orbitals.T @ solution.orbitals
    filling = np.searchsorted([system.n_beta, system.n_alpha], np.arange(system.n_orbitals), side="right")
    same_irrep = last.system.orbital_irreps[:, None] == system.orbital_irreps
    merits = np.where(filling[:, None] == filling, overlaps**2 + 2 * same_irrep, -np.inf)
    places, order = linear_sum_assignment(merits, maximize=True)
    change = np.eye(system.n_orbitals)[:, order] * np.where(overlaps[places, order] < 0, -1.0, 1.0)
    system = replace(system_in(system, change), orbital_irreps=system.orbital_irreps[order])
    return Solution(system, solution.orbitals @ change, solution.frame)
