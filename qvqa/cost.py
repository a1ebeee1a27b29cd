"""What a run would take, worked out without submitting anything."""

from typing import TYPE_CHECKING

from qvqa.backends.connection import Connection
from qvqa.backends.factory import connect
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.config import Config, ConfigSource, load_config
from qvqa.fermions.system import System
from qvqa.method import first_objective
from qvqa.result import Record
from qvqa.spending import first_budget
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Query

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

_LEAST_FIDELITY = 0.9  # a gate error moves an energy by about a hartree, far beyond what mitigation undoes


class CostEstimate(Record):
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
    fidelity: float | None  # the lowest chance that a circuit runs with no gate error
    warnings: list[str]


def estimate(config: ConfigSource) -> CostEstimate:
    """The size of a run's circuits and its budget. For kind = "ibm" this reads the device's calibration."""
    from qvqa.circuits.compiler import Compiler
    from qvqa.circuits.problem import QubitProblem

    loaded = load_config(config)
    settings, system = loaded.backend, build_system(loaded)
    connection = connect(system, loaded, Ledger())
    objective = first_objective(system, loaded, connection.backend)
    queries, problem = _queries(objective), QubitProblem(system, settings.mapping)
    bare = Compiler(problem, None, turned=connection.backend.noisy, measured=True)
    build = connection.experiment or bare.experiment
    noisy = connection.backend.noisy
    circuits = [build(query).circuit if noisy else bare.circuit(query) for query in queries]
    budget, fidelity = first_budget(system, loaded, connection), _fidelity(circuits, connection)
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
        max_shots=budget.shots,
        max_jobs=budget.jobs,
        fidelity=fidelity,
        warnings=[*system.warnings, *_too_deep(fidelity, connection)],
    )


def depth_warnings(system: System, config: Config, connection: Connection) -> list[str]:
    if connection.experiment is None or connection.error_rate is None:
        return []
    queries = _queries(first_objective(system, config, connection.backend))
    return _too_deep(_fidelity([connection.experiment(q).circuit for q in queries], connection), connection)


def _queries(objective: Objective) -> list[Query]:
    return [objective.query(key, objective.x0[coords]) for key, coords in objective.coords.items()]


def _fidelity(circuits: "list[QuantumCircuit]", connection: Connection) -> float | None:
    from qvqa.backends.qiskit.devices import fidelity

    rate = connection.error_rate
    return None if rate is None else min(fidelity(circuit, rate) for circuit in circuits)


def _too_deep(fidelity: float | None, connection: Connection) -> list[str]:
    if fidelity is None or fidelity >= _LEAST_FIDELITY:
        return []
    return [
        f"The circuits are too deep for {connection.device or 'this noise model'}: "
        f"the worst runs without a gate error in only {fidelity:.0%} of shots, "
        "so energies will be off by far more than their error bars. "
        'Use a smaller molecule.active_space, with method.preset = "auto" and backend.mapping = "tapered".'
    ]
