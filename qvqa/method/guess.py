"""The classical start: for each symmetry sector, rough states with a reference and an energy estimate.

A small selected CI gives each state, and perturbation theory on singles and doubles estimates what it
leaves out.
"""

from dataclasses import dataclass

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.fermions import csfs
from qvqa.fermions import determinants as operators
from qvqa.fermions.csfs import Sector
from qvqa.fermions.pools import Pool
from qvqa.fermions.system import System
from qvqa.method.selected_ci import SmallCI, selected_ci

_EXTRA_ROOTS = 3  # the small CI may rank a wanted state this many places too high
_REFERENCE_WEIGHT = 0.1  # an occupation joins a reference with this share of the leading one's weight
_REFERENCE_OCCUPATIONS = 4
_KEPT_DETERMINANTS = 300
_FLOOR_SAFETY = 1.5  # times the fall that perturbation theory allows


@dataclass(frozen=True, eq=False)
class Candidate:
    sector: Sector
    reference: tuple[tuple[int, float], ...]
    estimate: float  # total energy, with `correction`
    correction: float  # how far perturbation theory moved it, which measures the doubt
    floor: float  # the lowest that the state may plausibly lie
    ceiling: float  # a variational energy, which the state cannot lie above if the roots below are right
    determinants: Integers  # the leading terms of the first-order wavefunction, ascending
    amplitudes: Floats
    model_size: int


def list_candidates(system: System, pool: Pool, count: int) -> list[Candidate]:
    """More than `count` states of every sector that has them, by ascending estimate."""
    occupations = csfs.low_occupations(system, count)
    candidates = []
    for sector, rows in csfs.by_sector(occupations, system):
        candidates += perturbed(system, pool, sector, selected_ci(system, sector, rows, count + _EXTRA_ROOTS))
    return sorted(candidates, key=lambda candidate: round(candidate.estimate, 9))


def perturbed(system: System, pool: Pool, sector: Sector, model: SmallCI) -> list[Candidate]:
    """A candidate for each root, by second-order Brillouin-Wigner theory."""
    determinants, roots, falls, model_size = model
    reached = pool.tangents(determinants, np.ones(len(determinants)))[1]
    space = np.sort(np.concatenate([determinants, np.setdiff1d(reached, determinants, assume_unique=True)]))
    inside = np.searchsorted(space, determinants)
    coupling, diagonal = operators.hamiltonian(determinants, space, system), operators.diagonal(space, system)
    images = roots.T @ coupling
    between = images[:, inside] @ roots
    candidates = []
    wavefunctions: list[Floats] = []
    for k, root in enumerate(roots.T):
        energy, residual = between[k, k], images[k]
        residual[inside] -= roots[:, : k + 1] @ between[k, : k + 1]
        # What lies below an excited root pushes it up. The lowest root can only fall.
        gaps = diagonal - energy
        above = (gaps > 0) | (k == 0)
        fall = _repulsion(residual[above], gaps[above])
        couplings = np.concatenate([residual[~above], between[k, :k]])
        rise = _repulsion(couplings, np.concatenate([-gaps[~above], abs(energy - np.diag(between)[:k])]))
        amplitudes = -residual / (np.where(above, gaps + fall, gaps - rise) + 1e-12)
        amplitudes[inside] += root
        for earlier in wavefunctions:
            amplitudes -= (earlier @ amplitudes) * earlier
        wavefunctions.append(amplitudes / np.linalg.norm(amplitudes))
        kept = _largest(abs(amplitudes).round(9), _KEPT_DETERMINANTS)
        first_order = amplitudes[kept] / np.linalg.norm(amplitudes[kept])
        reference = _leading_part(determinants, root, system.n_orbitals)
        estimate = system.constant + energy - fall + rise
        # The lower roots are projected out, so what lies below may as well mix in and pull this one down.
        deepest = _repulsion(residual, np.where(above, gaps, 0.0))
        floor = system.constant + energy - _FLOOR_SAFETY * max(deepest, falls[k])
        ceiling = system.constant + energy - falls[k] + _FLOOR_SAFETY * falls[:k].sum()
        candidates.append(
            Candidate(
                sector, reference, estimate, fall + rise, floor, ceiling, space[kept], first_order, model_size
            )
        )
    return candidates


def _largest(sizes: Floats, count: int) -> Integers:
    """Their positions, ascending. Ties go to the earlier one, so that runs repeat."""
    least = np.partition(sizes, -count)[-count] if len(sizes) > count else 0.0
    contenders = np.flatnonzero(sizes >= least)
    return np.sort(contenders[np.argsort(-sizes[contenders], kind="stable")[:count]])


def _repulsion(couplings: Floats, gaps: Floats) -> float:
    """The shift d = sum c^2 / (gap + d) of a level, which stays finite beside an intruder state."""
    coupled = abs(couplings) > 1e-9
    if not coupled.any():
        return 0.0
    weights, gaps = couplings[coupled] ** 2, gaps[coupled]
    least = max(-gaps.min(), 0.0)
    most = least + np.sqrt(weights.sum()) + 1e-9
    for _ in range(40):
        middle = 0.5 * (least + most)
        least, most = (middle, most) if np.sum(weights / (gaps + middle)) > middle else (least, middle)
    return float(most)


def _leading_part(determinants: Integers, root: Floats, n_orbitals: int) -> tuple[tuple[int, float], ...]:
    """The root's main occupations, each one whole so that the spin stays pure."""
    up, down = determinants & (1 << n_orbitals) - 1, determinants >> n_orbitals
    _, occupation = np.unique((up & down) << n_orbitals | up ^ down, return_inverse=True)
    weights = np.bincount(occupation, root**2).round(9)
    leading = np.argsort(-weights, kind="stable")[:_REFERENCE_OCCUPATIONS]
    leading = leading[weights[leading] >= _REFERENCE_WEIGHT * weights.max()]
    kept = np.flatnonzero(np.isin(occupation, leading) & (abs(root) > 1e-9))
    kept = kept[np.argsort(-abs(root[kept]).round(9), kind="stable")]
    coefficients = root[kept] * np.sign(root[kept[0]]) / np.linalg.norm(root[kept])
    return tuple(zip(determinants[kept].tolist(), coefficients.tolist(), strict=True))
