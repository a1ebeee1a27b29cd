"""What a measurement plan is, and the bases that every planner starts from."""

from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.operators import bit_masks, bit_rows

Part = tuple[Integers, Floats]  # Z strings as bit masks, none of them the identity, and their weights

_LEAST_SHARE = 0.05  # of an even share, in case the guide is wrong that a basis does not vary


class Plan(NamedTuple):
    """An observable as a constant plus parts, each diagonal once the qubits are turned to its basis."""

    constant: float
    bases: Integers  # for each basis and qubit: 0 to measure Z, 1 for X and 2 for Y
    parts: list[Part]
    deviations: Floats  # of one shot in each basis, as far as the guide can tell


class Strings(NamedTuple):
    """Weighted Pauli strings. A qubit has X if it is only in `x`, Z if only in `z`, and Y if in both."""

    x: Integers
    z: Integers
    weights: Floats

    @classmethod
    def of(cls, operator: SparsePauliOp) -> "Strings":
        return cls(bit_masks(operator.paulis.x), bit_masks(operator.paulis.z), operator.coeffs.real)


def covering_bases(strings: Strings, n_qubits: int) -> Integers:
    """Bases that between them see every string but the identity, by first fit from the longest down.

    Qiskit's own grouping needs memory for every pair of strings.
    """
    supports = strings.x | strings.z
    order = np.argsort(-np.bitwise_count(supports).astype(np.int64), kind="stable")
    x, z = np.zeros((2, len(order) + 1), dtype=np.int64)
    count = 0
    for term in order[supports[order] != 0]:
        open_x, open_z = x[: count + 1], z[: count + 1]
        clashes = (open_x ^ strings.x[term] | open_z ^ strings.z[term]) & (open_x | open_z) & supports[term]
        fit = int(np.argmax(clashes == 0))
        x[fit] |= strings.x[term]
        z[fit] |= strings.z[term]
        count = max(count, fit + 1)
    return bit_rows(x[:count], n_qubits) + bit_rows(x[:count] & z[:count], n_qubits)


def shares_for(deviations: Floats) -> Floats:
    """Shots in proportion to each basis's standard deviation give the least variance of the sum."""
    sizes = np.maximum(deviations, _LEAST_SHARE * deviations.mean() or 1.0)
    return np.asarray(sizes / sizes.sum())
