"""Zero-noise extrapolation: each gate G is run as G (G^-1 G)^k, which multiplies its errors by 2k + 1.

Noise draws a value towards that of the fully mixed state, about exponentially in the factor. So the distance
from that value is fitted as an exponential, times a parabola if there are three factors, and read off at 0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate

from qvqa.arrays import Floats
from qvqa.backends.mitigation.readout import Reading
from qvqa.variational.queries import Estimate

# Wide factors keep the variance low, but the most folded circuit must keep a good part of its signal.
_ERRORS_WHEN_FOLDED = 0.5  # expected in one shot
_MOST_FOLDS = 4  # between one factor and the next
_FASTEST_DECAY = 3.0  # of the signal, in e-foldings up to the last factor; beyond it only noise is fitted
_CLEAR_SIGNAL = 0.5  # of an observable's spread; a value nearer to the mixed one does not show the decay
# Terms decay at different rates. A fit misses about this share of the first Taylor term that it leaves out.
_UNEVENNESS = 0.12
# Folding repeats a gate's errors only approximately, so this share of the correction is in doubt. Dephasing
# commutes with CZ, but passes through other two-qubit gates as a different error.
_UNEXPLAINED = 0.01
_UNEXPLAINED_BY_GATE = {"cx": 0.1, "ecr": 0.1}


class Mixed(NamedTuple):
    """An observable's mean in the fully mixed state, and its scatter there."""

    value: float
    spread: float


def noise_factors(errors: float, shots: float) -> tuple[int, ...]:
    """For so many expected gate errors in a shot. A third factor is used where shots would show its gain."""
    if errors <= 0:
        return (1,)
    step = 2 * min(max(round((_ERRORS_WHEN_FOLDED / errors - 1) / 4), 1), _MOST_FOLDS)
    if _truncation((1, 1 + step), errors) * math.sqrt(shots) < 0.5:
        return 1, 1 + step
    return 1, 1 + step, 1 + 2 * step


def shot_shares(factors: Sequence[int], errors: float) -> Floats:
    """Each factor's share of the shots, in proportion to its weight in the extrapolated value."""
    weights = abs(_weights(factors, errors))
    return np.asarray(weights / weights.sum())


def folded(circuit: QuantumCircuit, factor: int) -> QuantumCircuit:
    """RZ is left alone, as devices do it in software. Barriers keep a provider from undoing the folds."""
    longer = circuit.copy_empty_like()
    for step in circuit.data:
        longer.append(step, copy=False)
        if isinstance(step.operation, Gate) and step.name != "rz":
            for gates in [_inverse(step.operation), [step.operation]] * (factor // 2):
                longer.barrier(step.qubits)
                for gate in gates:
                    longer.append(gate, step.qubits, copy=False)
    return longer


def extrapolated(
    factors: Sequence[int], readings: Sequence[Reading], mixed: Mixed, errors: float, circuit: QuantumCircuit
) -> Estimate:
    """The value at zero noise, with the bias that is likely left."""
    distances = np.array([reading.estimate.value for reading in readings]) - mixed.value
    decay = errors
    if distances[0] * distances[-1] > 0 and abs(distances[0]) > _CLEAR_SIGNAL * mixed.spread:
        decay = max(math.log(distances[0] / distances[-1]) / (factors[-1] - 1), 0.0)
    # A fitted rate moves with the readings, but to first order that leaves the value as it is.
    weights = _weights(factors, decay)
    distance = float(weights @ distances)
    bias = _truncation(factors, decay) * max(abs(distance), mixed.spread)
    unexplained = max(_UNEXPLAINED_BY_GATE.get(name, _UNEXPLAINED) for name in circuit.count_ops())
    bias += unexplained * max(abs(distance - distances[0]), min(errors, 1.0) * mixed.spread)
    shots = sum(reading.estimate.shots for reading in readings)
    return Estimate(mixed.value + distance, _std(weights, readings), shots, float(bias))


def _truncation(factors: Sequence[int], decay: float) -> float:
    """The likely relative error of a fit."""
    omitted = math.prod(decay * factor for factor in factors) / math.factorial(len(factors))
    return min(_UNEVENNESS * omitted, 1.0)


def _weights(factors: Sequence[int], decay: float) -> Floats:
    """Richardson's, for the polynomial that is left once the exponential is divided out."""
    lagrange = [math.prod(other / (other - own) for other in factors if other != own) for own in factors]
    return np.asarray(lagrange * np.exp(min(decay, _FASTEST_DECAY / factors[-1]) * np.array(factors)))


def _std(weights: Floats, readings: Sequence[Reading]) -> float:
    own = weights * [reading.estimate.std for reading in readings]
    shared = weights @ np.array([reading.shifts for reading in readings])
    return math.sqrt(own @ own + shared @ shared)


def _inverse(gate: Gate) -> list[Gate]:
    # No device has the inverse of SX, and a noise model would let it run without errors.
    return [RZGate(math.pi), gate, RZGate(math.pi)] if gate.name == "sx" else [gate.inverse()]
