"""What a run would take, worked out without submitting anything."""

import logging
from typing import TYPE_CHECKING, Any

from qvqa.backends.connection import Connection
from qvqa.backends.factory import connect
from qvqa.budget.ledger import Ledger
from qvqa.budget.limits import Budget, Tariff, device_minutes
from qvqa.budget.shares import Forecast
from qvqa.config import ConfigSource, load_config
from qvqa.config.backend import DEFAULT_SHOTS
from qvqa.errors import InputError
from qvqa.frozen import Frozen
from qvqa.method import stages
from qvqa.method.plan import Plan, make_plan
from qvqa.method.search import Search
from qvqa.result import Result
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Expectation, Query

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

_FEW_SWEEPS, _ENOUGH_SWEEPS = 50, 150  # samples of each energy for each of its angles, in the whole budget

logger = logging.getLogger(__name__)


class CostEstimate(Frozen):
    """Of the objective that a run starts from. The default method adds layers and states as it goes."""

    kind: str
    device: str | None
    mapping: str
    qubits: int  # of the widest circuit
    parameters: int  # of all states
    elements: int
    two_qubit_gates: int  # the most in one circuit
    depth: int
    circuits_per_step: int  # to evaluate every element once; with shots, one for each measurement basis
    shots_per_step: int
    max_shots: int | None
    max_jobs: int | None
    minutes: float | None = None  # of a device, if all the shots are spent
    fidelity: float | None  # the lowest chance that a circuit runs with no gate error
    warnings: list[str]


def estimate(config: ConfigSource) -> CostEstimate:
    """The size of a run's circuits and its budget. For kind = "ibm" this reads the device's calibration."""
    from qvqa.chemistry import build_system
    from qvqa.circuits.compiler import Compiler
    from qvqa.circuits.problem import QubitProblem

    loaded = load_config(config)
    settings, system = loaded.backend, build_system(loaded)
    connection = connect(system, loaded, Ledger())
    plan = make_plan(system, loaded, connection.backend, tariff_of(connection))
    fit_samples(plan, connection.backend, Ledger())
    objective = stages.whole_objective(plan, search := stages.first_states(plan))
    queries, problem = _queries(objective), QubitProblem(system, settings.mapping)
    bare = Compiler(problem, None, turned=connection.backend.noisy, measured=True)
    build = connection.experiment or bare.experiment
    noisy = connection.backend.noisy
    circuits = [build(query).circuit if noisy else bare.circuit(query) for query in queries]
    budget, fidelity = stages.first_budget(plan, search), _fidelity(circuits, connection)
    minutes = budget.likely_minutes(plan.tariff) if noisy else None
    return CostEstimate(
        kind=settings.kind,
        device=connection.device,
        mapping=settings.mapping,
        qubits=max(problem.encoding(query).n_qubits for query in queries),
        parameters=len(objective.x0),
        elements=len(queries),
        two_qubit_gates=max(circuit.num_nonlocal_gates() for circuit in circuits),
        depth=max(circuit.depth() for circuit in circuits),
        circuits_per_step=sum(build(query).readout.n_bases for query in queries) if noisy else len(queries),
        shots_per_step=sum(map(connection.backend.shots, queries)),
        max_shots=budget.max_shots,
        max_jobs=budget.max_jobs,
        minutes=minutes,
        fidelity=fidelity,
        warnings=[*system.warnings, *_too_deep(fidelity, connection), *_over_quota(minutes, connection)],
    )


def tariff_of(connection: Connection) -> Tariff:
    return Tariff(connection.hardware, connection.jobs_per_batch, connection.shots_per_job)


def fit_samples(plan: Plan, backend: Any, ledger: Ledger) -> list[str]:
    """Makes a sample smaller where the budget holds too few for an optimizer to work with, and says so."""
    shots = Budget.of(plan.config).allowance(plan.tariff).shots
    if not backend.noisy or (given := backend.sample_shots) < 2 * DEFAULT_SHOTS:
        return []

    def affordable() -> int:
        objective = stages.whole_objective(plan, stages.first_states(plan))
        sweeps = shots / max(Forecast.of(objective, backend).sweep_shots, 1)
        return int(given if sweeps >= _FEW_SWEEPS else max(given * sweeps / _ENOUGH_SWEEPS, DEFAULT_SHOTS))

    backend.sample_shots = ledger.remember("sample shots", affordable)
    note = f"A sample took {backend.sample_shots:,} shots a basis, as the budget holds too few of {given:,}."
    return [note] if backend.sample_shots < given else []


def check_before_start(plan: Plan, search: Search, connection: Connection, ledger: Ledger) -> list[str]:
    """Refuses a budget beyond the account's quota, and warns of circuits that are too deep."""
    # A run that has begun goes on while the quota lasts: its limits can no longer be lowered.
    if not ledger.jobs and (refusal := _over_quota(ledger.budget.likely_minutes(plan.tariff), connection)):
        raise InputError(*refusal)
    if connection.experiment is None or connection.error_rate is None:
        return []
    queries = _queries(stages.whole_objective(plan, stages.first_states(plan)))
    warnings = _too_deep(
        _fidelity([connection.experiment(q).circuit for q in queries], connection), connection
    )
    for warning in warnings:
        logger.warning(warning)
    return warnings


def with_costs(
    result: Result,
    search: Search,
    connection: Connection,
    ledger: Ledger,
    warnings: list[str],
    notes: list[str],
) -> Result:
    """The result with what only the backend knows: its device, its circuits' gates and the true counts."""
    from qvqa.circuits.gates import two_qubit_gates

    spent = result.evaluations
    if connection.backend.noisy:
        # The method counts what it planned, without failed jobs and with a bound on calibration.
        jobs, shots = (ledger.jobs, ledger.shots) if ledger.jobs else (spent.batches, spent.shots)
        spent = spent.model_copy(update={"shots": shots, "minutes": device_minutes(jobs, shots)})
    states, queries = [], [Expectation(search.states[state.label].trial) for state in result.states]
    for state, query in zip(result.states, queries, strict=True):
        gates = connection.two_qubit_gates(query)
        states.append(
            state.model_copy(
                update={"two_qubit_gates": two_qubit_gates(state.ansatz) if gates is None else gates}
            )
        )
    backend = result.config["backend"]
    if backend["kind"] in ("aer", "fake", "ibm"):
        backend = backend | {"device": connection.device}
    return result.model_copy(
        update={
            "states": states,
            "evaluations": spent,
            "config": result.config | {"backend": backend},
            "warnings": result.warnings + warnings,
            "notes": result.notes + notes + connection.notes(queries),
        }
    )


def _queries(objective: Objective) -> list[Query]:
    return [objective.query(key, objective.x0[coords]) for key, coords in objective.coords.items()]


def _fidelity(circuits: "list[QuantumCircuit]", connection: Connection) -> float | None:
    from qvqa.backends.qiskit.devices import fidelity

    rate = connection.error_rate
    return None if rate is None else min(fidelity(circuit, rate) for circuit in circuits)


def _over_quota(minutes: float | None, connection: Connection) -> list[str]:
    if not minutes or (seconds := connection.quota()) is None or minutes <= seconds / 60:
        return []
    return [
        f"The run may take {minutes:.1f} minutes of device time, but the account's quota has "
        f"{seconds / 60:.1f} left. Set backend.max_minutes below that, or wait for more."
    ]


def _too_deep(fidelity: float | None, connection: Connection) -> list[str]:
    if fidelity is None or fidelity >= connection.least_fidelity:
        return []
    return [
        f"The circuits are too deep for {connection.device or 'this noise model'}: "
        f"the worst runs without a gate error in only {fidelity:.0%} of shots, "
        "so energies may be off by far more than their error bars. Use backend.resilience_level = 2 and a "
        'smaller molecule.active_space, with method.preset = "auto" and backend.mapping = "tapered".'
    ]
