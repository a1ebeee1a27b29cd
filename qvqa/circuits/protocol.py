"""What the compiler and the Qiskit backends need to know about a problem."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

from qiskit import QuantumCircuit

from qvqa.circuits.readout import Readout
from qvqa.variational.queries import Query


class Register(Hashable, Protocol):
    """The qubits of a query. Queries with equal registers and ansatzes share one transpiled circuit."""

    @property
    def n_qubits(self) -> int: ...


class Problem(Protocol):
    """States and observables on qubits: a molecule's (`QubitProblem`), or a user's circuit and operator."""

    @property
    def most_qubits(self) -> int:
        """The width of the widest register."""

    def encoding(self, query: Query) -> Register: ...

    def preparation(self, ansatz: Any, encoding: Any, angles: Sequence[Any]) -> QuantumCircuit:
        """A new circuit that prepares the state on a register from `encoding`, given Qiskit parameters."""

    def readout(self, query: Query) -> Readout:
        """The same object for the same observable, whatever the angles; `AllZeros` for an overlap."""
