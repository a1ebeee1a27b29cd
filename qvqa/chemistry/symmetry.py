"""Holding the integrals to the symmetry that the orbitals' labels claim."""

from dataclasses import replace

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.fermions.system import System

SYMMETRY_TOLERANCE = 1e-6  # hartree


def obeys_symmetry(one_body: Floats, two_body: Floats, irreps: Integers) -> bool:
    pairs = irreps[:, None] ^ irreps
    forbidden = np.concatenate([one_body[pairs != 0], two_body[pairs[:, :, None, None] != pairs]])
    return bool(np.abs(forbidden).max(initial=0.0) <= SYMMETRY_TOLERANCE)


def symmetrised(system: System) -> System:
    """With rounding error removed from the integrals that symmetry forbids."""
    pairs = system.orbital_irreps[:, None] ^ system.orbital_irreps
    return replace(
        system,
        one_body=np.where(pairs == 0, system.one_body, 0.0),
        two_body=np.where(pairs[:, :, None, None] == pairs, system.two_body, 0.0),
    )


def hidden_irreps(one_body: Floats, two_body: Floats) -> Integers:
    """Labels from up to three independent sets of orbitals whose signs can flip with no integral changing."""
    n = len(one_body)
    # An integral allows a set if it has an even number of indices in it: linear equations over GF(2).
    equations = {1}  # flipping every sign says nothing, so the first orbital's stays
    for integrals in (one_body, two_body):
        indices = np.argwhere(np.abs(integrals) > SYMMETRY_TOLERANCE)
        equations.update(np.unique(np.bitwise_xor.reduce(1 << indices, axis=1)).tolist())
    flips = [1 << orbital for orbital in range(n)]
    for equation in sorted(equations):
        odd = [flip for flip in flips if (flip & equation).bit_count() % 2]
        flips = [flip for flip in flips if flip not in odd] + [flip ^ odd[0] for flip in odd[1:]]
    # A set that divides the orbitals evenly rules out the most excitations.
    flips.sort(key=lambda flip: (abs(2 * flip.bit_count() - n), flip))
    labels = [sum((flip >> p & 1) << bit for bit, flip in enumerate(flips[:3])) for p in range(n)]
    return np.array(labels, dtype=np.int64)
