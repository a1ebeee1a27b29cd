"""A backend, with what a run has to know about it besides its answers."""

from collections.abc import Callable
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
    backend: Backend
    experiment: "Callable[[Query], Experiment] | None" = None  # none where no circuit is run
    device: str | None = None
    error_rate: "ErrorRate | None" = None
    hardware: bool = (
        False  # or what may stand for it: there is always a budget, with a reserve for failed jobs
    )
    paid: bool = False  # its answers cannot be had again for nothing
    jobs_per_batch: int = 1
    close: Callable[[], None] = lambda: None
