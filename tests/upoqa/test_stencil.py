"""The loop for large elements, and its dense subproblem."""

import numpy as np
import pytest
from scipy import optimize, stats

import upoqa
from upoqa.trust_region.dense import ball_step, boxed_step


def minimize(*arguments, **options):
    return upoqa.minimize(*arguments, algorithm="stencil", **options)


def excited_state(n, **options):
    """The third eigenvector, from a Rayleigh quotient and its squared overlaps with the first two."""
    axes = stats.ortho_group.rvs(n, random_state=0)
    matrix = (axes * np.linspace(0, 3, n) ** 0.5) @ axes.T
    start = axes[:, 2:] @ np.append(
        1.0, np.full(n - 3, 0.1)
    )  # where both overlaps vanish, and hide their signs
    elements = [lambda x: x @ matrix @ x / (x @ x)]
    elements += [lambda x, lower=lower: (lower @ x) ** 2 / (x @ x) for lower in axes.T[:2]]
    # Unequal scales bend the steps out of the plane in which the overlaps vanish.
    result = minimize(
        elements,
        start,
        weights=[1, 2, 2],
        x_scale=np.linspace(0.5, 1, n),
        radius_init=0.1,
        radius_final=1e-3,
        f_tolerance=1e-9,
        **options,
    )
    assert result.success
    assert result.funs[0] == pytest.approx(np.linalg.eigvalsh(matrix)[2], abs=1e-6)
    return result, axes


def test_squares_are_measured_far_less_often():
    (plain, _), (rooted, axes) = excited_state(40), excited_state(40, squares=[False, True, True])
    assert rooted.nfev[1:].max() < 0.5 * rooted.nfev[0]
    assert rooted.nfev.sum() < 0.6 * plain.nfev.sum()
    gradient = rooted.models[1].gradient
    assert abs(gradient @ axes[:, 0]) > 0.99 * np.linalg.norm(gradient)


def test_roots_may_cross_zero_and_stay_large():
    rng = np.random.default_rng(2)
    rows, targets = rng.normal(size=(7, 4)), rng.normal(size=7)

    def roots(x):
        return np.tanh(rows @ x) - targets

    squares = [lambda x, i=i: roots(x)[i] ** 2 for i in range(7)]
    result = minimize(
        squares, np.zeros(4), squares=True, radius_init=0.1, radius_final=2e-4, f_tolerance=1e-10
    )
    assert result.fun == pytest.approx(2 * optimize.least_squares(roots, np.zeros(4)).cost, abs=1e-6)


def test_a_known_model_saves_its_stencils():
    rng = np.random.default_rng(0)
    factor, slope = rng.normal(size=(30, 30)), rng.normal(size=30)
    hessian = factor @ factor.T + np.eye(30)
    known = {0: upoqa.Model(np.zeros(30), np.append(slope[:25], np.full(5, np.nan)), hessian)}
    result = minimize(lambda x: slope @ x + x @ hessian @ x / 2, np.zeros(30), known=known, radius_final=1e-3)
    assert result.x == pytest.approx(np.linalg.solve(hessian, -slope), abs=1e-6)
    assert result.max_nfev < 45


def test_bounds_transforms_and_the_white_box_hold():
    bounds, seen = [(-1, 0.5), (0.3, 0.3), (0.4, 2), (-5, 5)], []

    def element(x):
        seen.append(x)
        return optimize.rosen(x)

    extra = [lambda x: x @ x, lambda x: 2 * x, lambda x: 2 * np.eye(4)]
    logarithm = [np.log1p, lambda v: 1 / (1 + v), lambda v: -1 / (1 + v) ** 2]
    result = minimize(element, np.zeros(4), bounds=bounds, xforms=[logarithm], extra_fun=extra)
    best = optimize.minimize(
        lambda x: np.log1p(optimize.rosen(x)) + x @ x, result.x, bounds=bounds, tol=1e-14
    )
    assert result.success
    assert result.x == pytest.approx(best.x, abs=1e-5)
    assert np.array_equal(seen, np.clip(seen, *np.transpose(bounds)))


@pytest.mark.parametrize("saddle", [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: x[0] * x[1]])
def test_a_saddle_is_left(saddle):
    result = minimize(lambda x: saddle(x) + (x @ x) ** 2, np.zeros(2))
    assert result.fun < -0.06


@pytest.mark.parametrize("code", [np.nan, 1e20])
def test_a_wall_is_no_minimum(code):
    result = minimize(lambda x: (x - [2, 1]) @ (x - [2, 1]) if x.sum() < 1 else code, [-1.0, 0.5])
    assert not result.success
    assert result.x == pytest.approx([1.0, 0.0], abs=0.02)


def test_a_callback_may_change_the_weights_at_the_end():
    def tighten(intermediate_result):
        if intermediate_result.resolution <= 1e-3:
            intermediate_result.manager.update_weights([1.0, 9.0])

    elements = [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2]
    assert minimize(elements, [3.0], callback=tighten, radius_final=1e-3).x == pytest.approx([0.9], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"squares": True}, 'needs algorithm="stencil"'),
        ({"algorithm": "stencil", "squares": [2]}, "squares of element 0"),
        ({"algorithm": "stencil", "noise_level": 1}, "no restarts"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        upoqa.minimize(optimize.rosen, [0.0, 0.0], **options)


@pytest.mark.parametrize("seed", range(12))
def test_the_dense_step_beats_sampled_points(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(3, 3))
    hessian = factor @ factor.T if seed % 2 else factor + factor.T
    gradient = rng.normal(size=3) * (seed % 3 > 0)
    points = rng.normal(size=(5000, 3))
    points *= rng.random((5000, 1)) ** 0.2 / np.linalg.norm(points, axis=1, keepdims=True)

    def model(steps):
        return steps @ gradient + 0.5 * np.sum(steps @ hessian * steps, axis=-1)

    step = ball_step(gradient, hessian, 1.0)
    assert np.linalg.norm(step) <= 1 + 1e-12
    assert model(step) <= min(0.98 * model(points).min(), 0.0)
    lower, upper = -rng.random(3) * [0, 1, 1], rng.random(3)
    boxed = boxed_step(gradient, hessian, 1.0, lower, upper)
    assert np.array_equal(boxed, np.clip(boxed, lower, upper))
    assert model(boxed) < 0 or not gradient.any()
