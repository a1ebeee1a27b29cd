"""Noticing that the default multiplicity hides the ground state.

A run finds states of every higher spin too, but only within its active space. The orbitals of a low-spin mean
field may make one that misses a high-spin ground state, as for Mn2+.
"""

from typing import Any

from qvqa.chemistry.scf import high_spin_energy
from qvqa.fermions.system import System

_CLEARLY = 0.01  # hartree
_OUT_OF_REACH = 0.1  # hartree; from further above the default, a still higher spin does not come back down


def multiplicity_warnings(field: Any, system: System) -> list[str]:
    """A warning if a higher spin has a clearly lower mean field, which the active space does not reach."""
    mol = field.mol
    energies: dict[int, float] = {}
    for flips in range(1, min(mol.nelec[1], field.mo_coeff.shape[1] - mol.nelec[0]) + 1):
        energy = high_spin_energy(field, flips)
        if energy > min([field.e_tot, *energies.values()]) + _OUT_OF_REACH:
            break
        energies[flips] = energy
    flips = min(energies, key=energies.__getitem__, default=0)
    if not flips or energies[flips] > field.e_tot - _CLEARLY:
        return []
    if flips <= min(system.n_beta, system.n_orbitals - system.n_alpha):
        diagonal = system.diagonal()
        best = diagonal.lowest_occupation(system.n_alpha + flips, system.n_beta - flips)
        if system.constant + diagonal.energies(best) < energies[flips] + _CLEARLY:
            return []
    default, higher = mol.spin + 1, mol.spin + 2 * flips + 1
    return [
        f"Hartree-Fock is lower with multiplicity {higher} than with the default, {default}, and this active "
        f"space describes that state poorly. Set molecule.multiplicity = {higher} if it is meant, or else "
        f"to {default}."
    ]
