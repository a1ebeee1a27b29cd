"""The parametrised circuit of each query, transpiled once."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats, Integers
from qvqa.circuits.problem import QubitProblem, trials_of
from qvqa.circuits.protocol import Problem, Register
from qvqa.circuits.readout import Readout
from qvqa.circuits.synthesis import WIDEST_STATE, Fit, StateSynthesis
from qvqa.circuits.wall import Edge, Wall
from qvqa.config.backend import Synthesis
from qvqa.errors import InputError
from qvqa.variational.circuit import Circuit
from qvqa.variational.queries import Overlap, Query

Transpile = Callable[[QuantumCircuit], QuantumCircuit]
Compiled = tuple[QuantumCircuit, Integers]  # and which of its angles the transpiler left in it

WIDEST_PROJECTOR = 12  # qubits; the Z strings of |0...0><0...0| double with each
_CIRCUITS_KEPT = 128
_TURNS = -math.pi / 2 * np.array([[0, 0], [0, 1], [1, 1]])  # RZ, then RY, to measure Z, X and Y
_MOST_CANCELLED = 2  # the transpiler will not shorten a circuit of excitations by more than this factor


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
    """Turns queries into experiments. An overlap runs one state's circuit and then the other's inverse.

    `turned` circuits end with a parametrised change of basis, so that one circuit serves all bases.
    `measured` circuits are for counts; the others are for an Estimator. With `synthesis = "auto"`, walls on
    the device's `couplings` replace the states' own gates wherever that takes fewer two-qubit gates.
    """

    def __init__(
        self,
        problem: Problem,
        transpile: Transpile | None,
        *,
        turned: bool,
        measured: bool = False,
        synthesis: Synthesis = "gates",
        couplings: Sequence[Edge] | None = None,
    ) -> None:
        self.problem, self._synthesis = problem, synthesis
        self._transpile, self._turned, self._measured = transpile, turned, measured
        self._fitter = StateSynthesis(problem, couplings) if isinstance(problem, QubitProblem) else None
        if synthesis == "state" and self._fitter is None:
            raise InputError('backend.synthesis = "state" is for molecules, not for a circuit of your own.')
        self._of_gates = lru_cache(maxsize=_CIRCUITS_KEPT)(self._compile_gates)
        self._of_walls = cache(self._compile_walls)
        self._takes_walls = lru_cache(maxsize=4096)(self._choose)

    def experiment(self, query: Query) -> Experiment:
        trials, encoding = trials_of(query), self.problem.encoding(query)
        readout, turns = self.problem.readout(query), None
        if isinstance(query, Overlap):
            readout = _flag(readout.n_qubits) if self._flags(readout.n_qubits) else readout
        elif self._turned:
            turns = _TURNS[readout.bases]
        if fits := self._fits(query, encoding):
            circuit, used = self._of_walls(tuple(fit.wall for fit in fits))
            return Experiment(circuit, _wall_rows(fits, turns)[:, used], readout, "state")
        circuit, used = self._of_gates(tuple(trial.ansatz for trial in trials), encoding)
        angles = np.concatenate([trial.parameters for trial in trials])
        return Experiment(circuit, _rows(angles, turns)[:, used], readout)

    def circuit(self, query: Query) -> QuantumCircuit:
        return self.experiment(query).circuit

    def _fits(self, query: Query, encoding: Any) -> list[Fit]:
        """A wall for each of the query's states, or none if it is to run gate by gate."""
        trials = trials_of(query)
        if self._fitter is None or not self._takes_walls(tuple(trial.ansatz for trial in trials), encoding):
            return []
        fits = [fit for trial in trials if (fit := self._fitter.fit(trial, encoding)) is not None]
        return fits if len(fits) == len(trials) else []

    def _choose(self, states: tuple[Any, ...], encoding: Any) -> bool:
        if self._synthesis == "state" and encoding.n_qubits > WIDEST_STATE:
            raise InputError(
                f'backend.synthesis = "state" takes at most {WIDEST_STATE} qubits, but a circuit has '
                f'{encoding.n_qubits}. Use "auto", a smaller molecule.active_space, or '
                'backend.mapping = "tapered".'
            )
        if self._synthesis != "auto" or self._fitter is None or encoding.n_qubits > WIDEST_STATE:
            return self._synthesis == "state"
        walls = [self._fitter.usual_wall(state, encoding) for state in states]
        bricks = sum(math.inf if wall is None else len(wall.bricks) for wall in walls)
        if self._gates(states, encoding)[0].num_nonlocal_gates() > _MOST_CANCELLED * bricks:
            return True
        return None not in walls and bool(
            self._of_walls(tuple(walls))[0].num_nonlocal_gates()
            < self._of_gates(states, encoding)[0].num_nonlocal_gates()
        )

    def _flags(self, n_qubits: int) -> bool:
        return n_qubits > WIDEST_PROJECTOR and not self._measured

    def _compile_gates(self, states: tuple[Circuit, ...], encoding: Register) -> Compiled:
        return self._finished(*self._gates(states, encoding))

    def _gates(
        self, states: tuple[Circuit, ...], encoding: Register
    ) -> tuple[QuantumCircuit, ParameterVector]:
        ket, n_qubits = states[0], encoding.n_qubits
        angles = ParameterVector("t", sum(state.n_parameters for state in states) + 2 * n_qubits)
        circuit, rest = self.problem.preparation(ket, encoding, angles), angles[ket.n_parameters :]
        if len(states) == 2:
            circuit.compose(self.problem.preparation(states[1], encoding, rest).inverse(), inplace=True)
            circuit = _flagged(circuit) if self._flags(n_qubits) else circuit
        elif self._turned:
            _turn(circuit, rest)
        return circuit, angles

    def _compile_walls(self, walls: tuple[Wall, ...]) -> Compiled:
        ket = walls[0]
        angles = ParameterVector("t", sum(wall.n_inner for wall in walls) + 2 * ket.n_qubits)
        circuit, rest = ket.body(angles), angles[ket.n_inner :]
        if len(walls) == 1 and self._turned:
            _turn(circuit, rest)
        else:
            for qubit in range(ket.n_qubits):
                circuit.ry(rest[qubit], qubit)
        if len(walls) == 2:
            circuit.compose(walls[1].body(rest[ket.n_qubits :]).inverse(), inplace=True)
        return self._finished(circuit, angles)

    def _finished(self, circuit: QuantumCircuit, angles: ParameterVector) -> Compiled:
        if self._measured:
            circuit.measure_all()
        if self._transpile is not None:
            circuit = self._transpile(circuit)
        position = {angle.name: index for index, angle in enumerate(angles)}
        return circuit, np.array([position[angle.name] for angle in circuit.parameters], dtype=np.int64)


def _turn(circuit: QuantumCircuit, angles: Sequence[Any]) -> None:
    for qubit in range(circuit.num_qubits):
        circuit.rz(angles[2 * qubit], qubit)
        circuit.ry(angles[2 * qubit + 1], qubit)


def _rows(angles: Floats, turns: Floats | None) -> Floats:
    """The angles, followed by each basis's turns."""
    if turns is None:
        return angles[None]
    return np.hstack([np.tile(angles, (len(turns), 1)), turns.reshape(len(turns), 2 * turns.shape[1])])


def _wall_rows(fits: Sequence[Fit], turns: Floats | None) -> Floats:
    """A wall's last RY gates merge with those that follow them, which saves their noise."""
    (inner, last), *others = (np.split(fit.angles, [fit.wall.n_inner]) for fit in fits)
    for bra_inner, bra_last in others:
        last = np.concatenate([last - bra_last, bra_inner])
    if turns is None:
        return np.concatenate([inner, last])[None]
    # Only a measurement of Y has an RZ in between, and it commutes with the RY.
    return _rows(inner, turns + (turns[..., :1] == 0) * np.outer(last, [0, 1]))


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
