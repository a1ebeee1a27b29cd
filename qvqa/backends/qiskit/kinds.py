"""The kinds of backend that a config can name, other than the noiseless built-in one."""

from functools import partial

from qiskit.primitives import StatevectorEstimator

from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.backends.connection import Connection
from qvqa.backends.ibm import runtime
from qvqa.backends.jobs import Dispatcher
from qvqa.backends.qiskit import devices
from qvqa.backends.qiskit.counting import CountingBackend, aer_counts, statevector_counts
from qvqa.backends.qiskit.estimator import EstimatorBackend
from qvqa.backends.qiskit.primitives import PrimitiveBackend
from qvqa.budget.ledger import Ledger
from qvqa.circuits.compiler import Compiler
from qvqa.circuits.problem import QubitProblem
from qvqa.config.backend import DEFAULT_SHOTS, BackendConfig

_WIDEST_ESTIMATED_OVERLAP = 8  # qubits; beyond it Runtime's work on 2^n Z strings outweighs a second job


def connect_kind(problem: QubitProblem, settings: BackendConfig, ledger: Ledger) -> Connection:
    connect = {"exact": _sampled, "statevector": _statevector, "aer": _aer}.get(settings.kind, _runtime)
    return connect(problem, settings, ledger)


def _sampled(problem: QubitProblem, settings: BackendConfig, ledger: Ledger) -> Connection:
    return Connection(SampledBackend(problem, settings.shots or DEFAULT_SHOTS, ledger))


def _statevector(problem: QubitProblem, settings: BackendConfig, ledger: Ledger) -> Connection:
    if settings.shots is None:
        compiler = Compiler(problem, None, turned=False)
        return Connection(
            EstimatorBackend(StatevectorEstimator(), compiler, Dispatcher(ledger)), compiler.experiment
        )
    compiler = Compiler(problem, None, turned=True, measured=True)
    return Connection(
        CountingBackend(statevector_counts, compiler, settings.shots, ledger), compiler.experiment
    )


def _aer(problem: QubitProblem, settings: BackendConfig, ledger: Ledger) -> Connection:
    aer = devices.optional("qiskit_aer", "aer")
    name = transpile = rate = None
    if settings.device is not None:
        device = devices.fake_device(settings.device, problem.most_qubits)
        simulator, name, rate = (
            aer.AerSimulator.from_backend(device),
            device.name,
            devices.error_rates(device.target),
        )
        transpile = devices.transpiler(device, settings.optimization_level)
    elif settings.noise is not None:
        simulator = aer.AerSimulator(noise_model=devices.noise_model(settings.noise))
        rate = devices.error_rates(settings.noise)
    else:
        simulator = aer.AerSimulator()
    compiler = Compiler(problem, transpile, turned=True, measured=True)
    backend = CountingBackend(
        partial(aer_counts, simulator), compiler, settings.shots or DEFAULT_SHOTS, ledger
    )
    return Connection(backend, compiler.experiment, name, rate)


def _runtime(problem: QubitProblem, settings: BackendConfig, ledger: Ledger) -> Connection:
    if settings.kind == "fake":
        device = devices.fake_device(settings.device or devices.DEFAULT_FAKE, problem.most_qubits)
        dispatcher = Dispatcher(ledger, settings.retries)
    else:
        service, device = runtime.real_device(settings, problem.most_qubits, ledger)
        dispatcher = Dispatcher(ledger, settings.retries, paid=True, recover=runtime.job_finder(service))
    mode = runtime.Mode(device, settings)
    sampler = mode.sampler() if problem.most_qubits > _WIDEST_ESTIMATED_OVERLAP else None
    transpile = devices.transpiler(device, settings.optimization_level)
    shots = settings.shots or DEFAULT_SHOTS
    backend = PrimitiveBackend(mode.estimator(), sampler, problem, transpile, dispatcher, shots)
    return Connection(
        backend,
        backend.experiment,
        device.name,
        devices.error_rates(device.target),
        hardware=True,
        paid=dispatcher.paid,
        jobs_per_batch=1 if sampler is None else 2,
        close=mode.close,
    )
