"""Runs tasks through a Sampler or an Estimator that takes real shots, in jobs that a service accepts."""

import warnings
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qvqa.arrays import Floats, Integers
from qvqa.backends.ibm.options import Overhead
from qvqa.backends.jobs import Dispatcher, Order
from qvqa.backends.qiskit import packing
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.seeds import reseeded
from qvqa.backends.qiskit.tasks import Tally, Task, per_circuit
from qvqa.circuits.readout import Counts

# IBM's limits for one job are ten million executions and three hours.
MOST_EXECUTIONS = 9_000_000
_MOST_SECONDS = 2 * 3600
_RESET_SECONDS = 0.5e-3  # between shots, generously
_MOST_BITS = 100_000_000  # in one job's reply; decoding takes a few bytes for each
_MOST_ROWS = 20_000  # of parameter values in one job
_LEAST_BLOCKS = 16  # that fit in a job, so that little of it stays empty


class PrimitiveRunner(ABC):
    """`bits` is how many each shot returns. A subclass says what a pub is, and how to read its result."""

    measured: bool
    turned = True

    def __init__(
        self, primitive: Any, device: Device, dispatcher: Dispatcher, most_shots: int | None, bits: int
    ) -> None:
        self._primitive, self._device, self._dispatcher = primitive, device, dispatcher
        self.overhead = Overhead(primitive)
        self.least_shots = self.overhead.granule
        self._capacity = min(MOST_EXECUTIONS, _MOST_BITS // bits)
        limits = (most_shots, device.most_shots, self._capacity // (_LEAST_BLOCKS * self.overhead.factor))
        self._largest = min(limit for limit in limits if limit)
        self.overhead.check_fits(self._largest)
        self._seconds, self._parametrised = per_circuit(device.seconds), per_circuit(self._with_parameter)

    @property
    def shots_per_job(self) -> int:
        """Those that a full job holds at least."""
        return min(self._capacity, _MOST_ROWS * self._largest) * 3 // 4

    def cost(self, bases: int, shots: int) -> int:
        return self.overhead.query_shots(bases, shots)

    def run(self, tasks: Sequence[Task], rng: np.random.Generator) -> list[Tally]:
        tasks = [task if task.circuit.num_parameters else self._repeatable(task) for task in tasks]
        slowest = max(self._seconds(task.circuit) for task in tasks) * self.overhead.stretch
        capacity = min(self._capacity, int(_MOST_SECONDS / (_RESET_SECONDS + slowest)))
        room = capacity // self.overhead.factor
        block, counts = packing.blocks(tasks, self.least_shots, min(self._largest, room))
        jobs = packing.jobs(tasks, counts, min(max(room // block, 1), _MOST_ROWS))
        pieces = defaultdict(list)
        with ExitStack() as seeds, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No positive, finite standard errors")  # where all shots agree
            orders = [self._order(tasks, job, block, seeds, rng) for job in jobs]
            for found in self._dispatcher.results(orders):
                for position, piece in found:
                    pieces[position].append(piece)
        return [self._tally(task, pieces[at], block * counts[at]) for at, task in enumerate(tasks)]

    def _order(
        self, tasks: Sequence[Task], job: packing.Job, block: int, seeds: ExitStack, rng: np.random.Generator
    ) -> Order:
        rows = [np.vstack([tasks[at].rows[bases] for at, bases in parts]) for parts in job]
        n_rows = sum(map(len, rows))

        def submit() -> Any:
            seeds.enter_context(reseeded([self._primitive], rng))
            asked = ([(tasks[at], bases) for at, bases in parts] for parts in job)
            pubs = [self._pub(parts, values) for parts, values in zip(asked, rows, strict=True)]
            with self.overhead.calibrating(n_rows, block):
                return self._submit(pubs, block)

        def read(results: Any) -> list[tuple[int, Any]]:
            found = []
            for parts, result in zip(job, results, strict=True):
                start = 0
                for position, bases in parts:
                    found.append(
                        (position, self._piece(result, slice(start, start := start + len(bases)), bases))
                    )
            return found

        rounded = (np.rint(1e4 * values).astype(np.int64).tobytes() for values in rows)
        name = f"{zlib.crc32(b''.join(rounded)):x}x{block}"
        return Order(submit, self.overhead.job_shots(n_rows, block), read, name)

    def _repeatable(self, task: Task) -> Task:
        """Runtime runs a circuit without parameters once, however many rows it has."""
        return task._replace(
            circuit=self._parametrised(task.circuit, task.qubits[0]), rows=np.zeros((len(task.rows), 1))
        )

    def _with_parameter(self, circuit: QuantumCircuit, qubit: int) -> QuantumCircuit:
        start = circuit.copy_empty_like()
        start.rz(Parameter("t"), qubit)
        return self._device.native(start.compose(circuit))

    @abstractmethod
    def _pub(self, parts: list[tuple[Task, Integers]], rows: Floats) -> Any: ...

    @abstractmethod
    def _submit(self, pubs: list[Any], shots: int) -> Any: ...

    @abstractmethod
    def _piece(self, result: Any, rows: slice, bases: Integers) -> Any:
        """What is kept of these rows of a pub's result. It is small, as a batch may have many jobs."""

    @abstractmethod
    def _tally(self, task: Task, pieces: list[Any], shots: Integers) -> Tally: ...


class SamplerRunner(PrimitiveRunner):
    measured = True

    def _pub(self, parts: list[tuple[Task, Integers]], rows: Floats) -> Any:
        return parts[0][0].circuit, rows

    def _submit(self, pubs: list[Any], shots: int) -> Any:
        return self._primitive.run(pubs, shots=shots)

    def _piece(self, result: Any, rows: slice, bases: Integers) -> dict[int, Counts]:
        (register,) = result.data.values()
        packed = register.array[rows]
        places = 256 ** np.arange(packed.shape[-1], dtype=np.int64)[::-1]
        return {
            basis: np.unique(packed[bases == basis] @ places, return_counts=True)
            for basis in np.unique(bases).tolist()
        }

    def _tally(self, task: Task, pieces: list[dict[int, Counts]], shots: Integers) -> Tally:
        found = ([piece[basis] for piece in pieces if basis in piece] for basis in range(len(shots)))
        return Tally([(np.hstack([o for o, _ in own]), np.hstack([t for _, t in own])) for own in found])
