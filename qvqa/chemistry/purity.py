"""Holding the integrals to the symmetry that the orbitals' labels claim."""

from dataclasses import replace

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.system import System

SYMMETRY_TOLERANCE = 1e-6  # hartree


def obeys_symmetry(one_body: Floats, two_body: Floats, irreps: Integers) -> bool:
    pairs = irreps[:, None] ^ irreps
    forbidden = np.concatenate([one_body[pairs != 0], two_body[pairs[:, :, None, None] != pairs]])
    return bool(np.abs(forbidden).max(initial=0.0) <= SYMMETRY_TOLERANCE)


def purified(system: System) -> System:
    """With rounding error removed from the integrals that symmetry forbids."""
    pairs = system.orbital_irreps[:, None] ^ system.orbital_irreps
    return replace(
        system,
        one_body=np.where(pairs == 0, system.one_body, 0.0),
        two_body=np.where(pairs[:, :, None, None] == pairs, system.two_body, 0.0),
    )
