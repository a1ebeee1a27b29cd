"""Analytic gradients and screening, against finite differences of measured values."""

import numpy as np
import pytest

import qvqa
from qvqa.backends.builtin import adjoint
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import hartree_fock
from qvqa.fermions.pools import Pool, extended
from qvqa.variational.circuit import Trial
from qvqa.variational.derivatives import Penalised
from qvqa.variational.queries import Expectation, Observable, Overlap


def problem(atoms, fermionic, spread=0.5):
    """A penalised state of a hydrogen chain, with its simulator and its pool."""
    chain = {"atoms": "; ".join(f"H 0 0 {k}" for k in range(atoms)), "multiplicity": 1 + atoms % 2}
    system, rng = build_system(qvqa.load_config({"molecule": chain})), np.random.default_rng(0)
    pool = Pool(system, spin_flip=fermionic and not atoms % 2, fermionic=fermionic).generators
    start = Ansatz(atoms, ((hartree_fock(system), 1.0),), fermionic=fermionic)

    def trial():
        angles = spread * rng.normal(size=25) * (rng.random(25) < 0.8)
        return Trial(extended(start, [pool[k] for k in rng.integers(len(pool), size=25)]), angles)

    function = Penalised(trial(), Observable(1.0, 0.02, 2.0, 2), [(trial(), 0.7), (trial(), 1.3)])
    return ExactBackend(system), function, pool


def measured(simulator, function, trial):
    queries = [
        Expectation(trial, function.observable),
        *(Overlap(other, trial) for other, _ in function.others),
    ]
    weights = [1.0, *(penalty for _, penalty in function.others)]
    return np.dot(weights, [estimate.value for estimate in simulator.measure(queries)])


@pytest.mark.parametrize(("atoms", "fermionic"), [(4, True), (4, False), (7, True)])
def test_the_gradient_matches_differences(atoms, fermionic):
    simulator, function, _ = problem(atoms, fermionic)
    (ansatz, angles), found = function.state, simulator.gradient(function)
    ahead, behind = (
        np.array([measured(simulator, function, Trial(ansatz, x)) for x in angles + step * np.eye(25)])
        for step in (1e-5, -1e-5)
    )
    assert found.slopes == pytest.approx((ahead - behind) / 2e-5, abs=1e-8)
    total = found.expectation + np.square(found.overlaps) @ [0.7, 1.3]
    assert total == pytest.approx(measured(simulator, function, function.state), abs=1e-12)


@pytest.mark.parametrize("fermionic", [True, False])
def test_screening_matches_differences(fermionic):
    simulator, function, pool = problem(4, fermionic)
    (ansatz, angles), (slopes, curvatures) = function.state, simulator.screen(function, pool)
    ahead, here, behind = (
        np.array([measured(simulator, function, Trial(extended(ansatz, [g]), [*angles, step])) for g in pool])
        for step in (2e-4, 0.0, -2e-4)
    )
    assert slopes == pytest.approx((ahead - behind) / 4e-4, abs=1e-6)
    assert curvatures == pytest.approx((ahead - 2 * here + behind) / 4e-8, abs=1e-5)


def test_a_large_space_keeps_the_slopes_and_estimates_the_curvatures(monkeypatch):
    simulator, function, pool = problem(6, True, spread=0.1)
    function = Penalised(function.state)
    slopes, curvatures = simulator.screen(function, pool)
    monkeypatch.setattr(adjoint, "_MOST_EXACT", 0)
    same, estimates = simulator.screen(function, pool)
    assert np.array_equal(slopes, same)
    assert estimates[curvatures > 0.5] == pytest.approx(curvatures[curvatures > 0.5], rel=0.3)
