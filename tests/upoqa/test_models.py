"""Element models against dense linear algebra."""

import numpy as np
import pytest

from upoqa.interpolation.geometry import farthest_points, geometry_points
from upoqa.interpolation.kkt import lagrange_values
from upoqa.interpolation.memory import allocate_memory, remember, sharpen
from upoqa.interpolation.models import SCALE, allocate, expand, value_at, view
from upoqa.interpolation.start import stencil
from upoqa.interpolation.updates import ANY_POINT, learn, load
from upoqa.problem import Problem
from upoqa.trust_region.overall import allocate_expansion

ONLY = np.array([0])


def wavy(x):
    return float(np.sin(x).sum() + np.cos(x.sum()) + 0.1 * (x @ x) ** 2)


def loaded(function, n, capacity, adaptive=False):
    models = allocate(Problem(np.zeros(n), None), np.array([2 * n + 1]), np.array([capacity]), adaptive)
    points = np.vstack([np.zeros(n), stencil(n, 2 * n + 1)])
    assert load(models, 0, points.ravel(), np.array([function(point) for point in points]))
    return models


def teach(models, function, point, centre, leaving=ANY_POINT):
    broken = np.zeros(1, dtype=bool)
    values = np.array([function(point)])
    learn(models, ONLY, point, values, np.array([leaving]), centre, np.ones(1), 0.1, broken)
    assert not broken[0]


def kkt_matrix(y, metric):
    linear = np.column_stack([np.ones(len(y)), y])
    zeros = np.zeros((linear.shape[1],) * 2)
    return np.block([[zeros, linear.T], [linear, 0.5 * (y @ metric @ y.T) ** 2]])


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(("n", "capacity"), [(1, 3), (2, 6), (5, 11), (5, 21), (12, 40)])
def test_the_model_and_the_inverse_survive_many_updates(n, capacity, adaptive):
    rng, centre = np.random.default_rng(n), np.zeros(n)
    models, longest = loaded(wavy, n, capacity, adaptive), 0
    for _ in range(300):
        centre = centre + 0.02 * rng.normal(size=n)
        teach(models, wavy, centre + rng.normal(size=n) / np.sqrt(n), centre)
        model, longest = view(models, 0), max(longest, models.age[0])
        np.testing.assert_allclose([value_at(model, p) for p in model.points], model.values, atol=1e-7)
    dense = np.linalg.inv(kkt_matrix((model.points - model.base) / model.scalars[SCALE], model.metric))
    np.testing.assert_allclose(model.inverse, dense, atol=1e-7 * abs(dense).max())
    assert len(model.points) == capacity
    assert adaptive or longest > 20  # the updates were tested, and not just rebuilds


@pytest.mark.parametrize("seed", range(5))
def test_an_update_changes_the_hessian_least(seed):
    rng, n = np.random.default_rng(seed), 4
    models = loaded(wavy, n, 2 * n + 1)
    before = view(models, 0).hessian.copy()
    teach(models, wavy, rng.normal(size=n), np.zeros(n), leaving=3)
    model = view(models, 0)
    y = model.points
    wanted = model.values - 0.5 * np.einsum("jk,kl,jl->j", y, before, y)
    beyond_linear = np.linalg.svd(np.column_stack([np.ones(len(y)), y]))[0][:, n + 1 :].T
    squares = 0.5 * np.einsum("jk,jl->jkl", y, y).reshape(len(y), -1)
    least = np.linalg.lstsq(beyond_linear @ squares, beyond_linear @ wanted)[0]
    np.testing.assert_allclose(model.hessian - before, least.reshape(n, n), atol=1e-9)


def test_a_spoilt_inverse_is_rebuilt():
    rng, centre = np.random.default_rng(0), np.zeros(3)
    models = loaded(wavy, 3, 7)
    teach(models, wavy, rng.normal(size=3), centre)
    view(models, 0).inverse[:] += 0.01
    teach(models, wavy, rng.normal(size=3), centre)
    model = view(models, 0)
    np.testing.assert_allclose(model.inverse @ model.system, np.eye(11), atol=1e-9)


def test_a_point_that_would_spoil_the_set_is_left_out():
    models = loaded(wavy, 3, 7)
    before = view(models, 0).points.copy()
    teach(models, wavy, before[2] + 1e-14, np.zeros(3))
    np.testing.assert_array_equal(view(models, 0).points, before)


@pytest.mark.parametrize("seed", range(5))
def test_a_geometry_step_nearly_maximises_the_lagrange_function(seed):
    rng, centre, point = np.random.default_rng(seed), np.zeros(3), np.empty(3)
    models = loaded(wavy, 3, 7)
    for _ in range(10):
        teach(models, wavy, rng.normal(size=3), centre)
    leaving = farthest_points(models, centre)[0]
    geometry_points(models, ONLY, leaving, centre, np.array([0.3]), np.outer([-1, 1], np.ones(3)), point)

    def size(x):
        return abs(lagrange_values(view(models, 0), x, True)[0][4 + leaving[0]])

    sphere = rng.normal(size=(500, 3))
    assert np.linalg.norm(point) == pytest.approx(0.3)
    assert size(point) > 0.9 * max(size(0.3 * d / np.linalg.norm(d)) for d in sphere)


def test_remembered_points_give_a_quartic_its_true_derivatives():
    def quartic(x):
        return float((x[1] - x[0] ** 2 + 1) ** 2 + x[0] ** 3)

    rng, problem, centre = np.random.default_rng(0), Problem(np.zeros(2), None), np.zeros(2)
    models, memory, expansion = (
        loaded(quartic, 2, 6),
        allocate_memory(problem, True),
        allocate_expansion(problem),
    )
    for point in rng.normal(size=(15, 2)):
        remember(memory, models, ONLY, point, np.array([quartic(point)]), centre)
    expand(models, centre, expansion)
    assert abs(expansion.gradients[0]) > 0.5
    sharpen(expansion, memory, models, centre, np.array([quartic(centre)]), np.ones(1))
    np.testing.assert_allclose(expansion.gradients, [0, 2], atol=0.01)
    np.testing.assert_allclose(expansion.hessians, [-4, 0, 0, 2], atol=0.05)


def test_noise_on_huddled_points_leaves_the_derivatives_alone():
    rng, problem, centre = np.random.default_rng(0), Problem(np.zeros(1), None), np.zeros(1)
    models, memory = loaded(lambda x: float((x[0] - 1) ** 2), 1, 3), allocate_memory(problem, True)
    for point in 1e-9 * rng.normal(size=(5, 1)):
        remember(memory, models, ONLY, point, (point - 1) ** 2 + 1e-15 * rng.normal(), centre)
    expansion = allocate_expansion(problem)
    expand(models, centre, expansion)
    sharpen(expansion, memory, models, centre, np.ones(1), np.full(1, 0.01))
    np.testing.assert_allclose([*expansion.gradients, *expansion.hessians], [-2, 2], atol=1e-6)
