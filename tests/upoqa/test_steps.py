"""Projections, subproblem solvers and radius scores, on seeded random regions."""

import numpy as np
import pytest
from scipy import optimize, sparse

from upoqa.problem import offsets
from upoqa.trust_region.barrier import interior_point
from upoqa.trust_region.envelope import find_envelope
from upoqa.trust_region.projection import Region, project, shrink
from upoqa.trust_region.radii import adjust, score
from upoqa.trust_region.subproblem import SMALL_GAIN, Quadratic, projected_gradient, spherical_step

N = 12
SEEDS = range(40)


class Case:
    def __init__(self, seed, convex=False):
        self.rng = rng = np.random.default_rng(seed)
        self.coords = [np.unique([j, *rng.choice(N, rng.integers(4))]) for j in range(N)]
        self.radii = 10 ** rng.uniform(-1, 0.5, N)
        self.region = Region(
            offsets(np.array(list(map(len, self.coords)))), np.concatenate(self.coords), self.radii
        )
        self.gradient, self.hessian = rng.normal(size=N), np.zeros((N, N))
        for indices in self.coords:
            block = rng.normal(size=(len(indices),) * 2) * 10 ** rng.uniform(-1, 1)
            self.hessian[np.ix_(indices, indices)] += block @ block.T if convex else block + block.T
        self.sparse = matrix = sparse.csr_array(self.hessian)
        self.model = Quadratic(
            self.gradient, matrix.data, matrix.indices.astype(int), matrix.indptr.astype(int)
        )

    def violations(self, s):
        return np.array([np.linalg.norm(s[indices]) for indices in self.coords]) / self.radii

    def decrease(self, s):
        return -self.gradient @ s - 0.5 * s @ self.hessian @ s

    def cauchy_decrease(self, longest):
        return max(self.decrease(-t * self.gradient) for t in np.linspace(0, longest, 200))


@pytest.mark.parametrize("seed", SEEDS)
def test_shrink_ends_on_the_boundary_or_in_a_new_tie(seed):
    """The paper's theorem, at every stage of a projection."""
    case = Case(seed)
    s = 10 * case.rng.normal(size=N)
    for _ in range(N + 1):
        worst = case.violations(s).max()
        if worst <= 1 + 1e-9:
            break
        group = case.violations(s) > worst * (1 - 1e-9)
        shrink(case.region, s, group, worst)
        after = case.violations(s)
        np.testing.assert_allclose(after[group], after.max(), rtol=1e-8)
        assert after.max() == pytest.approx(1) or after[~group].max() == pytest.approx(after.max())
    assert case.violations(s).max() == pytest.approx(1)


@pytest.mark.parametrize("rounds", [0, 4])
def test_a_projection_is_feasible_and_nearer_than_plain_scaling(rounds):
    for case in map(Case, SEEDS):
        point = 3 * case.rng.normal(size=N)
        scaled, projected = point / case.violations(point).max(), project(case.region, point, rounds)
        assert case.violations(projected).max() <= 1 + 1e-9
        assert np.linalg.norm(projected - point) <= np.linalg.norm(scaled - point) + 1e-9
        np.testing.assert_array_equal(project(case.region, 0.9 * scaled, rounds), 0.9 * scaled)


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("interior", [False, True])
def test_a_structured_step_is_feasible_and_decreases_enough(interior, convex):
    for case in (Case(seed, convex) for seed in SEEDS):
        if interior:
            step = interior_point(case.model, case.region, find_envelope(case.sparse), 0.01)
        else:
            step = projected_gradient(case.model, case.region, SMALL_GAIN)
        assert case.violations(step).max() <= 1 + 1e-9
        assert case.decrease(step) >= 0.98 * case.cauchy_decrease(1 / case.violations(case.gradient).max())


@pytest.mark.parametrize("convex", [False, True])
def test_a_spherical_step_is_feasible_and_decreases_enough(convex):
    for case in (Case(seed, convex) for seed in SEEDS):
        step = spherical_step(case.model, 0.7)
        assert np.linalg.norm(step) <= 0.7 + 1e-9
        assert case.decrease(step) >= case.cauchy_decrease(0.7 / np.linalg.norm(case.gradient)) - 1e-12


@pytest.mark.parametrize("seed", range(8))
def test_the_interior_point_method_finds_the_minimum_that_scipy_finds(seed):
    case = Case(seed, convex=True)
    inside = {"type": "ineq", "fun": lambda s: 1 - case.violations(s) ** 2}
    best = optimize.minimize(lambda s: -case.decrease(s), np.zeros(N), method="SLSQP", constraints=inside)
    step = interior_point(case.model, case.region, find_envelope(case.sparse), 1e-4)
    assert case.decrease(step) == pytest.approx(-best.fun, rel=1e-3)


def test_the_element_to_blame_loses_radius_and_the_others_keep_theirs():
    radii, predicted, actual = np.ones(3), np.ones(3), np.array([1.0, 1.0, -3.0])
    adjust(radii, score(predicted, actual, -1 / 3, radii, 0.01), np.ones(3), 0.01)
    np.testing.assert_allclose(radii, [1, 1, 0.5])


def test_every_failed_step_lowers_some_radius_and_none_below_the_resolution():
    for rng in map(np.random.default_rng, range(200)):
        predicted, radii = rng.normal(0.5, 1, 5), rng.uniform(0.11, 1, 5)
        actual = predicted - rng.uniform(0, 2, 5)
        if predicted.sum() > 0 and (ratio := actual.sum() / predicted.sum()) < 0.1:
            before = radii.copy()
            adjust(radii, score(predicted, actual, ratio, radii, 0.1), before, 0.1)
            assert (radii < before).any()
            assert radii.min() >= 0.1
