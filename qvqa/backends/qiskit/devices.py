"""Fake devices and noise models, and fitting circuits to a device."""

import math
from collections.abc import Callable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target, TranspilerError, generate_preset_pass_manager

from qvqa.circuits.compiler import Transpile
from qvqa.config.backend import NoiseConfig
from qvqa.errors import InputError

DEFAULT_FAKE = "fake_manila"
_LARGEST_WHOLE = 5  # qubits; IBM Runtime's local mode simulates every qubit of a device, used or not
_NOT_GATES = ("barrier", "measure", "delay")

ErrorRate = Callable[[str, tuple[int, ...]], float]  # of a gate on these qubits


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This backend needs {module}. Install it with: pip install 'qvqa[{extra}]'"
        ) from None


def fake_device(name: str, n_qubits: int) -> Any:
    """A snapshot of an IBM device by any of its names. A large one is cut down to this many qubits."""
    provider = optional("qiskit_ibm_runtime.fake_provider", "ibm")
    known = {
        kind.backend_name: kind for kind in vars(provider).values() if getattr(kind, "backend_name", None)
    }
    bare = name.strip().lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2").strip("_- ")
    if f"fake_{bare}" not in known:
        close = get_close_matches(f"fake_{bare}", known, n=1, cutoff=0.7)
        remedy = f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(sorted(known))}."
        raise InputError(f"backend.device: there is no fake device {name!r}. {remedy}")
    device = known[f"fake_{bare}"]()
    if device.num_qubits <= max(n_qubits, _LARGEST_WHOLE):
        return device
    return _Patch(device, _best_patch(device.target, max(n_qubits, 2)))


def transpiler(device: Any, optimization_level: int, pass_manager: Any = None) -> Transpile:
    """Transpiles for the device, and checks the outcome: neither Aer nor Runtime's local mode would."""
    target = device.target if device is not None else None
    if pass_manager is None:
        pass_manager = generate_preset_pass_manager(optimization_level, target=target, seed_transpiler=0)

    def transpile(circuit: QuantumCircuit) -> QuantumCircuit:
        if target is not None and circuit.num_qubits > device.num_qubits:
            raise InputError(
                f"A circuit needs {circuit.num_qubits} qubits, but {device.name} has {device.num_qubits}. "
                'Choose a larger device, a smaller molecule.active_space, or backend.mapping = "tapered".'
            )
        try:
            fitted = pass_manager.run(circuit)
        except TranspilerError as error:
            raise InputError(
                f"A circuit of {circuit.num_qubits} qubits cannot be transpiled: {error}"
            ) from None
        for name, qubits in _operations(fitted) if target is not None else ():
            if name != "barrier" and not device.target.instruction_supported(name, qubits):
                raise InputError(
                    f"pass_manager: {device.name} cannot run {name} on qubits {qubits}. "
                    "Build it for that device."
                )
        return fitted

    return transpile


def noise_model(noise: NoiseConfig) -> Any:
    aer = optional("qiskit_aer.noise", "aer")
    model = aer.NoiseModel()
    if noise.one_qubit:
        model.add_all_qubit_quantum_error(aer.depolarizing_error(noise.one_qubit, 1), ["x", "ry"])
    if noise.two_qubit:
        model.add_all_qubit_quantum_error(aer.depolarizing_error(noise.two_qubit, 2), ["cx"])
    if flip := noise.readout:
        model.add_all_qubit_readout_error([[1 - flip, flip], [flip, 1 - flip]])
    return model


def error_rates(source: NoiseConfig | Target) -> ErrorRate:
    if isinstance(source, NoiseConfig):
        rates = {"x": source.one_qubit, "ry": source.one_qubit, "cx": source.two_qubit}
        return lambda name, qubits: rates.get(name, 0.0)
    return lambda name, qubits: getattr(source[name].get(qubits), "error", None) or 0.0


def fidelity(circuit: QuantumCircuit, rate: ErrorRate) -> float:
    """The chance that no gate fails. Readout and idle qubits are left out."""
    return math.prod(
        1.0 - rate(name, qubits) for name, qubits in _operations(circuit) if name not in _NOT_GATES
    )


def _operations(circuit: QuantumCircuit) -> list[tuple[str, tuple[int, ...]]]:
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    return [(step.name, tuple(index[qubit] for qubit in step.qubits)) for step in circuit.data]


def _best_patch(target: Target, size: int) -> list[int]:
    """Connected qubits with low errors: a patch is grown from each qubit, the cheapest neighbour first."""
    rate = error_rates(target)
    links: dict[int, dict[int, float]] = {qubit: {} for qubit in range(target.num_qubits)}
    for name in target.operation_names:
        for pair in target[name]:
            if pair is not None and len(pair) == 2:
                for near, far in (pair, pair[::-1]):
                    links[near][far] = rate(name, pair) + rate("measure", (far,))
    patches = []
    for start in links:
        patch, cost = [start], rate("measure", (start,))
        while len(patch) < size and (
            steps := [
                (error, far) for near in patch for far, error in links[near].items() if far not in patch
            ]
        ):
            patch, cost = [*patch, min(steps)[1]], cost + min(steps)[0]
        patches.append((-len(patch), cost, patch))
    return min(patches)[2]


class _Patch(BackendV2):  # type: ignore[misc]
    """Some qubits of a fake device, with their calibration. Aer builds its noise model from the target."""

    max_circuits = None

    def __init__(self, device: Any, qubits: list[int]) -> None:
        super().__init__(name=device.name)
        whole, renumbered = device.target, {qubit: position for position, qubit in enumerate(qubits)}
        self._target = Target(dt=whole.dt, qubit_properties=[whole.qubit_properties[q] for q in qubits])
        for name in whole.operation_names:
            kept = {
                tuple(renumbered[qubit] for qubit in place): properties
                for place, properties in whole[name].items()
                if place is not None and renumbered.keys() >= set(place)
            }
            if kept:
                self._target.add_instruction(whole.operation_from_name(name), kept, name=name)

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        return optional("qiskit_aer", "aer").AerSimulator.from_backend(self).run(run_input, **options)
