"""A brick wall of RY and CZ gates, and the angles with which it prepares a given real state."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import cycle, islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from scipy import linalg

from qvqa.arrays import Floats, Integers

Edge = tuple[int, int]

ACCURACY = 1e-7  # the distance between a fitted state and its target
_MAX_STEPS = 80
_CORRECTIONS = 2
_LEAST_DAMPING = 1e-13  # against rounding
_DAMPING = 0.2  # times the distance that is left, so that the last steps converge quadratically


class Wall:
    """So many bricks, each an RY on both qubits of an edge and then a CZ, and a last RY on every qubit.

    The bricks cycle through `edges`. The angles are two for each brick, then those of the last layer.
    """

    def __init__(self, n_qubits: int, edges: Sequence[Edge], n_bricks: int) -> None:
        self.n_qubits, self.bricks = n_qubits, list(islice(cycle(edges), n_bricks))
        self.n_inner = 2 * len(self.bricks)
        self.n_angles = self.n_inner + n_qubits
        states = np.arange(2**n_qubits)
        bits = states >> np.arange(n_qubits)[:, None] & 1
        # d/dt RY(t) = -iY/2 RY(t), and -iY flips a qubit with a sign.
        self._flipped, self._halves = states ^ 1 << np.arange(n_qubits)[:, None], bits - 0.5
        rows = _rows(self.bricks)
        self._layers = [[qubit for edge in row for qubit in edge] for row in rows] + [list(range(n_qubits))]
        self._signs = [np.prod([1.0 - 2 * bits[a] * bits[b] for a, b in row], axis=0) for row in rows] + [1.0]
        self._slots = np.concatenate(
            [depth * n_qubits + np.array(own) for depth, own in enumerate(self._layers)]
        )

    def body(self, angles: Sequence[Any]) -> QuantumCircuit:
        """The bricks without the last layer, which a change of basis or another wall's absorbs."""
        circuit = QuantumCircuit(self.n_qubits)
        for position, (first, second) in enumerate(self.bricks):
            circuit.ry(angles[2 * position], first)
            circuit.ry(angles[2 * position + 1], second)
            circuit.cz(first, second)
        return circuit

    def state(self, angles: Floats) -> Floats:
        vector = np.eye(1, 2**self.n_qubits)[0]
        for matrix, signs in zip(self._rotations(angles), self._signs, strict=True):
            vector = vector @ matrix * signs
        return np.asarray(vector)

    def fit(self, target: Floats, start: Floats) -> Floats | None:
        """Angles that prepare the target, up to its sign, by Levenberg-Marquardt; None if it gets stuck.

        Each step is the shortest that serves, so near targets get near angles, and with them the same noise.
        """
        angles, damping = start, _DAMPING
        state, slopes = self._linearised(angles)
        target = target if state @ target >= 0 else -target
        distance = np.linalg.norm(target - state)
        for _ in range(_MAX_STEPS):
            if distance < ACCURACY:
                return angles
            solve = _shortest_steps(state, slopes, float(damping * distance))
            step = solve(target - state)
            moved, predicted = angles + step, state + step @ slopes
            # Weakly entangled states lie in narrow, curved valleys. These corrections follow the curve.
            for _ in range(_CORRECTIONS):
                moved += solve(predicted - self.state(moved))
            reached = self._linearised(moved)
            if (left := np.linalg.norm(target - reached[0])) < distance:
                angles, (state, slopes), distance, damping = moved, reached, left, damping / 3
            else:
                damping *= 4
        return None

    def sensitivity(self, angles: Floats, basis_states: Integers) -> float:
        """How far the angles must move to change these amplitudes."""
        solve = _shortest_steps(*self._linearised(angles), 0.0)
        return float(np.linalg.norm(solve(np.eye(2**self.n_qubits)[:, basis_states])))

    def _linearised(self, angles: Floats) -> tuple[Floats, Floats]:
        """The state, and a row for its derivative by each angle."""
        rows = np.zeros((1 + self.n_angles, 2**self.n_qubits))
        rows[0, 0], filled = 1.0, 1
        for matrix, qubits, signs in zip(self._rotations(angles), self._layers, self._signs, strict=True):
            rows[:filled] = rows[:filled] @ matrix
            rows[filled : filled + len(qubits)] = rows[0, self._flipped[qubits]] * self._halves[qubits]
            filled += len(qubits)
            rows[:filled] *= signs
        return rows[0], rows[1:]

    def _rotations(self, angles: Floats) -> Floats:
        """Each layer's RY gates as one matrix, which acts on rows."""
        halves = np.zeros(len(self._layers) * self.n_qubits)
        halves[self._slots] = angles / 2
        cos, sin = np.cos(halves), np.sin(halves)
        gates = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, self.n_qubits, 2, 2).swapaxes(0, 1)
        return np.asarray(reduce(_kron, gates))


def _shortest_steps(state: Floats, slopes: Floats, damping: float) -> Callable[[Floats], Floats]:
    """From a wanted change of the state to the damped least-norm change of the angles."""
    # No angle changes the state's length, so the state itself fills that null direction.
    normal = slopes.T @ slopes + np.outer(state, state) + (damping + _LEAST_DAMPING) * np.eye(len(state))
    factor = linalg.cho_factor(normal, check_finite=False)
    return lambda change: np.asarray(slopes @ linalg.cho_solve(factor, change, check_finite=False))


def _kron(low: Floats, high: Floats) -> Floats:
    size = 2 * low.shape[1]
    return (high[:, :, None, :, None] * low[:, None, :, None, :]).reshape(-1, size, size)


def _rows(bricks: Sequence[Edge]) -> list[list[Edge]]:
    """Runs of bricks that share no qubit."""
    rows: list[list[Edge]] = []
    for brick in bricks:
        if not rows or any(qubit in edge for edge in rows[-1] for qubit in brick):
            rows.append([])
        rows[-1].append(brick)
    return rows
