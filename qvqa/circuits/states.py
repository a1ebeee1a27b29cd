"""Qiskit circuits that prepare states and their overlaps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qvqa.circuits.encoding import Encoding, make_encoding
from qvqa.circuits.gates import Gate, excitation_gates, reference_gates
from qvqa.fermions.ansatz import Ansatz


def state_circuit(ansatz: Ansatz, parameters: ArrayLike) -> QuantumCircuit:
    """The Jordan-Wigner circuit that prepares this state from |0...0>, with its angles bound."""
    angles = np.asarray(parameters, dtype=np.float64)
    if angles.shape != (ansatz.n_parameters,):
        raise ValueError(f"the ansatz has {ansatz.n_parameters} parameters, but got shape {angles.shape}")
    return preparation(ansatz, make_encoding(ansatz.n_orbitals, "jordan-wigner"), angles.tolist())


def preparation(ansatz: Ansatz, encoding: Encoding, angles: Sequence[Any]) -> QuantumCircuit:
    """The state's circuit, where `angles` are numbers or Qiskit parameters."""
    lone_and_negative = len(ansatz.reference) == 1 and ansatz.reference[0][1] < 0
    circuit = QuantumCircuit(encoding.n_qubits, global_phase=math.pi * lone_and_negative)
    _append(circuit, reference_gates(encoding, ansatz.reference), 1.0)
    for source, target, parameter, factor in ansatz.rotations:
        _append(circuit, excitation_gates(encoding, source, target), factor * angles[parameter])
    return circuit


def _append(circuit: QuantumCircuit, gates: list[Gate], amplitude: Any) -> None:
    for target, control, angle in gates:
        if angle is not None:
            circuit.ry(angle * amplitude, target)
        elif control is not None:
            circuit.cx(control, target)
        else:
            circuit.x(target)
