"""Eigensolver against dense diagonalisation and Qiskit's statevector."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.algorithms import ExcitedStatesEigensolver
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import ParityMapper

from experiments.eigensolver import CountingEstimator, chain
from qvqa import Eigensolver, InputError
from qvqa.interop.user_circuit import UserCircuit

OPERATOR = SparsePauliOp(["II", "ZI", "IZ", "XX", "XI"], [-1.0, 0.8, 0.3, 0.4, 0.2])
ANSATZ = real_amplitudes(2, reps=1)


def lowest(operator, k):
    return np.linalg.eigvalsh(operator.to_matrix())[:k]


def states_of(result):
    pairs = zip(result.optimal_circuits, result.optimal_parameters, strict=True)
    return [Statevector(circuit.assign_parameters(angles)) for circuit, angles in pairs]


def test_the_fields_describe_the_states():
    aux, steps = [SparsePauliOp("XZ"), None, 0, SparsePauliOp("II", 2.0)], []
    solver = Eigensolver(StatevectorEstimator(), ANSATZ, callback=lambda *heard: steps.append(heard[-1]))
    result = solver.compute_eigenvalues(OPERATOR, aux)
    assert result.eigenvalues == pytest.approx(lowest(OPERATOR, 2), abs=3e-4)
    assert result.converged
    assert sorted(set(steps)) == [1, 2]
    first, second = states = states_of(result)
    assert result.overlaps[0, 1] == pytest.approx(abs(first.inner(second)) ** 2, abs=1e-9)
    for state, energy, found in zip(states, result.eigenvalues, result.aux_operators_evaluated, strict=True):
        assert energy == pytest.approx(state.expectation_value(OPERATOR))
        assert [value for value, _ in found] == pytest.approx([state.expectation_value(aux[0]), 0, 0, 2])
    assert f"{result.eigenvalues[1].real:.6f}" in result._repr_html_()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_complex_states_in_any_units_and_every_evaluation_counted(unit):
    operator, estimator = unit * (OPERATOR + SparsePauliOp("YZ", 0.5)), CountingEstimator()
    result = Eigensolver(estimator, efficient_su2(2, reps=1), k=2).compute_eigenvalues(operator)
    assert result.eigenvalues / unit == pytest.approx(lowest(operator, 2) / unit, abs=2e-3)
    assert result.evaluations.total == estimator.evaluations


def test_the_whole_spectrum_needs_raised_penalties():
    operator = SparsePauliOp(["ZI", "IZ", "ZZ", "XI"], [1.0, 0.9, 1.1, 0.1])
    result = Eigensolver(CountingEstimator(), ANSATZ, k=4).compute_eigenvalues(operator)
    assert result.eigenvalues == pytest.approx(lowest(operator, 4), abs=1e-3)


def test_a_close_pair_is_separated():
    operator, ansatz, exact = chain(3, ["ZZ"], 0.2, real_amplitudes(3, reps=2))
    result = Eigensolver(CountingEstimator(), ansatz).compute_eigenvalues(operator)
    assert exact[1] - exact[0] < 0.02
    assert result.eigenvalues == pytest.approx(exact[:2], abs=1.6e-3)


def test_inside_qiskit_nature():
    problem, mapper = PySCFDriver("H 0 0 0; H 0 0 0.735").run(), ParityMapper((1, 1))
    ansatz = UCCSD(2, (1, 1), mapper, reps=2, initial_state=HartreeFock(2, (1, 1), mapper))
    solver = Eigensolver(CountingEstimator(), ansatz, k=3, initial_point=np.zeros(6))
    result = ExcitedStatesEigensolver(mapper, solver).solve(problem)
    exact = lowest(mapper.map(problem.hamiltonian.second_q_op()), 3) + problem.nuclear_repulsion_energy
    assert result.total_energies == pytest.approx(exact, abs=2e-4)
    assert result.total_angular_momentum == pytest.approx([0, 2, 0], abs=0.01)
    assert UserCircuit(ansatz).real
    assert not UserCircuit(efficient_su2(2)).real


@pytest.mark.filterwarnings("ignore:State . did not converge. shot noise")
def test_shots_stay_within_the_budget_and_the_error_bars_hold():
    estimator = StatevectorEstimator(default_precision=0.01, seed=1)
    solver = Eigensolver(estimator, ANSATZ, max_shots=30_000_000, tolerance=1e-3)
    result = solver.compute_eigenvalues(OPERATOR)
    true = np.array([state.expectation_value(OPERATOR).real for state in states_of(result)])
    assert true == pytest.approx(lowest(OPERATOR, 2), abs=0.01)
    assert (abs(result.eigenvalues - true) < 4 * result.eigenvalue_stds).all()
    assert 0 < result.evaluations.shots <= 30_000_000


def test_a_circuit_with_one_state_is_warned_of():
    ansatz = QuantumCircuit(2)
    ansatz.rz(Parameter("a"), 0)
    with pytest.warns(RuntimeWarning) as heard:
        result = Eigensolver(CountingEstimator(), ansatz).compute_eigenvalues(OPERATOR)
    assert not result.converged
    assert [str(warning.message) for warning in heard] == result.warnings
    assert "no eigenstate" in result.warnings[0]
    assert "not orthogonal" in result.warnings[-1]


def test_a_spent_budget_leaves_measured_states():
    with pytest.warns(RuntimeWarning, match="the budget max_evaluations is spent|orthogonal"):
        result = Eigensolver(CountingEstimator(), ANSATZ, 3, max_evaluations=30).compute_eigenvalues(OPERATOR)
    assert result.evaluations.total <= 30
    assert not result.converged
    assert result.eigenvalues == pytest.approx([s.expectation_value(OPERATOR) for s in states_of(result)])


def test_an_ansatz_that_is_laid_out_on_a_device():
    laid_out = transpile(ANSATZ, GenericBackendV2(20, seed=0), initial_layout=[17, 3], seed_transpiler=0)
    result = Eigensolver(CountingEstimator(), laid_out).compute_eigenvalues(OPERATOR)
    found = [Statevector(ANSATZ.assign_parameters(x)) for x in result.optimal_points]
    assert [s.expectation_value(OPERATOR) for s in found] == pytest.approx(lowest(OPERATOR, 2), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"operator": SparsePauliOp("ZZZ")}, "3 qubits"),
        ({"operator": SparsePauliOp("ZZ", 1j)}, "not Hermitian"),
        ({"operator": {"ZZ": 1}}, "SparsePauliOp"),
        ({"ansatz": ANSATZ.measure_all(inplace=False)}, "measure"),
        ({"ansatz": QuantumCircuit(2)}, "no free parameters"),
        ({"k": 5}, "only 4 states"),
        ({"k": 0}, "at least 1"),
        ({"initial_point": [0.0, 1.0]}, "4 finite angles"),
        ({"max_evaluations": 2}, "max_evaluations"),
        ({"estimator": None}, "BaseEstimatorV2"),
    ],
)
def test_refusals(change, message):
    arguments = {"estimator": StatevectorEstimator(), "ansatz": ANSATZ, "operator": OPERATOR} | change
    operator = arguments.pop("operator")
    with pytest.raises(InputError, match=message):
        Eigensolver(**arguments).compute_eigenvalues(operator)
