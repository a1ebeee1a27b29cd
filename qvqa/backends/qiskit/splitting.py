"""Splits a circuit into the part that all its bases share and a noisy measurement of each qubit."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import RYGate, RZGate
from qiskit.quantum_info import SuperOp

from qvqa.arrays import Floats
from qvqa.backends.extras import optional
from qvqa.backends.qiskit.noise import Noise
from qvqa.errors import RunError

_MOST_ELEMENTS = 2**21  # in the arrays of one contraction
# The gates with angles that IBM's devices have had, as rotations in the order of their action.
_ROTATIONS: dict[str, Callable[..., list[tuple[type[Gate], Any]]]] = {
    "ry": lambda theta: [(RYGate, theta)],
    "rz": lambda phi: [(RZGate, phi)],
    "u1": lambda phi: [(RZGate, phi)],
    "u2": lambda phi, lam: [(RZGate, lam), (RYGate, np.pi / 2), (RZGate, phi)],
    "u3": lambda theta, phi, lam: [(RZGate, lam), (RYGate, theta), (RZGate, phi)],
}


class _Turn(NamedTuple):
    """A rotation by `offset + row @ slopes`. Its superoperator is linear in 1, the cosine and the sine."""

    offset: float
    slopes: Floats
    harmonics: Any

    def at(self, rows: Floats) -> Any:
        angles = (self.offset + rows @ self.slopes)[:, None, None]
        constant, even, odd = self.harmonics
        return constant + even * np.cos(angles) + odd * np.sin(angles)


class Split:
    """A qubit's tail begins at its first gate with a parameter among the `varying` columns of the rows."""

    def __init__(
        self, circuit: QuantumCircuit, qubits: tuple[int, ...], varying: tuple[int, ...], noise: Noise
    ) -> None:
        parameters = list(circuit.parameters)
        turning = {parameters[index] for index in varying}
        self.body = QuantumCircuit(circuit.qubits)
        tails: dict[Any, list[Any]] = {}
        for step in (step for step in circuit.data if step.name != "measure"):
            turns = any(turning & getattr(angle, "parameters", set()) for angle in step.params)
            if not turns and tails.keys().isdisjoint(step.qubits):
                place = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
                for operation in noise.with_error(step.operation, place):
                    self.body.append(operation, step.qubits, copy=False)
            elif len(step.qubits) == 1:
                tails.setdefault(step.qubits[0], []).append(step.operation)
            else:
                raise RunError("The change of basis has moved ahead of a two-qubit gate.")
        self.body.append(optional("qiskit_aer.library", "aer").SaveDensityMatrix(len(qubits)), qubits)
        self.columns = [parameters.index(parameter) for parameter in self.body.parameters]
        self._tails = [_factors(tails.get(circuit.qubits[q], []), q, parameters, noise) for q in qubits]

    def effects(self, rows: Floats) -> list[Any]:
        """For each qubit, of shape (rows, outcome, 4): the outcome's chance, as a form of its state."""
        return [
            np.broadcast_to(
                reduce(np.matmul, (own.at(rows) if isinstance(own, _Turn) else own for own in tail)),
                (len(rows), 2, 4),
            )
            for tail in self._tails
        ]


def chances(density: Any, effects: Sequence[Any]) -> Floats:
    """The probability of each outcome in each row."""
    n = len(effects)
    # Qiskit's superoperators stack columns, and its first qubit is the last axis.
    paired = density.reshape((2,) * 2 * n).transpose([axis for q in range(n) for axis in (n + q, q)])
    size, found = max(_MOST_ELEMENTS // 4**n, 1), []
    for start in range(0, len(effects[0]), size):
        state = paired.reshape(1, 1, -1)
        for effect in reversed(effects):
            state = effect[start : start + size, None] @ state.reshape(*state.shape[:2], 4, -1)
            state = state.reshape(len(state), -1, state.shape[-1])
        found.append(state[..., 0].real)
    return np.concatenate(found)


def _factors(gates: list[Gate], qubit: int, parameters: list[Parameter], noise: Noise) -> list[Any]:
    """The noisy readout, then the superoperators of the gates and their errors, in reverse order."""
    factors: list[Any] = [noise.readout[qubit].T @ np.eye(4)[[0, 3]]]
    for gate in reversed(gates):
        if (error := noise.after(gate.name, (qubit,))) is not None:
            factors[-1] = factors[-1] @ error
        if not gate.is_parameterized():
            factors[-1] = factors[-1] @ SuperOp(gate).data
            continue
        for rotation, angle in reversed(_ROTATIONS[gate.name](*gate.params)):
            factors += [_turn(rotation, angle, parameters), np.eye(4)]
    return factors


def _turn(rotation: type[Gate], angle: Any, parameters: list[Parameter]) -> _Turn:
    own = getattr(angle, "parameters", ())
    slopes = [float(angle.gradient(parameter)) if parameter in own else 0.0 for parameter in parameters]
    offset = angle.bind(dict.fromkeys(own, 0.0)) if own else angle
    none, quarter, half = (SuperOp(rotation(turns * np.pi / 2)).data for turns in range(3))
    mean = (none + half) / 2
    return _Turn(float(offset), np.array(slopes), (mean, none - mean, quarter - mean))
