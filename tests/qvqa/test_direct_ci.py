"""The simulator on spaces too large for a stored Hamiltonian, against PySCF."""

import subprocess
import sys

import numpy as np
import pytest
from pyscf import fci

from qvqa.backends.builtin import hamiltonian, observables, rotations
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.config.limits import exceeded_limit
from qvqa.fermions import determinants
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.pools import Pool, extended
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.densities import DensityElement
from qvqa.variational.queries import S_SQUARED, Expectation, Observable, Overlap


def symmetric_system(irreps, electrons):
    irreps, rng = np.array(irreps), np.random.default_rng(0)
    n, pairs = len(irreps), irreps[:, None] ^ irreps
    one_body, factors = rng.normal(size=(n, n)), rng.normal(size=(6, n, n))
    factors += factors.transpose(0, 2, 1)
    two_body = 0.05 * np.einsum("kpq,krs->pqrs", factors, factors) * (pairs[:, :, None, None] == pairs)
    return System((one_body + one_body.T) * (pairs == 0), two_body, 0.7, *electrons, irreps)


def random_trial(system, seed, pool_system=None, length=80):
    rng, pool = np.random.default_rng(seed), Pool(pool_system or system, spin_flip=False).generators
    reference = ((int(rng.choice(determinants.all_determinants(system))), 1.0),)
    generators = [pool[index] for index in rng.integers(len(pool), size=length)]
    return Trial(extended(Ansatz(system.n_orbitals, reference), generators), rng.normal(size=length))


def plain_vector(system, trial):
    basis = determinants.all_determinants(system)
    state = (basis == trial.ansatz.reference[0][0]).astype(float)
    for rotation in trial.ansatz.rotations:
        u, images, signs = determinants.excite(basis, rotation.source, rotation.target)
        v, angle = np.searchsorted(basis, images), signs * trial.parameters[rotation.parameter]
        state[u], state[v] = (
            np.cos(angle) * state[u] - np.sin(angle) * state[v],
            np.sin(angle) * state[u] + np.cos(angle) * state[v],
        )
    return state


@pytest.mark.parametrize("most_dense", [0, 1500])
@pytest.mark.parametrize(
    ("irreps", "electrons"),
    [
        ([0, 0, 0, 0, 0], (3, 2)),
        ([0, 5, 0, 5, 0, 5], (3, 3)),
        ([0, 1, 2, 3, 4, 7, 0], (4, 2)),
        ([0, 2, 3, 0, 2, 0], (3, 0)),
        ([0, 1, 0, 1, 0], (5, 2)),
    ],
)
def test_direct_products_match_pyscf(irreps, electrons, most_dense, monkeypatch):
    monkeypatch.setattr(observables, "_MOST_DENSE", 0)
    monkeypatch.setattr(hamiltonian, "_MOST_DENSE", most_dense)
    system, n = symmetric_system(irreps, electrons), len(irreps)
    simulator, unsymmetric = ExactBackend(system), symmetric_system([0] * n, electrons)
    trials = [random_trial(system, 1), random_trial(system, 2), random_trial(system, 3, unsymmetric)]
    for trial in trials:
        vector, matrix = plain_vector(system, trial), simulator.ci_matrix(trial)
        assert simulator.vector(trial) == pytest.approx(vector, abs=1e-12)
        energy = fci.direct_spin1.energy(system.one_body, system.two_body, matrix, n, electrons) + 0.7
        spin = determinants.spin_squared(simulator.determinants, n) @ vector
        queries = [Expectation(trial, o) for o in (Observable(), S_SQUARED, Observable(1.0, 0.3, 2.0, 2))]
        found = simulator.measure([*queries, Overlap(trials[2], trial, signed=True)])
        assert [estimate.value for estimate in found] == pytest.approx(
            [
                energy,
                fci.spin_square(matrix, n, electrons)[0],
                energy + 0.3 * np.sum((spin - 2 * vector) ** 2),
                plain_vector(system, trials[2]) @ vector,
            ],
            abs=1e-10,
        )


def test_density_elements_give_the_energy():
    system = symmetric_system([0, 1, 0], (2, 1))
    simulator, trial = ExactBackend(system), random_trial(system, 4)
    energy = system.constant
    for integrals in (system.one_body, system.two_body / 2):
        queries = [Expectation(trial, DensityElement(orbitals)) for orbitals in np.ndindex(integrals.shape)]
        energy += integrals.ravel() @ [estimate.value for estimate in simulator.measure(queries)]
    assert energy == pytest.approx(simulator.measure([Expectation(trial)])[0].value)


def test_threads_change_no_bit(monkeypatch):
    system, images = symmetric_system([0, 1] * 5, (5, 5)), []
    engine, _ = ExactBackend(system).states.prepare(
        Trial(Ansatz(10, ((determinants.hartree_fock(system), 1.0),)), [])
    )
    state = np.random.default_rng(0).normal(size=engine.space.size)
    assert len(state) > hamiltonian._LEAST_THREADED
    for threads in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        assert hamiltonian.thread_count() == threads
        images.append(engine.observables.apply(Observable(), state))
    assert np.array_equal(*images)


def test_shared_beginnings_save_rotations_and_change_no_bit(monkeypatch):
    system = symmetric_system([0] * 7, (3, 3))
    (ansatz, angles), pool = random_trial(system, 5, length=40), Pool(system, spin_flip=True).generators
    differences = [Trial(ansatz, angles + 0.1 * step) for step in np.eye(40)]
    screening = [Trial(extended(ansatz, [g]), np.append(angles, 0.1)) for g in pool[:40]]
    trials = [*differences, *screening, *differences[::-7], random_trial(system, 6)]
    afresh = [ExactBackend(system).vector(trial) for trial in trials[::3]]
    applied, rotate = [], rotations._rotate
    monkeypatch.setattr(rotations, "_rotate", lambda *a: (applied.append(len(a[2])), rotate(*a)))
    simulator = ExactBackend(system)
    assert np.array_equal([simulator.vector(trial) for trial in trials][::3], afresh)
    assert sum(applied) < 0.4 * sum(len(trial.ansatz.rotations) for trial in trials)


@pytest.mark.parametrize("observable", [Observable(), Observable(1.0, 0.3, 2.0, 2), S_SQUARED])
def test_a_batch_gives_what_single_queries_do(observable, monkeypatch):
    system = symmetric_system([0, 1, 0, 1, 0, 1, 0], (3, 3))
    (ansatz, angles), other = (
        random_trial(system, 5),
        random_trial(system, 6, symmetric_system([0] * 7, (3, 3))),
    )
    angles[::9] = 0.0
    trials = [Trial(ansatz, angles + 0.1 * step) for step in np.eye(80)[5:]]
    queries = [q for t in trials for q in (Expectation(t, observable), Overlap(other, t, signed=True))]
    singly, together = ExactBackend(system), ExactBackend(system)
    expected = [singly.measure([query])[0].value for query in queries]
    together.states.prepare(other)
    monkeypatch.setattr(rotations.Rotator, "run", None)
    monkeypatch.setattr(observables.Observables, "apply", None)
    found = [estimate.value for estimate in together.measure(queries)]
    assert found == pytest.approx(expected, abs=1e-12)
    assert found[1::2] == expected[1::2]


def test_the_interpreter_and_the_compiler_give_the_same_bits():
    system = symmetric_system([0] * 6, (3, 3))
    simulator, trial = ExactBackend(system), random_trial(system, 7)
    engine, start, program = simulator.states.compiled(trial.ansatz)
    # The padding makes the call too large for the interpreter.
    interpreted, compiled = start.copy(), np.pad(start, (0, 10_000))
    arguments = program.moves, program.angles(trial.parameters), *engine.compiler.moves
    rotations._rotate.__wrapped__(interpreted, *arguments)
    rotations._rotate(compiled, *arguments)
    assert np.count_nonzero(interpreted) > 100
    assert np.array_equal(interpreted, compiled[: len(start)])


def test_a_small_run_does_not_import_the_compiler():
    code = "import sys, qvqa; assert qvqa.run('h2').converged; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_limits_take_twelve_in_twelve_and_name_what_is_beyond():
    assert exceeded_limit("exact", False, 12, 6, 6) is None
    assert "2,944,656" in exceeded_limit("exact", False, 13, 7, 6)
    assert "184,756" in exceeded_limit("exact", False, 20, 10, 0)
