"""What circuits run on: fitting them to it, and what is known of its errors and limits."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.transpiler import TranspilerError, generate_preset_pass_manager

from qvqa.backends.qiskit import layout
from qvqa.budget.ledger import Ledger
from qvqa.config.backend import NoiseConfig
from qvqa.errors import InputError

ErrorRate = Callable[[str, tuple[int, ...]], float]  # of a gate, or of "measure", on these qubits

# The gates that `backend.noise` gives errors, with their numbers of qubits. Others are rewritten in these.
SIMULATED_GATES = {"x": 1, "h": 1, "rx": 1, "ry": 1, "u": 1, "cx": 2, "cz": 2}
_TYPICAL = NoiseConfig(one_qubit=3e-4, two_qubit=5e-3)  # only to choose noise factors where nothing is known
_NOT_GATES = ("barrier", "measure", "delay")


class Device:
    """A Qiskit backend, a noise model from the config, or neither. A pass manager replaces the preset one."""

    def __init__(
        self,
        backend: Any = None,
        *,
        noise: NoiseConfig | None = None,
        pass_manager: Any = None,
        optimization_level: int = 2,
        ledger: Ledger | None = None,
    ) -> None:
        self.backend, self.noise = backend, noise
        self.name: str | None = None if backend is None else backend.name
        self.error_rate: ErrorRate | None = None if noise is None else _uniform_rates(noise)
        self._target: Any = None if backend is None else backend.target
        self._given, self._level, self._ledger = pass_manager, optimization_level, ledger or Ledger()
        self._preset = cache(self._build_preset)
        if self._target is not None and _is_calibrated(self._target):
            self.error_rate = self._calibrated_rate

    @property
    def couplings(self) -> list[tuple[int, int]] | None:
        coupling_map = None if self._target is None else self._target.build_coupling_map()
        return None if coupling_map is None else list(coupling_map.get_edges())

    @property
    def most_shots(self) -> int | None:
        """The limit for one circuit that the backend declares, in any of the ways that providers do."""
        options = getattr(self.backend, "options", None)
        holders = (self.backend, options, _value(self.backend, "configuration"))
        declared = [_value(holder, "max_shots") for holder in holders]
        bounds = getattr(options, "validator", {}).get("shots")
        declared += bounds[1:] if isinstance(bounds, tuple) else ()
        return min((limit for limit in declared if isinstance(limit, int) and limit > 0), default=None)

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._target is not None and circuit.num_qubits > self.backend.num_qubits:
            raise InputError(
                f"A circuit needs {circuit.num_qubits} qubits, but {self.name} has "
                f"{self.backend.num_qubits}. Choose a larger device, a smaller molecule.active_space, "
                'or backend.mapping = "tapered".'
            )
        try:
            fitted = (self._preset(circuit.num_qubits) if self._given is None else self._given.run)(circuit)
        except TranspilerError as error:
            raise InputError(
                f"A circuit of {circuit.num_qubits} qubits cannot be transpiled: {error}"
            ) from None
        # Neither Aer nor Runtime's local mode would check this.
        for name, qubits in _operations(fitted) if self._target is not None else ():
            if name != "barrier" and not self._target.instruction_supported(name, qubits):
                raise InputError(
                    f"pass_manager: {self.name} cannot run {name} on qubits {qubits}. "
                    "Build it for that device."
                )
        return fitted

    def native(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A circuit on physical qubits in the device's own gates, with nothing moved or cancelled."""
        if self._target is not None:
            known, where = set(self._target.operation_names), {"target": self._target}
        elif self.noise is not None:
            known = {"rz", *SIMULATED_GATES}
            where = {"basis_gates": sorted(known)}
        if self._target is self.noise is None or {*known, *_NOT_GATES} >= circuit.count_ops().keys():
            return circuit
        return transpile(circuit, optimization_level=0, **where)

    def gate_errors(self, circuit: QuantumCircuit) -> float:
        """The expected number in one shot, at typical rates if the device tells none."""
        return -math.log(max(fidelity(circuit, self.error_rate or _uniform_rates(_TYPICAL)), 1e-300))

    def readout_errors(self, qubits: tuple[int, ...]) -> float:
        return sum(self.error_rate("measure", (qubit,)) for qubit in qubits) if self.error_rate else 0.0

    def flip_failure(self, qubit: int) -> float:
        """The chance that an X gate leaves the qubit in 0. Depolarising does so half of the time."""
        if self.noise is not None:
            return self.noise.one_qubit / 2
        return min(self.error_rate("x", (qubit,)), 0.1) if self.error_rate else 0.0

    def seconds(self, circuit: QuantumCircuit) -> float:
        """The circuit's duration, or 0 if the device does not tell."""
        try:
            return float(circuit.estimate_duration(self._target)) if self._target is not None else 0.0
        except Exception:  # Qiskit's refusal of a target without durations has no class of its own
            return 0.0

    def _calibrated_rate(self, name: str, qubits: tuple[int, ...]) -> float:
        assert self._target is not None
        return getattr(self._target.get(name, {}).get(qubits), "error", None) or 0.0

    def _build_preset(self, width: int) -> Callable[[QuantumCircuit], QuantumCircuit]:
        """The qubits are chosen once, and the transpiler sees no error rates.

        A resumed run then builds the circuits of the job in flight, whatever the device's new calibration.
        """
        target = self._target
        if target is None:
            return self.native
        if self.error_rate is None or self.couplings is None:
            return self._manager(target)
        qubits = self._ledger.remember(f"{width} qubits", lambda: layout.best_qubits(target, width))
        fit = self._manager(layout.patch(target, qubits, calibrated=False))
        return lambda circuit: layout.embedded(fit(circuit), qubits, target)

    def _manager(self, target: Any) -> Callable[[QuantumCircuit], QuantumCircuit]:
        manager = generate_preset_pass_manager(self._level, target=target, seed_transpiler=0)
        return lambda circuit: manager.run(circuit)


def fidelity(circuit: QuantumCircuit, rate: ErrorRate) -> float:
    """The chance that no gate fails. Readout and idle qubits are left out."""
    return math.prod(
        1.0 - rate(name, qubits) for name, qubits in _operations(circuit) if name not in _NOT_GATES
    )


def _value(holder: Any, name: str) -> Any:
    """An attribute that may be missing, or be a method."""
    found = getattr(holder, name, None)
    return found() if callable(found) else found


def _uniform_rates(noise: NoiseConfig) -> ErrorRate:
    named = {"measure": noise.readout, "rz": 0.0}
    return lambda name, qubits: named.get(name, noise.one_qubit if len(qubits) == 1 else noise.two_qubit)


def _is_calibrated(target: Any) -> bool:
    gates = (name for name in target.operation_names if isinstance(target.operation_from_name(name), Gate))
    return any(getattr(known, "error", None) for name in gates for known in target[name].values())


def _operations(circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...]]]:
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    return [(step.name, tuple(index[qubit] for qubit in step.qubits)) for step in circuit.data]
