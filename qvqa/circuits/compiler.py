"""The parametrised circuit of each query, transpiled once."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.problem import trials_of
from qvqa.circuits.protocol import Problem, Register
from qvqa.circuits.readout import Readout
from qvqa.variational.circuit import Circuit
from qvqa.variational.queries import Overlap, Query

Transpile = Callable[[QuantumCircuit], QuantumCircuit]
Synthesis = Literal["auto", "gates", "state"]

WIDEST_PROJECTOR = 12  # qubits; the Z strings of |0...0><0...0| double with each
_CIRCUITS_KEPT = 128
_TURNS = -math.pi / 2 * np.array([[0, 0], [0, 1], [1, 1]])  # RZ, then RY, to measure Z, X and Y


class Experiment(NamedTuple):
    """A query as a circuit, a row of its parameter values for each basis, and what to read from them."""

    circuit: QuantumCircuit
    rows: Floats
    readout: Readout
    synthesis: Literal["gates", "state"] = "gates"

    @property
    def two_qubit_gates(self) -> int:
        return int(self.circuit.num_nonlocal_gates())

    def placed(self, operator: SparsePauliOp) -> SparsePauliOp:
        """The operator on the physical qubits where the circuit's own end up."""
        return operator.apply_layout(self.circuit.layout, self.circuit.num_qubits)


class Compiler:
    """`turned` circuits end with a parametrised change of basis, so that one circuit serves all bases.

    `measured` circuits are for counts; the others are for an Estimator.
    """

    def __init__(
        self,
        problem: Problem,
        transpile: Transpile | None,
        *,
        turned: bool,
        measured: bool = False,
        synthesis: Synthesis = "gates",
        couplings: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        self.problem, self._synthesis, self._couplings = problem, synthesis, couplings
        self._transpile, self._turned, self._measured = transpile, turned, measured
        self._circuit = lru_cache(maxsize=_CIRCUITS_KEPT)(self._build)

    def experiment(self, query: Query) -> Experiment:
        (circuit, used), readout = self._compiled(query), self.problem.readout(query)
        rows = np.concatenate([trial.parameters for trial in trials_of(query)])[None]
        if isinstance(query, Overlap):
            readout = _flag(readout.n_qubits) if self._flags(readout.n_qubits) else readout
        elif self._turned:
            turns = _TURNS[readout.bases].reshape(readout.n_bases, 2 * readout.n_qubits)
            rows = np.hstack([rows.repeat(readout.n_bases, axis=0), turns])
        return Experiment(circuit, rows[:, used], readout)

    def circuit(self, query: Query) -> QuantumCircuit:
        return self._compiled(query)[0]

    def _compiled(self, query: Query) -> tuple[QuantumCircuit, Integers]:
        return self._circuit(tuple(trial.ansatz for trial in trials_of(query)), self.problem.encoding(query))

    def _flags(self, n_qubits: int) -> bool:
        return n_qubits > WIDEST_PROJECTOR and not self._measured

    def _build(self, states: tuple[Circuit, ...], encoding: Register) -> tuple[QuantumCircuit, Integers]:
        """The circuit, and which angles are left in it."""
        ket, n_qubits = states[0], encoding.n_qubits
        angles = ParameterVector("t", sum(state.n_parameters for state in states) + 2 * n_qubits)
        circuit, rest = self.problem.preparation(ket, encoding, angles), angles[ket.n_parameters :]
        if len(states) == 2:
            circuit.compose(self.problem.preparation(states[1], encoding, rest).inverse(), inplace=True)
            circuit = _flagged(circuit) if self._flags(n_qubits) else circuit
        elif self._turned:
            for qubit in range(n_qubits):
                circuit.rz(rest[2 * qubit], qubit)
                circuit.ry(rest[2 * qubit + 1], qubit)
        if self._measured:
            circuit.measure_all()
        if self._transpile is not None:
            circuit = self._transpile(circuit)
        position = {angle.name: index for index, angle in enumerate(angles)}
        return circuit, np.array([position[angle.name] for angle in circuit.parameters], dtype=np.int64)


def _flagged(circuit: QuantumCircuit) -> QuantumCircuit:
    """With one more qubit, which is 1 where all others were 0."""
    n = circuit.num_qubits
    wider = QuantumCircuit(n + 1).compose(circuit, range(n))
    wider.x(range(n))
    wider.mcx(list(range(n)), n)
    return wider


@cache
def _flag(n_qubits: int) -> Readout:
    return Readout(SparsePauliOp(["I" * (n_qubits + 1), "Z" + "I" * n_qubits], [0.5, -0.5]))
