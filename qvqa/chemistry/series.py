"""The systems along a scan: one point group and frame for all, and orbitals that continue each other."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from qvqa.arrays import Floats
from qvqa.chemistry.active import Solution
from qvqa.chemistry.build import BrokenSymmetryError, Plan, at_highest_symmetry, make_plan, solve_shape
from qvqa.chemistry.groups import OPERATIONS, Frame, centred, largest_frames
from qvqa.chemistry.space import Space
from qvqa.chemistry.units import unit_warnings
from qvqa.config import Config
from qvqa.config.stated import stated_warnings
from qvqa.errors import InputError, RunError
from qvqa.fermions.system import filling
from qvqa.fermions.wanted import check_states


def build_series(config: Config) -> list[Solution | str]:
    """For each geometry its solution, or the reason why it has none."""
    geometries = config.geometries()
    plan, numbers = make_plan(config, geometries[0]), geometries[0].numbers
    given = centred(numbers, np.array([geometry.positions for geometry in geometries]))
    return at_highest_symmetry(
        lambda tolerance: _solve_all(plan, given, *_common_frames(numbers, given, tolerance))
    )


def series_warnings(config: Config) -> list[str]:
    """A scan may pass through any distance, so its unit is in doubt only if it is at every point."""
    geometries = config.geometries()
    doubts = [unit_warnings(geometry) for geometry in geometries]
    return stated_warnings(config.molecule, geometries[0]) + (doubts[0] if all(doubts) else [])


def _common_frames(numbers: tuple[int, ...], given: Floats, tolerance: float) -> tuple[Floats, list[Frame]]:
    """A rotation for each geometry, and the frames that they all have after it.

    A Z-matrix or a trajectory may turn the molecule as it goes, which would hide a common symmetry.
    """
    target = max(given, key=lambda shape: np.linalg.matrix_rank(shape, tol=1e-3))
    aligning = np.array([_turn_onto(target, shape, numbers) for shape in given])
    none = np.tile(np.eye(3), (len(given), 1, 1))
    choices = [(turns, largest_frames(numbers, given @ turns, tolerance)) for turns in (aligning, none)]
    return max(choices, key=lambda choice: len(OPERATIONS[choice[1][0].group]))


def _turn_onto(target: Floats, shape: Floats, numbers: tuple[int, ...]) -> Floats:
    """Kabsch's best rotation."""
    left, _, right = np.linalg.svd(shape.T * np.abs(numbers) @ target)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def _solve_all(plan: Plan, given: Floats, turns: Floats, frames: list[Frame]) -> list[Solution | str]:
    series: list[Solution | str] = []
    last, refusals = None, []
    for shape, turn in zip(given, turns, strict=True):
        try:
            solution = solve_shape(plan, shape @ turn, [last.frame] if last else frames, turn)
            check_states(system := solution.system, plan.config.states)
        except BrokenSymmetryError:
            raise
        except (RunError, InputError) as error:
            series.append(str(error))
            refusals += [error] if isinstance(error, InputError) else []
            continue
        # Atomic labels would otherwise give an active space whose size changes along the way.
        plan = replace(plan, space=Space(solution.core, system.n_orbitals, system.n_alpha, system.n_beta))
        last = _aligned(solution, last) if last else solution
        series.append(last)
    if len(refusals) == len(series):
        raise refusals[0]
    return series


def _aligned(solution: Solution, last: Solution) -> Solution:
    """Each orbital in the place and with the sign of the one that it continues. Occupied ones stay first."""
    system = solution.system
    overlaps = last.orthogonal.T @ solution.orthogonal
    occupations = filling(system.n_orbitals, system.n_alpha, system.n_beta)
    same_irrep = last.system.orbital_irreps[:, None] == system.orbital_irreps
    merits = np.where(occupations[:, None] == occupations, overlaps**2 + 2 * same_irrep, -np.inf)
    places, order = linear_sum_assignment(merits, maximize=True)
    signs = np.where(overlaps[places, order] < 0, -1.0, 1.0)
    change = np.eye(system.n_orbitals)[:, order] * signs
    two_body = system.two_body
    for _ in range(4):
        two_body = np.tensordot(two_body, change, axes=(0, 0))
    system = replace(
        system,
        one_body=change.T @ system.one_body @ change,
        two_body=two_body,
        dipole=None if system.dipole is None else change.T @ system.dipole @ change,
        orbital_irreps=system.orbital_irreps[order],
    )
    coefficients, irreps = solution.coefficients.copy(), solution.irreps.copy()
    coefficients[:, solution.active] @= change
    irreps[solution.active] = system.orbital_irreps
    return replace(solution, system=system, coefficients=coefficients, irreps=irreps)
