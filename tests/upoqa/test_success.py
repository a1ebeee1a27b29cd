"""A run reports success only at a minimum: beside failures, at extreme scales, and under noise."""

import itertools

import numpy as np
import pytest
from scipy.optimize import rosen

import upoqa

MAXFEV, NOT_FINITE, UNBOUNDED, BLOCKED, STALLED, FLAT = 2, 5, 7, 10, 11, 12
FAILURES = {
    "NaN": lambda x: np.nan,
    "masked": lambda x: np.ma.masked,
    "1e30": lambda x: 1e30,
    "9999": lambda x: 9999,
    "a penalty": lambda x: 1e4 + x @ x,
}


def walled(seed, failure, beyond=False):
    """A convex quadratic that fails outside a rotated orthant, and a start. Its minimum 0 may be `beyond`."""
    rng = np.random.default_rng(seed)
    axes, walls = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
    matrix = axes @ np.diag([1, 6, 30.0]) @ axes.T
    centre = walls @ (rng.uniform(0.05, 0.5, 3) - [beyond, 0, 0])

    def function(x):
        return failure(x) if (walls.T @ x < 0).any() else (x - centre) @ matrix @ (x - centre)

    return function, walls @ rng.uniform(0.2, 3, 3)


def noisy(function, x0, std=0.01, **options):
    rng = np.random.default_rng(0)

    def measure(requests):
        for request in requests:
            error = std / request.samples**0.5
            yield upoqa.Measurement(function(request.x) + error * rng.normal(), error)

    return upoqa.minimize(measure, x0, [None], batch=True, **options)


@pytest.mark.parametrize("failure", FAILURES)
def test_a_run_slides_along_walls_to_the_minimum(failure):
    for seed in range(6):
        result = upoqa.minimize(*walled(seed, FAILURES[failure]))
        assert result.success
        assert result.fun < 1e-8


@pytest.mark.parametrize(
    ("failure", "options"),
    [
        ("NaN", {}),
        ("9999", {}),
        ("a penalty", {}),
        ("NaN", {"radius_final": 1e-2}),
        ("1e30", {"noise_level": 1, "radius_final": 0.01}),
    ],
)
def test_a_minimum_behind_a_wall_is_reported_as_blocked(failure, options):
    function, x0 = walled(0, FAILURES[failure], beyond=True)
    seen = []
    result = upoqa.minimize(lambda x: seen.append(function(x)) or seen[-1], x0, **options)
    assert (result.status, result.success) == (BLOCKED, False)
    assert result.fun == np.nanmin(seen)


def test_a_curved_wall_is_followed_to_its_lowest_point():
    result = upoqa.minimize(lambda x: x[0] + x[1] if x @ x <= 1 else np.nan, [0.9, -0.3])
    assert result.status == BLOCKED
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-2)


def test_each_element_has_walls_of_its_own():
    def link(x):
        return rosen(x) if x[1] > x[0] - 0.3 else np.nan

    assert upoqa.minimize([link] * 3, np.zeros(4), [[0, 1], [1, 2], [2, 3]]).fun < 1e-9


@pytest.mark.parametrize("failure", ["NaN", "1e30"])
def test_the_noisy_loop_follows_walls_and_knows_when_it_is_blocked(failure):
    function, x0 = walled(1, FAILURES[failure])
    result = noisy(function, x0, maxfev=3000)
    assert result.success
    assert function(result.x) < 1e-3
    result = noisy(*walled(1, FAILURES[failure], beyond=True), maxfev=500)
    assert (result.status, result.gap) == (BLOCKED, np.inf)


@pytest.mark.parametrize("scale", [(1e6, 1e-3), (1e12, 1e12), (1e-9, 1e-9), (1, 1e-8), (1e9, 1e-9)])
@pytest.mark.parametrize("start", [(-1.2, 1), (0, 0)])
def test_extreme_scales_of_x_are_found(scale, start):
    result = upoqa.minimize(lambda x: rosen(x / scale), np.multiply(scale, start))
    assert result.success
    assert result.fun < 1e-7


def test_one_large_variable_does_not_stop_the_others():
    result = upoqa.minimize([lambda x: (x[0] / 1e14 - 1) ** 2, rosen], [2e14, -1.2, 1], [[0], [1, 2]])
    np.testing.assert_allclose(result.x, [1e14, 1, 1], rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-250, 1e120])
def test_extreme_scales_of_f_do_not_matter(scale):
    np.testing.assert_allclose(upoqa.minimize(lambda x: scale * rosen(x), [-1.2, 1]).x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "x0", "status"),
    [
        (lambda x: x[1] ** 2 - np.exp(x[0]), [0.1, 0], UNBOUNDED),
        (lambda x: x[0] ** 3, [0], UNBOUNDED),
        (lambda x: 1e-9 * x[0] + x[1] ** 2, [1, 1], UNBOUNDED),
        (lambda x: x[0] * x[1], [0, 0], UNBOUNDED),
        (lambda x: -1 / np.sum((x - 0.3) ** 2), [1, 1], STALLED),
        (lambda x: rosen(x) + 0.01 * np.sin(1e15 * x[0] + 1e14 * x[1] + 1), [0, 0], STALLED),
        (lambda x: rosen(x - 1e14), [1e14 - 1.2, 1e14 + 1], STALLED),
        (lambda x: 1e20 + rosen(x), [0, 0], FLAT),
        (lambda x: 1e10 if x[0] < 0 else x @ x, [-5, 0], FLAT),
        (lambda x: 1e200 * rosen(x), [0, 0], NOT_FINITE),
    ],
)
def test_where_there_is_no_minimum_the_status_says_why(function, x0, status):
    with np.errstate(all="ignore"):
        result = upoqa.minimize(function, x0, maxfev=3000)
    assert (result.status, result.success) == (status, False)


@pytest.mark.parametrize(
    ("function", "x0", "lowest"),
    [
        (lambda x: x @ x, [0, 0], 0),
        (lambda x: 3.0, [0, 0], 3),
        (lambda x: np.abs(x - 0.3).sum(), [0, 0], 0),
        (lambda x: np.float32(1 + rosen(x)), [0, 0], 1),
        (lambda x: x @ x + 1e9 * max(0, 1 - x[0]) ** 2, [3, 1], 1),
        (lambda x: np.sin(x[0]) * np.sin(x[1]), [0, 0], -1),  # a saddle like QAOA's, flat along both axes
        (lambda x: x[0] ** 2 if x[0] >= 0 else np.nan, [2], 0),
    ],
)
def test_awkward_minima_still_count(function, x0, lowest):
    result = upoqa.minimize(function, x0)
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-6)


def test_the_callers_error_settings_reach_its_own_code_but_not_the_solver():
    square = [lambda y: y * y, lambda y: 2 * y, lambda y: 2.0]
    with np.errstate(all="raise"):
        result = upoqa.minimize(lambda x: 1e100 if x[0] < 0 else (x[0] - 1) ** 2 + 1, [2.0], xforms=square)
        assert result.fun == pytest.approx(1)
        with pytest.raises(FloatingPointError):
            upoqa.minimize(rosen, [0, 0], callback=lambda x: x / 0)


@pytest.mark.parametrize("lifetime", [8, 20, 60])
def test_a_noisy_element_that_dies_is_reported_and_left_alone(lifetime):
    calls = itertools.count()
    result = noisy(lambda x: rosen(x) if next(calls) < lifetime else np.nan, [-1.2, 1], maxfev=5000)
    assert (result.status, result.gap) == (NOT_FINITE, np.inf)
    assert result.max_nfev < 500


@pytest.mark.parametrize("function", [lambda x: x[0], lambda x: -np.exp(x[0]), lambda x: x[0] ** 3])
def test_a_noisy_objective_without_a_minimum_has_no_gap(function):
    with np.errstate(all="ignore"):
        result = noisy(function, [-2.0], maxfev=1000)
    assert (result.success, result.gap) == (False, np.inf)


def test_a_slope_too_gentle_to_see_is_not_taken_for_a_minimum():
    def shallow(x):
        return 1e-4 * (x[0] - 50) ** 2 + x[1] ** 2

    result = noisy(shallow, [0, 1], std=0.3, maxfev=200, f_tolerance=3e-3)
    assert shallow(result.x) > 0.1
    assert result.gap > 3e-3


def bowl(x):
    return np.sum((x - 1) ** 2)


def test_errors_from_the_samples_spread_are_used():
    rng = np.random.default_rng(0)

    def measure(requests):
        for request in requests:
            draws = bowl(request.x) + 0.1 * rng.normal(size=request.samples)
            yield upoqa.Measurement(draws.mean(), draws.std() / draws.size**0.5)

    result = upoqa.minimize(measure, np.zeros(3), [None], batch=True, maxfev=5000)
    assert bowl(result.x) < 3e-3
    assert 0 < result.fun_std < 0.1


@pytest.mark.parametrize("exact_calls", [1, 4, 15])
@pytest.mark.parametrize("first", [float, lambda value: upoqa.Measurement(value, 0.0)])
def test_errors_count_whenever_they_first_appear(exact_calls, first):
    rng, calls = np.random.default_rng(0), itertools.count()

    def element(x):
        value = np.cosh(x - 1).sum() - 2
        return (
            first(value)
            if next(calls) < exact_calls
            else upoqa.Measurement(value + 0.05 * rng.normal(), 0.05)
        )

    result = upoqa.minimize(element, np.zeros(2), maxfev=1000)
    assert bowl(result.x) < 5e-3
    assert result.fun_std > 0


def test_measurements_without_errors_are_exact_values():
    result = upoqa.minimize(lambda x: upoqa.Measurement(rosen(x), 0.0), [-1.2, 1])
    assert "fun_std" not in result
    assert result.fun < 1e-10
