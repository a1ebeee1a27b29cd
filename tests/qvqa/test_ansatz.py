"""Whole runs with qubit excitations, and pruning, against PySCF's full CI and Qiskit's statevector."""

import numpy as np
import pytest
from pyscf import fci
from qiskit.quantum_info import Statevector

import qvqa
from experiments import ansatz as benchmark
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.factory import open_backend
from qvqa.chemistry import build_system
from qvqa.circuits.gates import two_qubit_gates
from qvqa.errors import InputError
from qvqa.method import insertion, pruning, solve, stages
from qvqa.method.plan import make_plan

LIH = {"atoms": "Li 0 0 0; H 0 0 3.0"}
H3 = {"atoms": "H 0 0 0; H 0 0.2 1.1; H 0 0.1 2.4", "multiplicity": 2}
H4 = {"atoms": "H 0 0 0; H 0 0 1.1; H 0 1.4 0; H 0 1.4 1.1"}
LOOSE = 1.6e-3


def config_of(molecule, count, backend=None, **method):
    sections = {"states": {"count": count}, "method": {"ansatz": "qubit", **method}, "backend": backend or {}}
    return qvqa.load_config({"molecule": molecule, **sections})


def full_ci(system, count):
    """PySCF's lowest energies, and its Hamiltonian as a function of a Jordan-Wigner statevector."""
    n, electrons = system.n_orbitals, (system.n_alpha, system.n_beta)
    addresses, matrix = fci.direct_spin1.pspace(system.one_body, system.two_body, n, electrons, np=10_000)
    up, down = (fci.cistring.make_strings(range(n), own) for own in electrons)
    basis = (up[:, None] | down << n).ravel()[addresses]

    def energy(vector):
        return system.constant + np.vdot(vector[basis], matrix @ vector[basis]).real

    return system.constant + np.linalg.eigvalsh(matrix)[:count], energy


def solved(config):
    system = build_system(config)
    return solve(system, config, ExactBackend(system)), *full_ci(system, config.states.count)


def test_stretched_lih_reaches_chemical_accuracy_within_90_cnots():
    result, (exact,), energy = solved(config_of(LIH, 1, tolerance=LOOSE))
    circuit = result.states[0].circuit()
    assert result.converged
    assert circuit.num_qubits == 12
    assert circuit.num_nonlocal_gates() == circuit.count_ops()["cx"] <= 90
    assert 0 < energy(Statevector(circuit).data) - exact < LOOSE


def test_excited_states_keep_their_spin_and_stay_orthogonal():
    result, exact, energy = solved(config_of(H4, 3, tolerance=LOOSE))
    vectors = np.array([Statevector(state.circuit()).data for state in result.states])
    assert result.converged
    assert not any(state.ansatz.fermionic for state in result.states)
    np.testing.assert_allclose([energy(vector) for vector in vectors], exact, rtol=0, atol=LOOSE)
    np.testing.assert_allclose([state.energy for state in result.states], [*map(energy, vectors)], atol=1e-9)
    np.testing.assert_allclose(abs(vectors.conj() @ vectors.T) ** 2, np.eye(3), atol=1e-3)
    for state in result.states:
        assert state.s_squared == pytest.approx((int(state.symmetry[0]) ** 2 - 1) / 4, abs=0.01)


def test_an_open_shell_without_symmetry_meets_the_default_tolerance():
    result, exact, _ = solved(config_of(H3, 3))
    assert result.converged
    np.testing.assert_allclose([state.energy for state in result.states], exact, rtol=0, atol=1e-4)


def test_a_pool_too_large_for_every_screening_is_still_screened_whole(monkeypatch):
    monkeypatch.setattr(insertion, "_MOST_SCREENED", 2)
    result, (exact,), _ = solved(config_of(H4, 1))
    assert result.states[0].energy == pytest.approx(exact, abs=1e-4)


def test_too_few_layers_draw_a_warning():
    result, *_ = solved(config_of(H4, 1, max_layers=2))
    assert not result.converged
    assert "Raise method.max_layers" in " ".join(result.warnings)


@pytest.mark.parametrize(("ansatz", "allowance"), [("qubit", 0.5), ("uccsd", 0.1)])
def test_pruning_saves_gates_within_its_share_of_the_tolerance(ansatz, allowance, monkeypatch):
    config = config_of(LIH, 1, ansatz=ansatz, tolerance=LOOSE if ansatz == "qubit" else 1e-4)
    (pruned,) = solved(config)[0].states
    monkeypatch.setattr(pruning, "prune", lambda bench: False)
    (whole,) = solved(config)[0].states
    assert two_qubit_gates(pruned.ansatz) < two_qubit_gates(whole.ansatz)
    assert pruned.energy - whole.energy <= allowance * config.method.tolerance


def test_a_cut_that_the_measurement_refutes_is_taken_back(monkeypatch):
    monkeypatch.setattr(pruning, "_cut", lambda *_: pruning._Cut([], np.empty(0), 1e-9))
    result, exact, _ = solved(config_of(H3, 2))
    np.testing.assert_allclose([state.energy for state in result.states], exact, rtol=0, atol=1e-4)


def test_a_cut_makes_up_for_its_angles_as_a_quadratic_allows():
    rng = np.random.default_rng(0)
    root, angles = rng.normal(size=(8, 6)), rng.normal(size=6)
    hessian = root.T @ root
    cut = pruning._cut(angles, hessian, np.ones(6), 0.2 * angles @ hessian @ angles)
    best, (residual,), *_ = np.linalg.lstsq(root[:, cut.kept], root @ angles)
    assert 0 < len(cut.kept) < 6
    np.testing.assert_allclose(cut.angles, best)
    assert cut.loss == pytest.approx(residual / 2)


def test_a_budget_that_ends_during_pruning_costs_only_gates():
    spent = solved(config_of(H4, 1, tolerance=LOOSE))[0].evaluations.total
    result, (exact,), energy = solved(config_of(H4, 1, tolerance=LOOSE, max_evaluations=spent - 5))
    assert result.converged
    assert "longer than they need be" in " ".join(result.notes)
    assert energy(Statevector(result.states[0].circuit()).data) == pytest.approx(exact, abs=LOOSE)


@pytest.mark.parametrize("backend", [{"kind": "statevector"}, {"shots": 2000}])
def test_other_backends_find_the_states(backend):
    molecule = {"atoms": "H 0 0 0; H 0 0 0.9; H 0 0 1.8", "multiplicity": 2}
    config = config_of(molecule, 2, backend)
    (exact, energy), states = full_ci(build_system(config), 2), qvqa.run(config).states
    assert not any(state.ansatz.fermionic for state in states)
    np.testing.assert_allclose(
        [energy(Statevector(s.circuit()).data) for s in states], exact, rtol=0, atol=LOOSE
    )


@pytest.mark.parametrize("method", [{"preset": "paper"}, {"spin_symmetry": True}])
def test_what_only_uccsd_can_do_is_refused(method):
    with pytest.raises(InputError, match="ansatz"):
        solved(config_of(H3, 1, **method))


def test_growth_ends_at_a_very_tight_tolerance():
    result, exact, _ = solved(config_of(H3, 2, tolerance=1e-10, max_evaluations=20_000))
    assert result.converged
    np.testing.assert_allclose([state.energy for state in result.states], exact, rtol=0, atol=1e-8)


def test_with_shots_only_the_angles_near_zero_are_trimmed():
    config = config_of(H4, 1, {"shots": 1000}, ansatz="uccsd")
    system = build_system(config)
    plan = make_plan(system, config, open_backend(system, config))
    search = stages.first_states(plan)
    (state,) = search.states
    whole, state.angles = state.ansatz, np.resize([0.1, 1e-3], len(state.angles))
    pruning.trim(plan, search, state)
    assert state.ansatz == whole.keeping(range(0, whole.n_parameters, 2)) != whole
    assert state.angles.tolist() == [0.1] * len(state.scales)


def test_the_benchmark_reports_each_ansatz(tmp_path, capsys):
    benchmark.main(["hf-1.6", "--output", str(tmp_path)])
    uccsd, qubit = (row.split(" | ") for row in capsys.readouterr().out.splitlines()[2:])
    assert int(qubit[3]) < int(uccsd[3])
    assert 0 <= float(qubit[5]) < 1.6
