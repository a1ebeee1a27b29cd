"""A backend from the user's own Estimator, Sampler and pass manager."""

import math
from typing import Any, Literal

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, StatevectorEstimator
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp

from qvqa.backends.connection import Connection, Supplied
from qvqa.backends.ibm import runtime
from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.qiskit import devices
from qvqa.backends.qiskit.estimator import EstimatorBackend
from qvqa.backends.qiskit.primitives import PrimitiveBackend
from qvqa.budget.ledger import Ledger
from qvqa.circuits.compiler import Compiler, Transpile
from qvqa.circuits.problem import QubitProblem
from qvqa.config.backend import DEFAULT_SHOTS, BackendConfig
from qvqa.errors import InputError

_SIMULATORS = ("qiskit_aer.", "qiskit_ibm_runtime.fake_provider.", "qiskit.providers.")


def connect_supplied(
    problem: QubitProblem, settings: BackendConfig, ledger: Ledger, supplied: Supplied
) -> Connection:
    _check_types(supplied)
    estimator, sampler, pass_manager = supplied
    device, gaussian = _device_of(estimator), _takes_no_shots(estimator)
    transpile = None
    if device is not None or pass_manager is not None:
        transpile = devices.transpiler(device, settings.optimization_level, pass_manager)
    service = getattr(device, "service", None)
    dispatcher = Dispatcher(
        ledger,
        retries=0 if gaussian else settings.retries,
        paid=not gaussian and not _derives_from(device, _SIMULATORS),
        recover=None if service is None else runtime.job_finder(service),
    )
    shots = settings.shots or _default_shots(estimator)
    if not gaussian and shots is None and sampler is None and device is None:
        gaussian = ledger.remember("exact", lambda: _answers_exactly(estimator, transpile, dispatcher))
        dispatcher.paid = not gaussian
    if gaussian and sampler is None:
        compiler = Compiler(problem, transpile, turned=False)
        return Connection(EstimatorBackend(estimator, compiler, dispatcher, shots or 0), compiler.experiment)
    backend = PrimitiveBackend(estimator, sampler, problem, transpile, dispatcher, shots or DEFAULT_SHOTS)
    return Connection(
        backend,
        backend.experiment,
        None if device is None else device.name,
        None if device is None else devices.error_rates(device.target),
        hardware=True,
        paid=dispatcher.paid,
        jobs_per_batch=1 if sampler is None else 2,
    )


def nearest_kind(estimator: Any) -> Literal["statevector", "ibm"]:
    simulates = _takes_no_shots(estimator) or _derives_from(_device_of(estimator), _SIMULATORS)
    return "statevector" if simulates else "ibm"


def _check_types(supplied: Supplied) -> None:
    estimator, sampler, pass_manager = supplied
    if not isinstance(estimator, BaseEstimatorV2):
        raise InputError(f"estimator must be an instance of Qiskit's BaseEstimatorV2, but got {estimator!r}.")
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


def _answers_exactly(estimator: Any, transpile: Transpile | None, dispatcher: Dispatcher) -> bool:
    """Asks an Estimator of unknown make for cos(1), which no count of shots gives."""
    circuit = QuantumCircuit(1)
    circuit.ry(1.0, 0)
    circuit = circuit if transpile is None else transpile(circuit)
    pub = (circuit, SparsePauliOp("Z").apply_layout(circuit.layout, circuit.num_qubits))
    (results,) = dispatcher.results([Order(lambda: estimator.run([pub]), DEFAULT_SHOTS)])
    return bool(abs(results[0].data.evs.item() - math.cos(1.0)) < 1e-9)
