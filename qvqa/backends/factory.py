"""Chooses and opens a run's backend."""

from typing import TYPE_CHECKING

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.connection import Connection, Supplied
from qvqa.budget.ledger import Ledger
from qvqa.config import Config
from qvqa.config.backend import NOTHING_TO_MITIGATE, BackendConfig
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.variational.queries import Backend

if TYPE_CHECKING:
    from qvqa.circuits.protocol import Problem


def open_backend(system: System, config: Config, supplied: Supplied | None = None) -> Backend:
    """The backend alone: with no folder, and no budget but what its caller keeps to."""
    one_by_one = config.model_copy(update={"backend": config.backend.model_copy(update={"mode": None})})
    return connect(system, one_by_one, Ledger(config.method.seed), supplied).backend


def connect(system: System, config: Config, ledger: Ledger, supplied: Supplied | None = None) -> Connection:
    """The backend that the config names, or the user's primitives, for a molecule."""
    settings = config.backend
    if supplied is None and settings.kind == "exact":
        if settings.resilience_level is not None:
            raise InputError(f"backend: {NOTHING_TO_MITIGATE}")
        if settings.shots is None:
            return Connection(ExactBackend(system))
    # Qiskit takes a second or two to import, and the default run has no use for it.
    from qvqa.circuits.problem import QubitProblem

    return connect_problem(QubitProblem(system, settings.mapping), settings, ledger, supplied)


def connect_problem(
    problem: "Problem", settings: BackendConfig, ledger: Ledger, supplied: Supplied | None = None
) -> Connection:
    """Likewise, for a problem that is already on qubits."""
    from qvqa.backends.qiskit.kinds import connect_kind
    from qvqa.backends.qiskit.supplied import connect_supplied

    if supplied is None:
        return connect_kind(problem, settings, ledger)
    return connect_supplied(problem, settings, ledger, supplied)
