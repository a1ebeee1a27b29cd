"""A user's circuit and qubit operators, as the objective and the Qiskit backends see them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, SparsePauliOp

from qvqa.circuits.readout import AllZeros, Readout
from qvqa.errors import InputError
from qvqa.variational.queries import Overlap, Query

_MAX_QUBITS = 62  # an outcome must fit in a 64-bit integer
_GATES = ["rx", "ry", "rz", "x", "h", "s", "sdg", "cx", "cz"]  # every Estimator has them, and their inverses
_REAL_GATES = {"id", "x", "z", "h", "ry", "cx", "cz", "ch", "cry", "swap", "ccx", "ccz", "cswap", "barrier"}
_MAX_ORDER = 8  # of a Fourier series; higher harmonics are too weak to fit under noise
_ROUNDING = 1e-10  # relative to an operator's largest coefficient


class UserCircuit:
    """One parametrised circuit, which every state shares: a `Circuit`, a `Problem` and its only `Register`.

    An `Expectation` on it holds a `Readout` as its observable.
    """

    def __init__(self, ansatz: QuantumCircuit) -> None:
        if not isinstance(ansatz, QuantumCircuit):
            raise InputError(f"ansatz must be a Qiskit QuantumCircuit, but got a {type(ansatz).__name__}.")
        if not ansatz.num_parameters:
            raise InputError("ansatz has no free parameters. Pass the circuit before its angles are bound.")
        self._circuit = _in_plain_gates(_without_layout(ansatz))
        self._parameters = list(ansatz.parameters)
        self.real = _has_real_gates(ansatz)
        self.n_parameters: int = ansatz.num_parameters
        self.n_qubits: int = self._circuit.num_qubits
        self.most_qubits = self.n_qubits
        layout = ansatz.layout
        self.operator_qubits: int = self.n_qubits if layout is None else len(layout.final_index_layout())
        if self.n_qubits > _MAX_QUBITS:
            raise InputError(f"ansatz acts on {self.n_qubits} qubits, and the limit is {_MAX_QUBITS}.")
        self._all_zeros = AllZeros(self.n_qubits)

    def fourier_series(self) -> list[tuple[float, int]]:
        """A rotation by a * theta adds the frequency a. For an angle that is not linear, it is a guess."""
        rates = [self._rates[parameter] or [1.0] for parameter in self._parameters]
        return [(min(own), min(round(sum(own) / min(own)), _MAX_ORDER)) for own in rates]

    def encoding(self, query: Query) -> "UserCircuit":
        return self

    def preparation(self, ansatz: Any, encoding: Any, angles: Sequence[Any]) -> QuantumCircuit:
        return self._circuit.assign_parameters(
            dict(zip(self._parameters, angles, strict=False)), strict=False
        )

    def readout(self, query: Query) -> Any:
        return self._all_zeros if isinstance(query, Overlap) else query.observable

    def observable(self, operator: Any, name: str) -> Readout:
        """The user's operator, checked, on this circuit's qubits."""
        paulis = _hermitian(operator, name)
        if paulis.num_qubits != self.operator_qubits:
            raise InputError(
                f"{name} acts on {paulis.num_qubits} qubits, but the ansatz on {self.operator_qubits}. "
                "Build both with the same mapper, and give the operator without a layout."
            )
        return Readout(paulis.apply_layout(None, self.n_qubits))

    @cached_property
    def _rates(self) -> dict[Any, list[float]]:
        rates = defaultdict(list)
        angles = (angle for step in self._circuit for angle in step.operation.params)
        for angle in (angle for angle in angles if isinstance(angle, ParameterExpression)):
            for parameter in angle.parameters:
                rate = angle.gradient(parameter)
                is_linear = not getattr(rate, "parameters", None)
                rates[parameter].append((abs(complex(rate)) if is_linear else 0.0) or 1.0)
        return rates


def _hermitian(operator: Any, name: str) -> SparsePauliOp:
    try:
        is_matrix = isinstance(operator, Operator | np.ndarray)
        paulis = SparsePauliOp.from_operator(operator, atol=0.0) if is_matrix else SparsePauliOp(operator)
        coefficients = np.asarray(paulis.coeffs, dtype=np.complex128)
    except (QiskitError, TypeError, ValueError, IndexError, AttributeError):
        raise InputError(
            f"{name} must be a SparsePauliOp with numbers as coefficients, but got a "
            f"{type(operator).__name__}. Map a fermionic operator to qubits, and bind any parameters."
        ) from None
    if not np.isfinite(coefficients).all():
        raise InputError(f"{name} has a coefficient that is not finite.")
    rounding = _ROUNDING * abs(coefficients).max()
    merged = SparsePauliOp(paulis.paulis, coefficients).simplify(atol=1e-3 * rounding, rtol=0.0)
    if abs(merged.coeffs.imag).max() > 100 * rounding:
        raise InputError(f"{name} is not Hermitian: a Pauli string has a complex coefficient.")
    return SparsePauliOp(merged.paulis, merged.coeffs.real)


def _without_layout(ansatz: QuantumCircuit) -> QuantumCircuit:
    """Without a device's idle qubits, and with the logical ones first. A backend lays it out again."""
    steps = [step for step in ansatz if step.operation.name not in ("barrier", "delay")]
    if strange := [step.operation.name for step in steps if step.clbits or step.operation.name == "reset"]:
        raise InputError(
            f"ansatz must be unitary, since overlaps need its inverse, but it has a '{strange[0]}'. "
            "Remove measurements and resets."
        )
    logical = range(ansatz.num_qubits) if ansatz.layout is None else ansatz.layout.final_index_layout()
    used = [*(ansatz.qubits[index] for index in logical), *(q for step in steps for q in step.qubits)]
    places = {qubit: place for place, qubit in enumerate(dict.fromkeys(used))}
    circuit = QuantumCircuit(len(places))
    for step in steps:
        circuit.append(step.operation, [places[qubit] for qubit in step.qubits])
    return circuit


def _in_plain_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Unrolled once here, and not by the Estimator at every evaluation."""
    try:
        plain = transpile(circuit, basis_gates=_GATES, optimization_level=0, qubits_initially_zero=False)
    except QiskitError as error:
        raise InputError(f"ansatz cannot be written in standard gates: {error.message}") from None
    if "reset" in plain.count_ops():
        raise InputError("ansatz must be unitary, but it resets qubits. Use prepare_state, not initialize.")
    plain.global_phase = 0
    return plain


def _has_real_gates(circuit: QuantumCircuit) -> bool:
    """Whether its gates show that all amplitudes are real. An overlap is then the square of a real number."""
    return all(_is_real(step.operation) for step in circuit)


def _is_real(gate: Gate) -> bool:
    if isinstance(gate, PauliEvolutionGate):
        generator = gate.operator
        return isinstance(generator, SparsePauliOp) and bool(
            ((generator.paulis.x & generator.paulis.z).sum(axis=1) % 2).all()
        )
    if gate.name in _REAL_GATES or gate.name in get_standard_gate_name_mapping():
        return gate.name in _REAL_GATES
    return gate.definition is not None and _has_real_gates(gate.definition)
