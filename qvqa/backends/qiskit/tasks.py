"""What a backend hands to whatever runs its circuits, and what it gets back."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats
from qvqa.circuits.readout import Counts, Readout
from qvqa.variational.queries import Estimate

Derived = TypeVar("Derived")

_CIRCUITS_KEPT = 256


class Task(NamedTuple):
    """A circuit, a row of its parameter values for each of the readout's bases, and the shots in all."""

    circuit: QuantumCircuit
    rows: Floats
    readout: Readout
    qubits: tuple[int, ...]  # the physical qubit of each bit of an outcome
    shots: int

    def placed(self, operator: SparsePauliOp) -> SparsePauliOp:
        return operator.apply_layout(list(self.qubits), self.circuit.num_qubits)


class Tally(NamedTuple):
    """A task's counts in each basis, or an Estimator's own estimate, or both."""

    counts: Sequence[Counts] = ()
    estimate: Estimate | None = None


class Runner(Protocol):
    """Runs tasks on a simulator or through a primitive."""

    @property
    def measured(self) -> bool:
        """Whether its circuits end in measurements. An Estimator adds its own."""

    @property
    def turned(self) -> bool:
        """Whether it takes a row for each basis. Otherwise it takes one row, and the whole observable."""

    @property
    def least_shots(self) -> int:
        """The fewest that it can give to one row."""

    def cost(self, bases: int, shots: int) -> int:
        """A bound on what it spends when it is asked for so many shots in each basis, on average."""

    def run(self, tasks: Sequence[Task], rng: np.random.Generator) -> list[Tally]: ...


def per_circuit(derive: Callable[..., Derived]) -> Callable[..., Derived]:
    """Caches a function of a circuit and hashable arguments, by the circuit's identity."""

    @lru_cache(maxsize=_CIRCUITS_KEPT)
    def cached(same: _Same, *arguments: object) -> Derived:
        return derive(same.circuit, *arguments)

    return lambda circuit, *arguments: cached(_Same(circuit), *arguments)


def read_qubits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """The physical qubits where a circuit's own end up."""
    measured = {step.clbits[0]: step.qubits[0] for step in circuit.data if step.name == "measure"}
    if measured:
        return tuple(circuit.find_bit(measured[bit]).index for bit in circuit.clbits)
    if circuit.layout is None:
        return tuple(range(circuit.num_qubits))
    return tuple(circuit.layout.final_index_layout())


class _Same:
    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit

    def __hash__(self) -> int:
        return id(self.circuit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.circuit is self.circuit
