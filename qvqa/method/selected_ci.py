"""A small selected CI for each low state of a sector.

A state mixes at most `MODEL_SIZE` CSFs, and never more than half of its sector, so this is never the full
problem. They are chosen by their first-order weight, as in CIPSI. The lowest diagonal energies would not do:
where bonds break, the ground state is made of closed shells that each lie far above it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from qvqa.arrays import Floats, Integers
from qvqa.fermions import csfs
from qvqa.fermions import determinants as operators
from qvqa.fermions.csfs import Sector
from qvqa.fermions.system import System

MODEL_SIZE = 24
_LISTED_DETERMINANTS = 500  # in the occupations that the CSFs are chosen from
_PAIRED_OCCUPATIONS = 20  # those with the fewest open shells are listed whatever their energy
_DEFLATION = 10.0  # hartree; the penalty on a squared overlap with an earlier root
_LEAST_GAP = 0.05  # hartree
_ROUNDS = 6
_TIE = 1e-7


class SmallCI(NamedTuple):
    determinants: Integers
    roots: Floats  # orthonormal columns, ascending in energy
    falls: Floats  # how far each would still fall along its first-order correction in the listed CSFs
    size: int  # the most CSFs that were mixed for one


def selected_ci(system: System, sector: Sector, rows: Integers, n_roots: int) -> SmallCI:
    size = min(MODEL_SIZE, max(csfs.count_csfs(rows, sector.multiplicity) // 2, 1))
    determinants, basis, matrix, open_shells = _listed(system, sector, rows, n_roots)
    deflated, lowest = matrix.copy(), _heaviest(np.diag(matrix).max() + 1 - np.diag(matrix), size)
    roots: list[Floats] = []
    falls = []
    for _ in range(min(n_roots, len(matrix))):
        energies = np.diag(deflated).round(9)
        is_taken = energies > np.diag(matrix) + 0.5 * _DEFLATION
        most_paired = np.lexsort((energies, open_shells, is_taken))[:1]
        seeds = [lowest, most_paired, np.array([energies.argmin()]), *map(np.flatnonzero, roots[-1:])]
        _, root = min((_grown(deflated, seed, size) for seed in seeds), key=lambda found: round(found[0], 9))
        roots.append(root)
        falls.append(_fall(deflated, root))
        deflated += _DEFLATION * np.outer(root, root)
    order = np.argsort([round(float(root @ matrix @ root), 9) for root in roots], kind="stable")
    vectors = basis @ np.linalg.qr(np.transpose(roots)[:, order])[0]
    used = abs(vectors).max(axis=1) > 1e-9
    return SmallCI(determinants[used], vectors[used], np.array(falls)[order], size)


def _listed(
    system: System, sector: Sector, rows: Integers, n_roots: int
) -> tuple[Integers, Floats, Floats, Integers]:
    """The determinants and CSFs of the lowest occupations, H between the CSFs, and their open shells."""
    n_open = (rows == 1).sum(axis=1)
    first = np.flatnonzero(n_open == n_open.min())[:_PAIRED_OCCUPATIONS].tolist()
    parts, n_determinants, n_csfs = [], 0, 0
    for row in dict.fromkeys([0, *first, *range(len(rows))]):
        if n_csfs >= n_roots and n_determinants >= _LISTED_DETERMINANTS:
            break
        parts.append((*csfs.csfs_of(rows[row], system, sector), n_open[row]))
        n_determinants, n_csfs = n_determinants + len(parts[-1][0]), n_csfs + parts[-1][1].shape[1]
    determinants, basis = (
        np.concatenate([part[0] for part in parts]),
        linalg.block_diag(*(part[1] for part in parts)),
    )
    matrix = basis.T @ (operators.hamiltonian(determinants, determinants, system) @ basis)
    # Within one occupation, H itself chooses how the spins couple.
    sizes = [part[1].shape[1] for part in parts]
    blocks = (slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True))
    turn = linalg.block_diag(*(np.linalg.eigh(matrix[block, block])[1] for block in blocks))
    return determinants, basis @ turn, turn.T @ matrix @ turn, np.repeat([part[2] for part in parts], sizes)


def _grown(matrix: Floats, chosen: Integers, size: int) -> tuple[float, Floats]:
    """The lowest root found on `size` CSFs, by swapping in those of the largest first-order weight."""
    diagonal, best = np.diag(matrix), (np.inf, np.empty(0))
    for _ in range(_ROUNDS):
        energies, vectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
        root = np.zeros(len(matrix))
        root[chosen] = vectors[:, 0]
        if energies[0] > best[0] - _TIE:
            break
        best = float(energies[0]), root
        coupling = matrix[:, chosen] @ vectors[:, 0]
        weights = np.tan(0.5 * np.arctan2(2 * abs(coupling), abs(diagonal - energies[0])))
        weights[chosen] = abs(vectors[:, 0])
        chosen = _heaviest(weights, min(size, 2 * len(chosen) + 2))
    return best


def _fall(matrix: Floats, root: Floats) -> float:
    """Under strong correlation the other CSFs couple to each other, and gain far more than each alone."""
    energy = root @ matrix @ root
    correction = (matrix @ root - energy * root) / (abs(np.diag(matrix) - energy) + _LEAST_GAP)
    if np.linalg.norm(correction) < _TIE:
        return 0.0
    plane = np.linalg.qr(np.transpose([root, correction]))[0]
    return float(energy - np.linalg.eigvalsh(plane.T @ matrix @ plane)[0])


def _heaviest(weights: Floats, count: int) -> Integers:
    """A cut through equal weights would break symmetries that the Abelian group does not see."""
    order = np.argsort(-weights.round(9), kind="stable")
    cut = weights[order[count]] if count < len(order) else 0.0
    return np.sort(order[: max(np.count_nonzero(weights > cut + _TIE), 1)])
