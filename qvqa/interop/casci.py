"""A PySCF mean field or CASCI object as a `System`. PySCF makes the integrals, with whatever it has added."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, mcscf, scf

from qvqa.arrays import Floats, Integers
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.interop.integrals import UNRESTRICTED, checked_system, with_pyscf_labels

_ORTHONORMAL = 1e-6


def as_casci(problem: Any) -> Any:
    """A CASCI or CASSCF object itself, or all of a mean field's orbitals as an active space."""
    field = getattr(problem, "_scf", problem) if isinstance(problem, mcscf.casci.CASBase) else problem
    if hasattr(field.mol, "lattice_vectors"):
        raise InputError("problem: it is periodic. Write an active space's real integrals as an FCIDUMP.")
    if hasattr(field, "with_solvent") or hasattr(problem, "with_solvent"):
        raise InputError("problem: a solvent responds to the state. Use qvqa.FCISolver as PySCF's fcisolver.")
    if problem.mo_coeff is None:
        raise InputError("problem: it has no orbitals yet. Call the mean field's kernel() first.")
    if not isinstance(field, scf.hf.RHF) or np.ndim(problem.mo_coeff) != 2:
        raise InputError(f"problem: {UNRESTRICTED} Use RHF or ROHF, or natural orbitals in mcscf.CASCI.")
    if np.iscomplexobj(problem.mo_coeff):
        raise InputError("problem: its orbitals are complex. Use real ones.")
    if field is not problem:
        return problem
    return mcscf.CASCI(field, field.mo_coeff.shape[1], field.mol.nelec)


def casci_system(casci: Any) -> System:
    mol, orbitals, n = casci.mol, np.asarray(casci.mo_coeff), casci.ncas
    core, active = orbitals[:, : casci.ncore], orbitals[:, casci.ncore : casci.ncore + n]
    occupied = np.hstack([core, active])
    metric = occupied.T @ casci._scf.get_ovlp() @ occupied
    if active.shape[1] < n or abs(metric - np.eye(len(metric))).max() > _ORTHONORMAL:
        raise InputError(f"problem: mo_coeff must begin with {casci.ncore + n} orthonormal orbitals.")
    with lib.with_omp_threads(1):  # threads change the last bits, which a resume compares
        (one_body, constant), two_body = casci.get_h1eff(orbitals), casci.get_h2eff(orbitals)
    two_body = ao2mo.restore(1, np.asarray(two_body), n)
    system = checked_system(one_body, two_body, constant, casci.nelecas, *_dipole(mol, core, active))
    if casci._scf.mo_coeff is not None and not casci._scf.converged:
        system = replace(system, warnings=("The mean field had not converged.",))
    if not mol.symmetry:
        return system
    return with_pyscf_labels(system, orbital_irreps(casci)[casci.ncore : casci.ncore + n], mol.groupname)


def orbital_irreps(casci: Any) -> Integers:
    """Of all its orbitals, in D2h or a subgroup; zeros where they have none."""
    orbitals = np.array(casci.mo_coeff)  # without a tag, which a user's rotation may have left stale
    try:
        if casci.mol.symmetry:
            return np.array(scf.hf_symm.get_orbsym(casci.mol, orbitals, casci._scf.get_ovlp(), True) % 10)
    except ValueError:
        pass
    return np.zeros(orbitals.shape[1], dtype=np.int64)


def _dipole(mol: Any, core: Floats, active: Floats) -> tuple[Floats | None, Floats | None]:
    if not mol.natm or mol.nao != len(active):  # a model Hamiltonian has no positions
        return None, None
    with mol.with_common_orig((0, 0, 0)):
        positions = mol.intor("int1e_r")
    fixed = mol.atom_charges() @ mol.atom_coords() - np.tensordot(positions, 2 * core @ core.T)
    return active.T @ positions @ active, fixed
