"""A backend from the user's own Estimator, Sampler and pass manager."""

import math
from typing import Any, Literal

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, StatevectorEstimator
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qvqa.backends.connection import Connection, Supplied
from qvqa.backends.ibm.options import Overhead
from qvqa.backends.ibm.runtime import Account
from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.estimators import DistributionRunner, MomentsRunner, ShotlessRunner
from qvqa.backends.qiskit.kinds import connection
from qvqa.backends.qiskit.measuring import Channel
from qvqa.backends.qiskit.primitives import SamplerRunner
from qvqa.budget.ledger import Ledger
from qvqa.circuits.protocol import Problem
from qvqa.config.backend import DEFAULT_SHOTS, BackendConfig
from qvqa.errors import InputError

_SIMULATORS = ("qiskit_aer.", "qiskit_ibm_runtime.fake_provider.", "qiskit.providers.")


def connect_supplied(
    problem: Problem, settings: BackendConfig, ledger: Ledger, supplied: Supplied
) -> Connection:
    _check_types(supplied)
    estimator, sampler, pass_manager = supplied
    backend, shotless = _device_of(estimator), _takes_no_shots(estimator)
    device = Device(
        backend, pass_manager=pass_manager, optimization_level=settings.optimization_level, ledger=ledger
    )
    service = getattr(backend, "service", None)
    dispatcher = Dispatcher(
        ledger,
        retries=0 if shotless else settings.retries,
        paid=not shotless and not _derives_from(backend, _SIMULATORS),
        service=None if service is None else Account(service),
    )
    shots = settings.shots or _default_shots(estimator)
    if not shotless and shots is None and sampler is None and backend is None:
        shotless = ledger.remember("exact", lambda: _answers_exactly(estimator, device, dispatcher))
        dispatcher.paid = not shotless
    level, limit = settings.resilience_level or 0, settings.max_shots_per_circuit
    if shotless:  # it reads no qubit, so it has no readout errors
        channels = [Channel(ShotlessRunner(estimator, dispatcher), extrapolates=level == 2, own_level=1)]
    else:
        channels = [_estimator_channel(estimator, device, dispatcher, settings)]
    if sampler is not None:
        runner = SamplerRunner(sampler, device, dispatcher, limit, problem.most_qubits)
        channels.append(Channel(runner, level >= 1, level == 2, twirls=runner.overhead.active))
    shots = shots or (0 if shotless and sampler is None else DEFAULT_SHOTS)
    return connection(
        problem, device, settings, ledger, shots, channels, dispatcher, _is_ideal(estimator, shotless)
    )


def _estimator_channel(
    estimator: Any, device: Device, dispatcher: Dispatcher, settings: BackendConfig
) -> Channel:
    """What Runtime's Estimator is set to mitigate by itself is not done twice."""
    own, level = Overhead(estimator), settings.resilience_level or 0
    calibrates = level >= 1 and not own.calibrates and not own.extrapolates
    # Runtime's Estimator reads every qubit of the device.
    bits = device.backend.num_qubits if own.known else 1
    runner = (DistributionRunner if calibrates else MomentsRunner)(
        estimator, device, dispatcher, settings.max_shots_per_circuit, bits
    )
    own_level = 2 if own.extrapolates else int(own.calibrates)
    return Channel(runner, calibrates, level == 2 and not own.extrapolates, own_level, own.active)


def nearest_kind(estimator: Any) -> Literal["statevector", "ibm"]:
    simulates = _takes_no_shots(estimator) or _derives_from(_device_of(estimator), _SIMULATORS)
    return "statevector" if simulates else "ibm"


def _check_types(supplied: Supplied) -> None:
    estimator, sampler, pass_manager = supplied
    if not isinstance(estimator, BaseEstimatorV2):
        raise InputError(f"estimator must be an instance of Qiskit's BaseEstimatorV2, but got {estimator!r}.")
    if _derives_from(estimator, ("qiskit_ibm_runtime.server_side.", "qiskit_ibm_runtime.estimator")):
        raise InputError(
            "estimator: Runtime's deprecated server-side Estimator chooses its own shots, so no budget would "
            "hold. Use qiskit_ibm_runtime.Estimator."
        )
    if sampler is not None and not isinstance(sampler, BaseSamplerV2):
        raise InputError(f"sampler must be an instance of Qiskit's BaseSamplerV2, but got {sampler!r}.")
    if pass_manager is not None and not callable(getattr(pass_manager, "run", None)):
        raise InputError(f"pass_manager must be a Qiskit pass manager, but got {pass_manager!r}.")


def _derives_from(instance: Any, packages: tuple[str, ...]) -> bool:
    """By the modules of its classes, so that no optional package need be imported."""
    return any(
        kind.__module__.startswith(packages) and kind.__module__ != BackendV2.__module__
        for kind in type(instance).__mro__
    )


def _takes_no_shots(estimator: Any) -> bool:
    """To these, precision is the width of Gaussian noise that they add to an exact value."""
    return isinstance(estimator, StatevectorEstimator) or _derives_from(estimator, ("qiskit_aer.",))


def _is_ideal(estimator: Any, shotless: bool) -> bool:
    """Whether it is known to simulate gates without errors."""
    if shotless:
        return not (getattr(getattr(estimator, "options", None), "backend_options", None) or {}).get(
            "noise_model"
        )
    backend = _device_of(estimator)
    simulates = _derives_from(backend, ("qiskit_aer.", "qiskit.providers.basic_provider."))
    return simulates and not getattr(backend.options, "noise_model", None)


def _device_of(estimator: Any) -> Any:
    device = getattr(estimator, "backend", None)
    device = device() if callable(device) else device
    return device if isinstance(device, BackendV2) else None


def _default_shots(estimator: Any) -> int | None:
    """The shots that the Estimator's own options stand for, if they say."""
    options = getattr(estimator, "options", None)
    if isinstance(shots := getattr(options, "default_shots", None), int):
        return shots
    precision = getattr(options, "default_precision", getattr(estimator, "default_precision", None))
    return max(round(precision**-2), 1) if isinstance(precision, int | float) and precision > 0 else None


def _answers_exactly(estimator: Any, device: Device, dispatcher: Dispatcher) -> bool:
    """Asks an Estimator of unknown make for cos(1), which no count of shots gives."""
    circuit = QuantumCircuit(1)
    circuit.ry(1.0, 0)
    circuit = device.transpile(circuit)
    pub = (circuit, SparsePauliOp("Z").apply_layout(circuit.layout, circuit.num_qubits))
    order = Order(lambda: estimator.run([pub]), DEFAULT_SHOTS, lambda results: results[0].data.evs.item())
    return bool(abs(dispatcher.results([order])[0] - math.cos(1.0)) < 1e-9)
