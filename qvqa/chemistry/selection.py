"""Which orbitals are active: the next in energy, those listed, or so many of each irrep."""

import numpy as np

from qvqa.arrays import Integers
from qvqa.chemistry.orbitals import Orbitals
from qvqa.chemistry.space import Space
from qvqa.config.active_space import ActiveSpace
from qvqa.errors import InputError
from qvqa.fermions.wanted import by_irrep_number

_KEY = "molecule.active_space.orbitals"
_SAME_SHELL = 1e-4  # hartree; wide enough for a symmetric geometry that was typed with four decimals


def select(
    orbitals: Orbitals, space: Space, asked: ActiveSpace | None, frozen: int
) -> tuple[Integers, list[str]]:
    """The order that puts the core first and the active orbitals next, and what is doubtful about them."""
    choice = asked.orbitals if asked else None
    if len(orbitals) < max(space.active.stop, *(choice if isinstance(choice, tuple) else [0])):
        raise InputError(
            f"molecule.basis: its functions are nearly dependent here and give only {len(orbitals)} "
            "orbitals. Use a less diffuse basis or a smaller active_space."
        )
    everything = np.arange(len(orbitals))
    if isinstance(choice, dict):
        active = _by_irrep(orbitals, space, by_irrep_number(choice, orbitals.irrep_names, _KEY), frozen)
    else:
        active = np.array(choice) - 1 if isinstance(choice, tuple) else everything[space.active]
    others = np.delete(everything, active)
    order = np.concatenate([others[: space.core], active, others[space.core :]])
    return order, _cut_shell_warnings(orbitals, space, order) + _occupation_warnings(space, active)


def _by_irrep(orbitals: Orbitals, space: Space, counts: dict[int, int], frozen: int) -> Integers:
    """Of these irreps, the highest orbitals that hold the active electrons, then the lowest empty ones.

    The occupied ones need not be neighbours: benzene has sigma orbitals between its pi orbitals.
    """
    left = dict(counts)
    chosen: list[int] = []
    occupied = space.core + space.n_alpha
    for index in [*range(occupied - 1, frozen - 1, -1), *range(occupied, len(orbitals))]:
        irrep = int(orbitals.irreps[index])
        if left.get(irrep) and (index >= occupied or len(chosen) < space.n_alpha):
            left[irrep] -= 1
            chosen.append(index)
    for irrep, missing in left.items():
        if missing:
            raise InputError(
                f"{_KEY}: only {counts[irrep] - missing} of irrep {orbitals.irrep_names[irrep]} lie above "
                f"the core, not {counts[irrep]}. `qvqa orbitals` lists them."
            )
    return np.sort(chosen)


def _cut_shell_warnings(orbitals: Orbitals, space: Space, order: Integers) -> list[str]:
    parts = np.searchsorted([space.active.start, space.active.stop], np.argsort(order), side="right")
    cuts = np.flatnonzero((np.diff(parts) != 0) & (np.abs(np.diff(orbitals.energies)) < _SAME_SHELL))
    return [
        f"The {'upper' if parts[cut : cut + 2].min() else 'lower'} edge of the active space cuts a "
        f"degenerate shell (orbitals {cut + 1} and {cut + 2}), so degenerate states will split. "
        "Take in the whole shell, or leave it out."
        for cut in cuts
    ]


def _occupation_warnings(space: Space, active: Integers) -> list[str]:
    held = sum(np.count_nonzero(active < space.core + filled) for filled in (space.n_alpha, space.n_beta))
    singles = np.arange(space.n_beta, space.n_alpha) + space.core
    if held == space.n_alpha + space.n_beta and np.isin(singles, active).all():
        return []
    return [
        f"The active space does not contain the Hartree-Fock determinant, which has {held} electrons in "
        "these orbitals and needs its open shells active. Check the choice with `qvqa orbitals`, which "
        "counts from 1."
    ]
