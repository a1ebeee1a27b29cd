"""What `FCISolver` hands to PySCF as a CI vector."""

import math
from typing import Any

import numpy as np
from pyscf import fci

from qvqa.arrays import Floats
from qvqa.errors import InputError
from qvqa.interop.integrals import Arrangement, transformed
from qvqa.interop.nevpt2 import can_simulate, ci_matrices
from qvqa.interop.orbitals import FixedDensities
from qvqa.result import Result


class MeasuredState(np.ndarray[Any, Any]):
    """A state's measured density matrices and <S^2>, attached to the amplitudes of its simulated circuit.

    CASCI, CASSCF and their gradients read only what was measured. The amplitudes serve PySCF's analysis and
    NEVPT2, and are empty where there are too many. An array derived from this one is a plain CI vector.
    """

    densities: tuple[Floats, ...] | None = None  # rdm1 and rdm2, as far as they were measured
    s_squared = 0.0
    electrons = (0, 0)

    @classmethod
    def make(cls, amplitudes: Floats, densities: Any, s_squared: float, electrons: Any) -> "MeasuredState":
        state = np.ascontiguousarray(amplitudes).view(cls)
        state.densities, state.s_squared, state.electrons = tuple(densities), s_squared, tuple(electrons)
        return state

    @classmethod
    def of(cls, vector: Any, norb: int, nelec: Any) -> "MeasuredState":
        """The state itself, or one with the exact properties of a plain CI vector."""
        if isinstance(vector, cls) and vector.densities is not None:
            return vector
        vector, electrons = np.asarray(vector), fci.addons._unpack_nelec(nelec)
        densities = fci.direct_spin1.make_rdm12(vector, norb, electrons)
        return cls.make(vector, densities, fci.spin_op.spin_square0(vector, norb, electrons)[0], electrons)

    @property
    def spin(self) -> float:
        return math.sqrt(max(self.s_squared, 0.0) + 0.25) - 0.5

    def density(self, order: int) -> Floats:
        if self.densities is None or len(self.densities) < order:
            raise InputError(f"PySCF needs method.density_matrices = {order} here. Raise it in the settings.")
        return self.densities[order - 1].copy()

    def densities_by_spin(self) -> tuple[Floats, Floats]:
        """In a spin eigenstate the spin density follows from the spin-summed matrices."""
        rdm1, (up, down) = self.density(1), self.electrons
        if up == down:
            return rdm1 / 2, rdm1 / 2
        spin = max(round(self.spin - (up - down) / 2) + (up - down) / 2, abs(up - down) / 2)
        highest = ((2 - (up + down) / 2) * rdm1 - np.einsum("pkkq->pq", self.density(2))) / (spin + 1)
        excess = (up - down) / (2 * spin) * highest
        return (rdm1 + excess) / 2, (rdm1 - excess) / 2

    def energy(self, one_body: Floats, two_body: Floats, constant: float) -> float:
        return FixedDensities(self.density(1), self.density(2)).energy(one_body, two_body, constant)

    def rotated(self, orbitals: Floats) -> "MeasuredState":
        """The same state over other orbitals, given as columns."""
        amplitudes = np.asarray(self)
        if amplitudes.size:
            amplitudes = fci.addons.transform_ci(amplitudes, self.electrons, orbitals)
        densities = [transformed(matrix, orbitals) for matrix in self.densities or ()]
        return self.make(amplitudes, densities, self.s_squared, self.electrons)


def measured_states(result: Result, arranged: Arrangement, electrons: tuple[int, int]) -> list[MeasuredState]:
    """The result's states over the orbitals that PySCF gave."""
    system, states = arranged.system, result.states
    matrices = ci_matrices(states, system) if can_simulate(system) else [np.empty((0, 0))] * len(states)
    return [
        MeasuredState.make(
            matrix if electrons[0] >= electrons[1] else matrix.T,
            [np.array(density) for density in (state.rdm1, state.rdm2) if density is not None],
            state.s_squared,
            electrons,
        ).rotated(arranged.rotation.T)
        for state, matrix in zip(states, matrices, strict=True)
    ]
