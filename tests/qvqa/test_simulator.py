"""The determinant operators and the exact simulator, against dense matrices and PySCF."""

from functools import reduce

import numpy as np
import pytest
from pyscf import fci
from scipy.linalg import expm

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.fermions import determinants
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.pools import Pool, extended
from qvqa.fermions.system import System
from qvqa.grading.fci import exact_energies
from qvqa.method.paper import uccsd_excitations
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import S_SQUARED, Expectation, Observable, Overlap

ELECTRONS = [(1, 0), (1, 1), (2, 1), (2, 2), (3, 1)]


def random_system(electrons, n=4, seed=0):
    rng = np.random.default_rng(seed)
    one_body, factors = rng.normal(size=(n, n)), rng.normal(size=(6, n, n))
    factors += factors.transpose(0, 2, 1)
    two_body = 0.05 * np.einsum("kpq,krs->pqrs", factors, factors)
    return System(one_body + one_body.T, two_body, 0.7, *electrons, np.zeros(n, dtype=np.int64))


def dense_generator(generator, n_modes, fermionic=True):
    def lowering(mode):
        string = np.diag([1, -1 if fermionic else 1])
        factors = [string] * mode + [np.array([[0, 1], [0, 0]])] + [np.eye(2)] * (n_modes - mode - 1)
        return reduce(np.kron, reversed(factors))

    for rotation in generator:
        operators = [lowering(a).T for a in rotation.target] + [
            lowering(i) for i in reversed(rotation.source)
        ]
        excitation = reduce(np.matmul, operators)
        yield rotation.factor * (excitation - excitation.T)


def random_reference(simulator, rng):
    coefficients = rng.normal(size=3)
    chosen = rng.choice(simulator.determinants, 3, replace=False).tolist()
    return tuple(zip(chosen, coefficients / np.linalg.norm(coefficients), strict=True))


@pytest.mark.parametrize("electrons", ELECTRONS)
def test_spectrum_and_spins_match_pyscf(electrons):
    system = random_system(electrons)
    basis = determinants.all_determinants(system)
    matrix = determinants.hamiltonian(basis, basis, system).toarray()
    energies, vectors = np.linalg.eigh(matrix)
    expected, roots = fci.direct_spin1.kernel(system.one_body, system.two_body, 4, electrons, nroots=4)
    assert energies[:4] == pytest.approx(expected, abs=1e-9)
    spins = np.diag(vectors.T @ determinants.spin_squared(basis, 4) @ vectors)
    assert spins[:4] == pytest.approx([fci.spin_square(root, 4, electrons)[0] for root in roots], abs=1e-7)
    assert determinants.diagonal(basis, system) == pytest.approx(np.diag(matrix))
    multiplicity = round(np.sqrt(1 + 4 * spins.max()))
    of_that_spin = energies[abs(spins - spins.max()) < 1e-6][:2] + system.constant
    assert exact_energies(system, 2, multiplicity) == pytest.approx(of_that_spin)


@pytest.mark.parametrize("electrons", [(1, 1), (2, 1), (2, 2)])
def test_states_and_tangents_match_matrix_exponentials(electrons):
    system, rng = random_system(electrons, n=3), np.random.default_rng(1)
    simulator, pool = ExactBackend(system), Pool(system, spin_flip=electrons[0] == electrons[1])
    reference = random_reference(simulator, rng)
    angles = rng.uniform(-7, 7, len(pool.generators))
    start = np.zeros(64)
    start[[bits for bits, _ in reference]] = [coefficient for _, coefficient in reference]
    tangents, reached = pool.tangents(np.flatnonzero(start), start[start != 0])
    state = start
    for generator, angle, tangent in zip(pool.generators, angles, tangents.toarray(), strict=True):
        matrices = list(dense_generator(generator, 6))
        assert tangent == pytest.approx((sum(matrices) @ start)[reached])
        for matrix in matrices:
            state = expm(angle * matrix) @ state
    trial = Trial(extended(Ansatz(3, reference), pool.generators), angles)
    assert simulator.vector(trial) == pytest.approx(state[simulator.determinants], abs=1e-12)


def test_qubit_excitations_match_matrix_exponentials():
    system, rng = random_system((2, 1), n=3), np.random.default_rng(4)
    simulator, generators = ExactBackend(system), Pool(system, spin_flip=False).generators
    reference, angles = random_reference(simulator, rng), rng.normal(size=len(generators))
    state = np.zeros(64)
    state[[bits for bits, _ in reference]] = [coefficient for _, coefficient in reference]
    for generator, angle in zip(generators, angles, strict=True):
        state = expm(angle * sum(dense_generator(generator, 6, fermionic=False))) @ state
    ansatz = Ansatz(3, reference, extended(Ansatz(3, reference), generators).rotations, fermionic=False)
    assert simulator.vector(Trial(ansatz, angles)) == pytest.approx(state[simulator.determinants], abs=1e-12)


def test_measurements_match_dense_algebra():
    system, rng = random_system((2, 2)), np.random.default_rng(2)
    simulator = ExactBackend(system)
    layer = [(excitation,) for excitation in uccsd_excitations(system)]
    bra, ket = (
        Trial(extended(Ansatz(4, random_reference(simulator, rng)), layer), rng.normal(size=26)) for _ in "bk"
    )
    basis, u, v = simulator.determinants, simulator.vector(bra), simulator.vector(ket)
    energy = u @ determinants.hamiltonian(basis, basis, system) @ u + system.constant
    spin = determinants.spin_squared(basis, 4).toarray()
    queries = [Expectation(bra), Expectation(bra, S_SQUARED), Expectation(bra, Observable(1.0, 0.3, 2.0, 2))]
    found = simulator.measure([*queries, Overlap(bra, ket), Overlap(bra, ket, signed=True)])
    penalty = 0.3 * np.sum((spin @ u - 2 * u) ** 2)
    assert [e.value for e in found] == pytest.approx(
        [energy, u @ spin @ u, energy + penalty, (u @ v) ** 2, u @ v]
    )


def test_tied_generators_keep_singlets_apart_from_triplets():
    system, rng = random_system((2, 2)), np.random.default_rng(3)
    simulator = ExactBackend(system)
    spins, vectors = np.linalg.eigh(determinants.spin_squared(simulator.determinants, 4).toarray())

    def triplet_weight(spin_flip):
        ansatz = extended(
            Ansatz(4, ((determinants.hartree_fock(system), 1.0),)), Pool(system, spin_flip).generators
        )
        state = simulator.vector(Trial(ansatz, rng.uniform(-0.05, 0.05, ansatz.n_parameters)))
        return np.sum((state @ vectors[:, abs(spins - 2) < 0.1]) ** 2)

    assert triplet_weight(spin_flip=True) < 1e-7
    assert triplet_weight(spin_flip=False) > 1e-3
