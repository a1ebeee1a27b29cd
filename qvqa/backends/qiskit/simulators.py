"""Local simulators. Counts are drawn from a circuit's distribution, so more shots cost no more time."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qvqa.arrays import Floats
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.noise import Noise
from qvqa.backends.qiskit.splitting import Split, chances
from qvqa.backends.qiskit.tasks import Tally, Task, per_circuit
from qvqa.circuits.readout import Counts
from qvqa.errors import RunError

_WIDEST_DENSITY = 10  # qubits; beyond it a density matrix costs more than a few thousand shots
_MOST_ELEMENTS = 2**24  # of the density matrices that one Aer job returns
_LONGEST_RUN = 2**20  # shots; Aer holds each in memory until it has counted them


class _Simulator:
    measured = turned = True
    least_shots = 1

    def cost(self, bases: int, shots: int) -> int:
        return bases * shots


class StatevectorRunner(_Simulator):
    def run(self, tasks: Sequence[Task], rng: np.random.Generator) -> list[Tally]:
        tallies = []
        for task in tasks:
            unmeasured = task.circuit.remove_final_measurements(inplace=False)
            found = [Statevector(unmeasured.assign_parameters(row)).probabilities() for row in task.rows]
            tallies.append(_drawn(task, np.array(found), rng))
        return tallies


class AerRunner(_Simulator):
    """Aer gives one density matrix for a state, and the noisy change to each basis is applied to that."""

    def __init__(self, device: Device) -> None:
        self._noise = cache(lambda qubits: Noise(device, qubits))
        self._compact, self._split = per_circuit(_compact), per_circuit(Split)

    def run(self, tasks: Sequence[Task], rng: np.random.Generator) -> list[Tally]:
        groups: dict[tuple[int, ...], dict[int, Task]] = defaultdict(dict)
        for position, task in enumerate(tasks):
            circuit, used = self._compact(task.circuit)
            qubits = tuple(used.index(qubit) for qubit in task.qubits)
            groups[used][position] = task._replace(circuit=circuit, qubits=qubits)
        tallies: dict[int, Tally] = {}
        for used, group in groups.items():
            simulate = self._from_densities if len(used) <= _WIDEST_DENSITY else _shot_by_shot
            tallies |= zip(group, simulate(self._noise(used), [*group.values()], rng), strict=True)
        return [tallies[position] for position in range(len(tasks))]

    def _from_densities(self, noise: Noise, tasks: list[Task], rng: np.random.Generator) -> Iterator[Tally]:
        size = _MOST_ELEMENTS // 4 ** tasks[0].circuit.num_qubits
        for start in range(0, len(tasks), size):
            some = tasks[start : start + size]
            splits = [self._split(task.circuit, task.qubits, _varying(task.rows), noise) for task in some]
            for task, split, density in zip(some, splits, _densities(noise, some, splits), strict=True):
                yield _drawn(task, chances(density, split.effects(task.rows)), rng)


def _compact(circuit: QuantumCircuit) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Without its idle qubits and barriers, and the qubits that are left."""
    steps = [step for step in circuit.data if step.name != "barrier"]
    used = sorted({circuit.find_bit(qubit).index for step in steps for qubit in step.qubits})
    compact = QuantumCircuit([circuit.qubits[qubit] for qubit in used], *circuit.cregs)
    for step in steps:
        compact.append(step, copy=False)
    return compact, tuple(used)


def _varying(rows: Floats) -> tuple[int, ...]:
    return tuple(np.flatnonzero((rows != rows[0]).any(axis=0)).tolist())


def _densities(noise: Noise, tasks: list[Task], splits: list[Split]) -> list[Any]:
    """One job, in which each circuit is bound to all the values that it is needed at."""
    positions = defaultdict(list)
    for position, split in enumerate(splits):
        positions[split].append(position)
    values = [np.array([tasks[at].rows[0, split.columns] for at in own]) for split, own in positions.items()]
    results = _simulate(noise.density_simulator, [split.body for split in positions], values, shots=1)
    densities: list[Any] = [None] * len(tasks)
    for split, own in positions.items():
        for position in own:
            # Aer runs a circuit without parameters once.
            fresh = len(split.columns) or position == own[0]
            densities[position] = (
                np.asarray(next(results).data.density_matrix) if fresh else densities[own[0]]
            )
    return densities


def _shot_by_shot(noise: Noise, tasks: list[Task], rng: np.random.Generator) -> Iterator[Tally]:
    for task in tasks:
        counts: list[Counts] = []
        for row, shots in zip(task.rows, task.readout.allot(task.shots).tolist(), strict=True):
            total: Counter[str] = Counter()
            for done in range(0, shots, _LONGEST_RUN):
                options = {
                    "shots": min(shots - done, _LONGEST_RUN),
                    "seed_simulator": int(rng.integers(2**62)),
                }
                total.update(
                    next(_simulate(noise.simulator, [task.circuit], [row[None]], **options)).data.counts
                )
            counts.append((np.array([int(key, 16) for key in total]), np.array(list(total.values()))))
        yield Tally(counts)


def _simulate(
    simulator: Any, circuits: list[QuantumCircuit], values: list[Floats], **options: int
) -> Iterator[Any]:
    binds = [dict(zip(c.parameters, rows.T, strict=True)) for c, rows in zip(circuits, values, strict=True)]
    result = simulator.run(circuits, parameter_binds=binds, **options).result()
    if not result.success:
        raise RunError(f"Aer could not simulate a circuit: {result.status}")
    yield from result.results


def _drawn(task: Task, found: Floats, rng: np.random.Generator) -> Tally:
    found = np.maximum(found, 0.0)
    table = rng.multinomial(task.readout.allot(task.shots), found / found.sum(axis=1, keepdims=True))
    return Tally([(np.flatnonzero(times), times[times > 0]) for times in table])
