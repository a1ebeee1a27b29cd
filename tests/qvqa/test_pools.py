"""The pools of generators, and the edits of an ansatz, against the built-in simulator."""

from functools import cache

import numpy as np
import pytest

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import all_determinants, irreps_of
from qvqa.fermions.pools import Pool, extended, inserted
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial

SYSTEM = System(np.eye(4), np.zeros((4,) * 4), 0.0, 2, 2, np.array([0, 1, 0, 1]), ("A", "B"))
KINDS = [(True, True), (False, True), (False, False)]  # spin_flip, fermionic


@cache
def simulator():
    return ExactBackend(SYSTEM)


def vector(ansatz, angles):
    return simulator().vector(Trial(ansatz, np.array(angles, dtype=float)))


def spread_state(fermionic):
    determinants = all_determinants(SYSTEM)
    determinants = determinants[irreps_of(determinants, SYSTEM) == 0]
    amplitudes = np.random.default_rng(0).normal(size=len(determinants))
    amplitudes /= np.linalg.norm(amplitudes)
    reference = tuple(zip(determinants.tolist(), amplitudes.tolist(), strict=True))
    return determinants, amplitudes, Ansatz(4, reference, fermionic=fermionic)


@pytest.mark.parametrize(("spin_flip", "fermionic"), KINDS)
def test_tangents_are_the_derivatives_of_the_simulated_state(spin_flip, fermionic):
    pool, (determinants, amplitudes, bare) = Pool(SYSTEM, spin_flip, fermionic), spread_state(fermionic)
    tangents, reached = pool.tangents(determinants, amplitudes)
    positions = np.searchsorted(all_determinants(SYSTEM), reached)
    for generator, tangent in zip(pool.generators, tangents.toarray(), strict=True):
        longer = extended(bare, [generator])
        derivative = (vector(longer, [1e-5]) - vector(longer, [-1e-5])) / 2e-5
        np.testing.assert_allclose(derivative[positions], tangent, atol=1e-8)


def test_the_qubit_pool_moves_a_state_in_every_direction_of_its_irrep():
    determinants, amplitudes, _ = spread_state(False)
    tangents, reached = Pool(SYSTEM, False, False).tangents(determinants, amplitudes)
    assert reached.tolist() == determinants.tolist()
    assert np.linalg.matrix_rank(tangents.toarray()) == len(determinants) - 1


@pytest.mark.parametrize(("spin_flip", "fermionic"), KINDS)
def test_no_frequency_lies_beyond_the_declared_fourier_series(spin_flip, fermionic):
    _, _, bare = spread_state(fermionic)
    weights = np.random.default_rng(1).normal(size=SYSTEM.n_determinants)
    for generator in Pool(SYSTEM, spin_flip, fermionic).generators:
        longer = extended(bare, [generator])
        ((base, order),) = longer.fourier_series()
        values = [(weights @ vector(longer, [2 * np.pi * k / (20 * base)])) ** 2 for k in range(20)]
        assert abs(np.fft.rfft(values)[order + 1 :]).max() < 1e-10
        assert fermionic or order == 2


def test_inserting_and_removing_angles_keeps_the_others_in_their_places():
    _, _, bare = spread_state(False)
    a, b, c, d = Pool(SYSTEM, False, False).generators[5:25:5]
    grown = inserted(extended(bare, [a, b]), [(len(a), c), (0, d)])
    np.testing.assert_allclose(
        vector(grown, [0.1, 0.2, 0.3, 0.4]), vector(extended(bare, [d, a, c, b]), [0.4, 0.1, 0.3, 0.2])
    )
    np.testing.assert_allclose(vector(grown.keeping([3, 1]), [0.4, 0.2]), vector(grown, [0, 0.2, 0, 0.4]))


def test_two_rotations_share_an_angle_unsplit_only_if_they_commute():
    _, _, bare = spread_state(True)
    pairs = [generator for generator in Pool(SYSTEM, True).generators if len(generator) == 2]
    assert pairs
    for pair in pairs:
        forward, backward = (vector(extended(bare, [order]), [0.7]) for order in (pair, pair[::-1]))
        np.testing.assert_allclose(forward, backward, atol=1e-12)
