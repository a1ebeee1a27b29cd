"""The classical half of state-averaged CASSCF: the best orbitals for measured density matrices."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, lib, mcscf
from scipy import linalg

from qvqa.arrays import Floats
from qvqa.chemistry.active import Solution
from qvqa.result import State

_MACRO_ITERATIONS = 4  # each transforms the integrals; later ones would only fit densities that will change


class FixedDensities(NamedTuple):
    """A PySCF `fcisolver` whose state never changes."""

    rdm1: Floats
    rdm2: Floats

    def energy(self, one_body: Floats, two_body: Floats, constant: float) -> float:
        repulsion = np.vdot(ao2mo.restore(1, two_body, len(self.rdm1)), self.rdm2)
        return float(constant + np.vdot(one_body, self.rdm1) + repulsion / 2)

    def kernel(self, h1: Floats, h2: Floats, *_: Any, ecore: float = 0.0, **__: Any) -> tuple[float, None]:
        return self.energy(h1, h2, ecore), None

    def make_rdm12(self, *_: Any) -> tuple[Floats, Floats]:
        return self.rdm1, self.rdm2


def improved_orbitals(solution: Solution, states: list[State]) -> tuple[Floats, float]:
    """Orbitals that lower the states' average energy, and by how much. Each keeps its place and sign."""
    system = solution.system
    rdm1, rdm2 = np.array([s.rdm1 for s in states]), np.array([s.rdm2 for s in states])
    average = FixedDensities(rdm1.mean(axis=0), rdm2.mean(axis=0))
    casscf = mcscf.mc1step.CASSCF(solution.field, system.n_orbitals, (system.n_alpha, system.n_beta))
    # An FCIDUMP's inactive orbitals have no labels. Its gradient keeps the symmetry by itself.
    casscf.fcisolver, casscf.extrasym = average, solution.irreps if solution.field.mol.natm else None
    casscf.verbose, casscf.chkfile, casscf.canonicalization = 0, None, False
    casscf.max_cycle_macro, casscf.max_stepsize = _MACRO_ITERATIONS, 0.05
    if not casscf.uniq_var_indices(len(solution.irreps), solution.core, system.n_orbitals, None).any():
        return solution.coefficients, 0.0
    with lib.with_omp_threads(1):
        energy, _, _, coefficients, _ = casscf.kernel(solution.coefficients)
    return np.array(coefficients), average.energy(system.one_body, system.two_body, system.constant) - energy


def carried_over(occupied: Floats, solution: Solution) -> Floats | None:
    """A nearby geometry's inactive and active orbitals, made orthonormal here and completed.

    None if they do not have the irreps of the solution's own.
    """
    given, size = solution.coefficients, solution.active.stop
    if occupied.shape != given[:, :size].shape:
        return None
    projected = given.T @ solution.field.get_ovlp() @ occupied
    projected *= solution.irreps[:, None] == solution.irreps[:size]
    rotation = np.zeros((len(projected),) * 2)
    for irrep in np.unique(solution.irreps):
        own = np.flatnonzero(solution.irreps == irrep)
        kept = own[own < size]
        block = projected[np.ix_(own, kept)]
        if block.size and linalg.svdvals(block).min() < 0.5:
            return None
        complete, triangle = np.linalg.qr(block, mode="complete")  # the core first, so that it stays pure
        complete[:, : len(kept)] *= np.sign(np.diag(triangle))
        rotation[np.ix_(own, own)] = complete
    return np.asarray(given @ rotation)
