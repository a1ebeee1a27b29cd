"""Qiskit circuits that prepare states and their overlaps."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qvqa.circuits.encoding import Encoding, make_encoding
from qvqa.circuits.gates import Angle, Gate, ansatz_gates
from qvqa.fermions.ansatz import Ansatz

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


def state_circuit(ansatz: Ansatz, parameters: ArrayLike) -> "QuantumCircuit":
    """The Jordan-Wigner circuit that prepares this state from |0...0>, with its angles bound."""
    angles = np.asarray(parameters, dtype=np.float64)
    if angles.shape != (ansatz.n_parameters,):
        raise ValueError(f"the ansatz has {ansatz.n_parameters} parameters, but got shape {angles.shape}")
    return preparation(ansatz, make_encoding(ansatz.n_orbitals, "jordan-wigner"), angles.tolist())


def preparation(ansatz: Ansatz, encoding: Encoding, angles: Sequence[Any]) -> "QuantumCircuit":
    """The state's circuit, with CX as its only two-qubit gate. `angles` are numbers or Qiskit parameters."""
    from qiskit import QuantumCircuit

    lone_and_negative = len(ansatz.reference) == 1 and ansatz.reference[0][1] < 0
    writer = _Writer(QuantumCircuit(encoding.n_qubits, global_phase=math.pi * lone_and_negative), angles)
    for gate in ansatz_gates(ansatz, encoding):
        writer.write(gate)
    return writer.finish()


class _Writer:
    """A CZ is a CX between two H gates. Each H is put off until it is needed, so that most cancel."""

    def __init__(self, circuit: "QuantumCircuit", angles: Sequence[Any]) -> None:
        self._circuit, self._angles = circuit, angles
        self._owed = [False] * circuit.num_qubits

    def write(self, gate: Gate) -> None:
        kind, target, control, angle = gate
        if control is not None:
            self._controlled(kind, control, target)
        elif kind == "h":
            self._owed[target] = not self._owed[target]
        elif kind == "ry":
            self._circuit.ry(self._value(angle, -1.0 if self._owed[target] else 1.0), target)
        elif (kind == "x") != self._owed[target]:
            self._circuit.x(target)
        else:
            self._circuit.z(target)

    def finish(self) -> "QuantumCircuit":
        for qubit in range(len(self._owed)):
            self._owe(qubit, False)
        return self._circuit

    def _controlled(self, kind: str, control: int, target: int) -> None:
        if kind == "cz" and self._owed[control] and not self._owed[target]:
            control, target = target, control
        self._owe(control, False)
        if kind in ("cx", "cz"):
            self._owe(target, kind == "cz")
            self._circuit.cx(control, target)
            return
        # XZ = -iY and ZX = iY, where Y = S X S^dagger. An H swaps the two.
        self._circuit.sdg(target)
        self._circuit.cx(control, target)
        self._circuit.s(target)
        (self._circuit.sdg if (kind == "cxz") != self._owed[target] else self._circuit.s)(control)

    def _owe(self, qubit: int, owed: bool) -> None:
        if self._owed[qubit] != owed:
            self._circuit.h(qubit)
            self._owed[qubit] = owed

    def _value(self, angle: Angle, sign: float) -> Any:
        first, *others = (sign * weight * (1.0 if p is None else self._angles[p]) for p, weight in angle)
        return sum(others, first)
