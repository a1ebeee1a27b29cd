"""A cheap classical guess at a state: its reference's first-order wavefunction, on qubits.

It steers how shots are shared and where a circuit's fit begins. A poor guide costs variance, never bias.
"""

from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.operators import bit_masks
from qvqa.fermions.determinants import parities

_MOST_STATES = 200
_LEVEL_SHIFT = 0.3  # hartree, imaginary; keeps an intruder state's amplitude finite


class SparseState(NamedTuple):
    """Real amplitudes of some basis states."""

    states: Integers
    amplitudes: Floats

    def dense(self, n_qubits: int) -> Floats:
        return np.bincount(self.states, self.amplitudes, 2**n_qubits).astype(np.float64)


def pauli_images(x: Integers, z: Integers, state: SparseState) -> tuple[Integers, Floats]:
    """Real Pauli strings, as bit masks, applied to the state: for each a row of states and amplitudes."""
    phases = 1 - (np.bitwise_count(x & z) & 2).astype(np.float64)  # i to the number of Ys, which is even
    return x[:, None] ^ state.states, phases[:, None] * parities(z[:, None] & state.states) * state.amplitudes


def first_order(hamiltonian: SparsePauliOp, reference: SparseState) -> SparseState:
    """By Epstein-Nesbet perturbation theory, cut to the largest amplitudes."""
    x, z = bit_masks(hamiltonian.paulis.x), bit_masks(hamiltonian.paulis.z)
    weights = hamiltonian.coeffs.real
    images, amplitudes = pauli_images(x, z, reference)
    states, position = np.unique(np.append(reference.states, images), return_inverse=True)
    own, reached = np.split(position, [len(reference.states)])
    start = np.bincount(own, reference.amplitudes, len(states))
    image = np.bincount(reached, (weights[:, None] * amplitudes).ravel(), len(states))
    energy = start @ image
    gaps = parities(states[:, None] & z[x == 0]) @ weights[x == 0] - energy
    # Rounding keeps the choice among equal amplitudes the same on every machine.
    guess = (start - (image - energy * start) * gaps / (gaps**2 + _LEVEL_SHIFT**2)).round(8)
    kept = np.argsort(-abs(guess), kind="stable")[: min(_MOST_STATES, np.count_nonzero(guess))]
    return SparseState(states[kept], guess[kept] / np.linalg.norm(guess[kept]))
