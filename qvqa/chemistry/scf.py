"""The lowest converged, stable, symmetry-adapted RHF or ROHF solution."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from pyscf import gto, scf

from qvqa.arrays import Floats
from qvqa.errors import RunError

SAME_ENERGY = 1e-7
_GUESSES = ("minao", "1e", "huckel")
_MAX_DESCENTS = 5
_LEVEL_SHIFT = 0.5  # hartree
_NUMERICAL_FAILURES = (np.linalg.LinAlgError, RuntimeError, ValueError, IndexError, AssertionError)


def lowest_solution(molecules: list[Any]) -> tuple[Any, list[str]]:
    """The best mean field over several guesses and over `molecules`, one geometry in several frames."""
    best, best_is_stable = None, False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a failed attempt is noisy, and is judged by its result
        for mol in molecules:
            seen: list[float] = []
            for guess in _GUESSES:
                field = _from_guess(mol, guess)
                if field is None or any(abs(field.e_tot - energy) < SAME_ENERGY for energy in seen):
                    continue
                seen.append(field.e_tot)
                field, stable = _descend(field)
                if best is None or _improves(field, best):
                    best, best_is_stable = field, stable
    if best is None:
        raise RunError(
            "Hartree-Fock did not converge from any guess, even with second-order steps. "
            "Check the geometry, its unit, the charge and the multiplicity, or supply an FCIDUMP."
        )
    unstable = "The Hartree-Fock solution may be unstable. That matters only in a reduced active space."
    return best, [] if best_is_stable else [unstable]


def _improves(field: Any, best: Any) -> bool:
    """Lower, and no less symmetric.

    D2h cannot tell that a solution has lost a molecule's higher symmetry. Stretched N2 has such a one below
    the usual one, with pi_x filled and pi_y empty, and its orbitals make a much worse active space.
    """
    return bool(field.e_tot < best.e_tot - SAME_ENERGY and _equal_moments(field) >= _equal_moments(best))


def _equal_moments(field: Any) -> int:
    """How round the electron density is: 2 for a sphere, 1 for a cylinder, and otherwise 0."""
    density = (field.mo_coeff * field.mo_occ) @ field.mo_coeff.T
    moments = np.linalg.eigvalsh(np.tensordot(field.mol.intor("int1e_rr"), density).reshape(3, 3))
    return int(np.count_nonzero(np.diff(moments) < 1e-4))


def field_on_integrals(one_body: Floats, packed: Floats, constant: float, n_alpha: int, n_beta: int) -> Any:
    """An unsolved mean field over orthonormal orbitals. `packed` has each distinct (pq|rs) once."""
    mol = gto.M(verbose=0, parse_arg=False)
    mol.nelec, mol.nao, mol.incore_anyway = (n_alpha, n_beta), len(one_body), True
    field = _mean_field(mol)
    field.get_hcore, field.get_ovlp = lambda *_: one_body, lambda *_: np.eye(len(one_body))
    field.energy_nuc, field._eri = lambda *_: constant, packed
    return field


def relaxed_field(field: Any, coefficients: Floats, occupations: Floats, only_nearby: bool = False) -> Any:
    """The lower solution from this determinant and from the bare Hamiltonian's, if either converges."""
    starts = [coefficients] if only_nearby else [coefficients, np.linalg.eigh(field.get_hcore())[1]]
    solutions = []
    for start in starts:
        with suppress(*_NUMERICAL_FAILURES):
            solver = field.copy().run(field.make_rdm1(start, occupations))
            if not solver.converged:
                solver = field.copy().newton().run(start, occupations)
            solutions += [solver] if solver.converged else []
    return min(solutions, key=lambda solver: round(solver.e_tot, 6), default=None)


def high_spin_energy(field: Any, flips: int) -> float:
    """The mean field's energy with so many more electrons spin up: a quick estimate, from above."""
    mol = field.mol.copy()
    mol.spin += 2 * flips
    coefficients = field.mo_coeff[:, np.lexsort((field.mo_energy, -field.mo_occ))]
    up, down = (coefficients[:, :electrons] @ coefficients[:, :electrons].T for electrons in mol.nelec)
    energies = [np.inf]
    for start in (np.array([up, down]), None):
        solver = _mean_field(mol).set(conv_tol=1e-4, conv_tol_grad=1e-2, max_cycle=20, _eri=field._eri)
        with warnings.catch_warnings(action="ignore"), suppress(*_NUMERICAL_FAILURES):
            energies.append(solver.kernel(start))  # converged or not, it is a determinant's
    return float(min(energies))


def _mean_field(mol: Any) -> Any:
    field = scf.RHF(mol)  # ROHF for an open shell
    field.chkfile = None
    field.gcp = False  # left unset, looking it up makes PySCF import all its modules
    field.conv_tol = 1e-11
    field.conv_tol_grad = 1e-6
    return field


def _from_guess(mol: Any, guess: str) -> Any:
    try:
        if (field := _mean_field(mol).run(init_guess=guess)).converged:
            return field
        # Where an oscillation was cut off depends on rounding, so the retry begins at the guess again.
        field = _mean_field(mol).run(init_guess=guess, level_shift=_LEVEL_SHIFT)
        return _second_order(field, field.mo_coeff)
    except _NUMERICAL_FAILURES:
        return None  # not every guess exists for every basis and electron count


def _second_order(field: Any, coefficients: Any) -> Any:
    solver = _mean_field(field.mol).newton()
    solver.kernel(coefficients, field.mo_occ)
    return solver.undo_soscf() if solver.converged else None


def _descend(field: Any) -> tuple[Any, bool]:
    """Follow instabilities that keep the symmetry. Breaking it would cost more than the energy gains."""
    for _ in range(_MAX_DESCENTS):
        try:
            stable, rotated = _stability(field)
            lower = None if stable else _second_order(field, rotated)
        except _NUMERICAL_FAILURES:
            break
        if lower is None or lower.e_tot > field.e_tot - SAME_ENERGY:
            return field, stable or lower is not None  # coming back to it means a flat direction
        field = lower
    return field, False


def _stability(field: Any) -> tuple[bool, Any]:
    """Whether the solution is a minimum, and otherwise orbitals further downhill."""
    irreps = orbital_irreps(field)
    mixable = (irreps[:, None] == irreps) & (field.mo_occ[:, None] > field.mo_occ)
    if field.mol.nelectron == 1 or not mixable.any():
        return True, None
    # PySCF searches only directions in which the gradient is not exactly zero.
    nudged = field.copy()
    nudged.mo_coeff = field.mo_coeff @ (np.eye(len(irreps)) + 1e-9 * mixable - 1e-9 * mixable.T)
    rotated, _, stable, _ = nudged.stability(return_status=True)
    return bool(stable), rotated


def orbital_irreps(field: Any) -> Any:
    if not field.mol.symmetry:
        return np.zeros(len(field.mo_occ), dtype=np.int64)
    return np.array(scf.hf_symm.get_orbsym(field.mol, field.mo_coeff), dtype=np.int64)
