"""A backend, with what a run has to know about it besides its answers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from qvqa.variational.queries import Backend, Query

if TYPE_CHECKING:
    from qvqa.backends.qiskit.devices import ErrorRate
    from qvqa.circuits.compiler import Experiment


class Supplied(NamedTuple):
    """Qiskit objects passed from Python, which stand in for `backend.kind`."""

    estimator: Any
    sampler: Any = None
    pass_manager: Any = None


@dataclass(frozen=True)
class Connection:
    """An open backend. On `hardware`, or what may stand for it, a run always has a budget of jobs."""

    backend: Backend
    experiment: "Callable[[Query], Experiment] | None" = None  # none where no circuit is run
    device: str | None = None
    error_rate: "ErrorRate | None" = None
    hardware: bool = False
    paid: bool = False  # its answers cannot be had again for nothing
    jobs_per_batch: int = 1
    shots_per_job: float = math.inf  # a batch takes one more job for each so many shots
    quota: Callable[[], float | None] = lambda: None  # the account's remaining device seconds, if known
    notes: Callable[[Sequence[Query]], list[str]] = lambda queries: []  # on how these were measured
    least_fidelity: float = 0.9  # of a circuit; below it the bias is far beyond what is mitigated
    close: Callable[[], None] = lambda: None

    def two_qubit_gates(self, query: Query) -> int | None:
        """Of the query's circuit as it is run, before any folding."""
        return None if self.experiment is None else self.experiment(query).two_qubit_gates
