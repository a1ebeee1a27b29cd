"""The errors that Aer simulates on some qubits of a device."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Instruction
from qiskit.quantum_info import SuperOp

from qvqa.backends.extras import optional
from qvqa.backends.qiskit import layout
from qvqa.backends.qiskit.devices import SIMULATED_GATES, Device
from qvqa.config.backend import NoiseConfig


class Noise:
    """The qubits are numbered from 0. `readout[q][i, j]` is the chance that bit i is read as j."""

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        self._aer = optional("qiskit_aer", "aer")
        self.readout = [np.eye(2) for _ in qubits]
        self._errors: dict[tuple[str, tuple[int, ...] | None], Any] = {}  # with None, on any qubits
        if device.backend is not None:
            self._read_target(layout.patch(device.backend.target, qubits))
        elif device.noise is not None:
            self._read_config(device.noise)
        self._merged: dict[tuple[str, tuple[int, ...]], Instruction] = {}
        self.after = cache(self._superoperator)

    @cached_property
    def simulator(self) -> Any:
        return self._aer.AerSimulator(noise_model=self._model())

    @cached_property
    def density_simulator(self) -> Any:
        """For circuits that hold their errors, which Aer runs several times faster than a noise model."""
        method = "density_matrix" if self._errors else "statevector"
        return self._aer.AerSimulator(method=method, fusion_threshold=1, fusion_max_qubit=1)

    def with_error(self, gate: Gate, place: tuple[int, ...]) -> list[Instruction]:
        """The gate followed by its error, as one step where it has no angles."""
        if (error := self.after(gate.name, place)) is None:
            return [gate]
        if gate.params:
            return [gate, Instruction("superop", len(place), 0, [error])]
        if (gate.name, place) not in self._merged:
            self._merged[gate.name, place] = Instruction(
                "superop", len(place), 0, [error @ SuperOp(gate).data]
            )
        return [self._merged[gate.name, place]]

    def _superoperator(self, name: str, place: tuple[int, ...]) -> Any:
        """Of the error after a gate, or None."""
        error = self._errors.get((name, place), self._errors.get((name, None)))
        return None if error is None else SuperOp(error).data

    def _read_target(self, target: Any) -> None:
        models = optional("qiskit_aer.noise.device", "aer")
        for name, place, error in models.basic_device_gate_errors(target=target):
            if name not in ("id", "reset"):
                self._errors[name, tuple(place)] = error
        for (qubit,), error in models.basic_device_readout_errors(target=target):
            self.readout[qubit] = error.probabilities

    def _read_config(self, noise: NoiseConfig) -> None:
        for name, size in SIMULATED_GATES.items():
            if rate := (noise.one_qubit, noise.two_qubit)[size - 1]:
                self._errors[name, None] = self._aer.noise.depolarizing_error(rate, size)
        self.readout = [np.where(np.eye(2), 1 - noise.readout, noise.readout) for _ in self.readout]

    def _model(self) -> Any:
        model = self._aer.noise.NoiseModel()
        for (name, place), error in self._errors.items():
            if place is None:
                model.add_all_qubit_quantum_error(error, name)
            else:
                model.add_quantum_error(error, name, place)
        for qubit, chances in enumerate(self.readout):
            model.add_readout_error(chances, [qubit])
        return None if model.is_ideal() else model
