"""Measurement plans against dense linear algebra, and their error bars against repeated draws."""

from functools import cache, reduce

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, random_hermitian

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.circuits.guide import SparseState
from qvqa.circuits.plans import splitting
from qvqa.circuits.problem import QubitProblem
from qvqa.circuits.readout import Readout
from qvqa.config import load_config
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import hartree_fock
from qvqa.fermions.pools import Pool, extended
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import ENERGY, S_SQUARED, Expectation, Observable

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
TURNS = [np.eye(2), HADAMARD, HADAMARD @ np.diag([1, -1j])]


@cache
def problem_of(name, mapping="tapered"):
    return QubitProblem(build_system(load_config(name)), mapping)


def query_of(problem, observable=ENERGY, spread=0.0):
    system = problem.system
    start = Ansatz(system.n_orbitals, ((hartree_fock(system), 1.0),))
    ansatz = extended(start, Pool(system, False).generators)
    angles = np.random.default_rng(0).normal(scale=spread, size=ansatz.n_parameters)
    return Expectation(Trial(ansatz, angles), observable)


def turns_and_values(readout):
    for basis, letters in enumerate(readout.bases):
        turn = reduce(np.kron, [TURNS[letter] for letter in letters[::-1]])
        yield turn, readout.values(basis, np.arange(len(turn)))


def measured_matrix(readout, states):
    """The operator whose mean the plan estimates, between these basis states."""
    parts = (
        turn[:, states].conj().T * values @ turn[:, states] for turn, values in turns_and_values(readout)
    )
    return readout.constant * np.eye(len(states)) + sum(parts)


def variance(readout, state):
    """Of one shot."""
    moments = [(abs(turn @ state) ** 2, values) for turn, values in turns_and_values(readout)]
    return np.sum([p @ values**2 - (p @ values) ** 2 for p, values in moments] / readout.shares)


@pytest.mark.parametrize("observable", [ENERGY, S_SQUARED, Observable(1.0, 0.3, 2.0, 2)])
@pytest.mark.parametrize(
    ("name", "mapping"),
    [
        ("h2", "tapered"),
        ("h2", "jordan-wigner"),
        ("h3", "bravyi-kitaev"),
        ("h4", "tapered"),
        ("lih", "tapered"),
        ("h4", "jordan-wigner"),
    ],
)
def test_a_plan_is_unbiased_for_every_real_state_of_the_sector(name, mapping, observable):
    problem = problem_of(name, mapping)
    query = query_of(problem, observable)
    readout, sector = problem.readout(query), problem.sector(problem.encoding(query))
    expected = readout.operator.to_matrix()[np.ix_(sector, sector)]
    np.testing.assert_allclose(measured_matrix(readout, sector).real, expected, atol=1e-8)


def test_a_users_operator_is_unbiased_for_every_complex_state():
    matrix = random_hermitian(8, seed=0).data
    readout = Readout(SparsePauliOp.from_operator(matrix))
    np.testing.assert_allclose(measured_matrix(readout, np.arange(8)), matrix, atol=1e-12)


def test_a_rough_solve_and_a_cap_on_shared_strings_leave_no_bias(monkeypatch):
    monkeypatch.setattr(splitting, "_SOLVER_STEPS", 1)
    monkeypatch.setattr(splitting, "_MOST_SHARED", 3)
    problem = QubitProblem(problem_of("h4").system, "jordan-wigner")
    query = query_of(problem, spread=1.0)
    readout, state = problem.readout(query), problem.amplitudes(query.state, problem.encoding(query))
    found = state @ measured_matrix(readout, np.arange(len(state))).real @ state
    assert found == pytest.approx(ExactBackend(problem.system).measure([query])[0].value, abs=1e-10)


@pytest.mark.parametrize(
    ("name", "mapping", "gain"), [("h4-chain", "tapered", 8), ("lih", "tapered", 20), ("water", "tapered", 5)]
)
def test_a_plan_needs_far_fewer_shots_than_equal_shares_of_disjoint_groups(name, mapping, gain):
    problem = problem_of(name, mapping)
    query = query_of(problem)
    readout, sector = problem.readout(query), problem.sector(problem.encoding(query))
    ground = np.zeros(2**readout.n_qubits)
    ground[sector] = np.linalg.eigh(readout.operator.to_matrix().real[np.ix_(sector, sector)])[1][:, 0]
    images = [group.to_matrix(sparse=True) @ ground for group in readout.operator.group_commuting(True)]
    plain = len(images) * sum(np.vdot(image, image) - (ground @ image) ** 2 for image in images).real
    assert gain * variance(readout, ground) < plain
    assert 0.8 < readout.variance / variance(readout, ground) < 2.5


def test_planning_never_lists_the_basis_states_of_a_wide_register():
    n = 48
    terms = [(letters, [q, q + 1], 1.0) for q in range(n - 1) for letters in ("XX", "YY", "ZZ")]
    guide = SparseState(np.array([0, 3]), np.array([0.8, 0.6]))
    plan = splitting.split_plan(SparsePauliOp.from_sparse_list(terms, n), guide)
    assert sorted(plan.bases[:, 0]) == [0, 1, 2]
    np.testing.assert_allclose([weights for _, weights in plan.parts], np.ones((3, n - 1)))
    # The guide is almost an eigenstate of the ZZ terms.
    assert plan.deviations[plan.bases[:, 0] == 0] < 0.2 * plan.deviations.sum()


def test_a_plan_follows_from_the_reference_and_not_from_the_angles_or_earlier_queries():
    used, fresh = problem_of("h4"), QubitProblem(problem_of("h4").system, "tapered")
    used.readout(query_of(used, S_SQUARED))
    first, second = used.readout(query_of(used)), fresh.readout(query_of(fresh, spread=1.0))
    np.testing.assert_array_equal(first.bases, second.bases)
    np.testing.assert_array_equal(first.shares, second.shares)


@pytest.mark.parametrize("mean", [1, 3, 1000, 10**12])
def test_every_basis_gets_a_shot_and_the_mean_is_the_configured_one(mean):
    readout = problem_of("lih").readout(query_of(problem_of("lih")))
    shots = readout.allot(mean * readout.n_bases)
    assert shots.min() >= 1
    assert shots.sum() == mean * readout.n_bases
    np.testing.assert_allclose(shots / shots.sum(), readout.shares, atol=2 / mean)


@pytest.mark.parametrize("spread", [0.02, 1.0])
@pytest.mark.parametrize("shots", [32, 2000])
@pytest.mark.parametrize(
    ("name", "mapping"), [("h4", "tapered"), ("lih", "tapered"), ("h4", "jordan-wigner")]
)
def test_error_bars_cover_near_the_guide_and_far_from_it(name, mapping, shots, spread):
    problem = problem_of(name, mapping)
    query = query_of(problem, spread=spread)
    values, stds, *_ = np.transpose(SampledBackend(problem, shots, Ledger(1)).measure([query] * 500))
    errors = values - ExactBackend(problem.system).measure([query])[0].value
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
    assert np.mean(abs(errors) < 2 * stds) > 0.925
    assert stds.mean() < (1.15 if shots > 100 else 1.6) * errors.std()
