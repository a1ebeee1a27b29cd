"""The kinds of backend that a config can name, other than the noiseless built-in one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from qiskit.primitives import StatevectorEstimator

from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.backends.connection import Connection
from qvqa.backends.ibm import fakes, runtime
from qvqa.backends.jobs import Dispatcher
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.estimators import ShotlessRunner
from qvqa.backends.qiskit.measuring import Channel, CircuitBackend
from qvqa.backends.qiskit.primitives import PrimitiveRunner, SamplerRunner
from qvqa.backends.qiskit.simulators import AerRunner, StatevectorRunner
from qvqa.budget.ledger import Ledger
from qvqa.circuits.problem import QubitProblem
from qvqa.circuits.protocol import Problem
from qvqa.config.backend import DEFAULT_SHOTS, BackendConfig
from qvqa.variational.queries import Query

_RUNTIME_RESILIENCE = 1  # the default, as in Runtime's own Estimator
_LEAST_EXTRAPOLATED_FIDELITY = 0.6
_SIMULATED_SYNTHESIS = (
    "The gates' angles came from simulating each state classically, which does not scale beyond a few "
    'qubits. All values were measured on the backend. backend.synthesis = "gates" needs no simulation.'
)


def connect_kind(problem: Problem, settings: BackendConfig, ledger: Ledger) -> Connection:
    connect = {"exact": _sampled, "statevector": _statevector, "aer": _aer}.get(settings.kind, _runtime)
    return connect(problem, settings, ledger)


def connection(
    problem: Problem,
    device: Device,
    settings: BackendConfig,
    ledger: Ledger,
    shots: int,
    channels: Sequence[Channel],
    dispatcher: Dispatcher | None = None,
    ideal: bool = False,
) -> Connection:
    """To a backend that runs circuits on these channels. An `ideal` one has no use for short circuits."""
    synthesis = "gates" if ideal and settings.synthesis == "auto" else settings.synthesis
    backend = CircuitBackend(problem, device, synthesis, ledger, shots, channels)
    primitives = [channel.runner for channel in channels if isinstance(channel.runner, PrimitiveRunner)]
    extrapolated = channels[0].extrapolates or channels[0].own_level == 2
    return Connection(
        backend,
        backend.experiment,
        device.name,
        device.error_rate,
        hardware=bool(primitives),
        paid=dispatcher is not None and dispatcher.paid,
        jobs_per_batch=len(channels),
        shots_per_job=min((runner.shots_per_job for runner in primitives), default=math.inf),
        quota=Connection.quota if dispatcher is None else dispatcher.quota,
        notes=partial(_notes, backend),
        least_fidelity=_LEAST_EXTRAPOLATED_FIDELITY if extrapolated else Connection.least_fidelity,
    )


def _notes(backend: CircuitBackend, queries: Sequence[Query]) -> list[str]:
    return [_SIMULATED_SYNTHESIS] * any(backend.experiment(query).synthesis == "state" for query in queries)


def _sampled(problem: Problem, settings: BackendConfig, ledger: Ledger) -> Connection:
    assert isinstance(problem, QubitProblem), "the built-in simulator knows only molecules"
    return Connection(SampledBackend(problem, settings.shots or DEFAULT_SHOTS, ledger))


def _statevector(problem: Problem, settings: BackendConfig, ledger: Ledger) -> Connection:
    runner = (
        StatevectorRunner() if settings.shots else ShotlessRunner(StatevectorEstimator(), Dispatcher(ledger))
    )
    return connection(problem, Device(), settings, ledger, settings.shots or 0, [Channel(runner)], ideal=True)


def _aer(problem: Problem, settings: BackendConfig, ledger: Ledger) -> Connection:
    backend = None if settings.device is None else fakes.snapshot(settings.device)
    device = Device(backend, noise=settings.noise, optimization_level=settings.optimization_level)
    level = settings.resilience_level or 0
    channel = Channel(AerRunner(device), level >= 1, level == 2)
    shots, ideal = settings.shots or DEFAULT_SHOTS, not settings.has_device_noise
    return connection(problem, device, settings, ledger, shots, [channel], ideal=ideal)


def _runtime(problem: Problem, settings: BackendConfig, ledger: Ledger) -> Connection:
    """Runtime's Sampler returns only the measured qubits' bits, and leaves free how shots are shared."""
    if settings.kind == "fake":
        backend = fakes.cut_down(fakes.snapshot(settings.device or fakes.DEFAULT_FAKE), problem.most_qubits)
        dispatcher = Dispatcher(ledger, settings.retries)
    else:
        service, backend = runtime.real_device(settings, problem.most_qubits, ledger)
        dispatcher = Dispatcher(ledger, settings.retries, paid=True, service=runtime.Account(service))
    device = Device(backend, optimization_level=settings.optimization_level, ledger=ledger)
    sampler = runtime.ModeSampler(backend, settings)
    runner = SamplerRunner(sampler, device, dispatcher, settings.max_shots_per_circuit, problem.most_qubits)
    level = _RUNTIME_RESILIENCE if settings.resilience_level is None else settings.resilience_level
    channels = [Channel(runner, level >= 1, level == 2, twirls=runner.overhead.active)]
    opened = connection(
        problem, device, settings, ledger, settings.shots or DEFAULT_SHOTS, channels, dispatcher
    )
    return replace(opened, close=sampler.close)
