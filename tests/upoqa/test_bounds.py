"""Bounds and x_scale, in both loops, against L-BFGS-B with exact gradients."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, rosen

import upoqa

CHAIN = [[j, j + 1] for j in range(3)]


def guarded(function, lower, upper):
    def element(x):
        assert (lower <= x).all()
        assert (x <= upper).all()
        return function(x)

    return element


class Box:
    """A convex problem with a fixed, a very narrow, a one-sided and two ordinary variables."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        root, self.centre, self.x0 = rng.normal(size=(5, 5)), rng.normal(size=5), 3 * rng.normal(size=5)
        self.matrix = root @ root.T + np.eye(5)
        lower = rng.normal(size=5) / 2 - 0.5
        self.bounds = Bounds(lower, lower + rng.permutation([0, 1e-9, np.inf, 0.1, 3]))
        self.element = guarded(self.value, self.bounds.lb, self.bounds.ub)
        self.best = optimize.minimize(self.value, self.x0, jac=self.gradient, bounds=self.bounds, tol=1e-15)

    def value(self, x):
        return (x - self.centre) @ self.matrix @ (x - self.centre) + np.cosh(x / 2).sum()

    def gradient(self, x):
        return 2 * self.matrix @ (x - self.centre) + np.sinh(x / 2) / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "paper"}, {"tr_shape": "spherical"}, {"x_scale": 0.3}, {"noise_level": 1}]
)
def test_the_minimum_in_a_box_is_found_exactly_on_its_bounds(options):
    for box in map(Box, range(4)):
        result = upoqa.minimize(box.element, box.x0, bounds=box.bounds, **options)
        assert result.success
        assert result.fun == pytest.approx(box.best.fun, abs=1e-7)
        active = (box.best.x == box.bounds.lb) | (box.best.x == box.bounds.ub)
        active &= box.bounds.ub - box.bounds.lb > 1e-8
        np.testing.assert_array_equal(result.x[active], box.best.x[active])


def measuring(function):
    rng = np.random.default_rng(0)

    def measure(requests):
        for request in requests:
            std = 0.01 / request.samples**0.5
            yield upoqa.Measurement(function(request.x) + std * rng.normal(), std)

    return measure


def test_the_noisy_loop_keeps_to_the_box():
    for box in map(Box, range(3)):
        result = upoqa.minimize(
            measuring(box.element), box.x0, [None], batch=True, bounds=box.bounds, maxfev=2000
        )
        assert box.element(result.x) < box.best.fun + 5e-3


def test_bounds_and_scales_suit_known_frequencies():
    lower, upper = np.array([0, 0.2, 0.1, -7, 0.9]), np.array([0.5, 0.2, 0.1 + 1e-9, 7, 1.2])
    element = guarded(lambda x: -np.cos(2 * (x - 1)).sum(), lower, upper)
    options = {"bounds": Bounds(lower, upper), "x_scale": 0.5, "frequencies": [[2]] * 5, "maxfev": 2000}
    result = upoqa.minimize(measuring(element), np.zeros(5), [None], batch=True, **options)
    np.testing.assert_allclose(result.x, np.clip(1, lower, upper), atol=0.02)


def test_elements_get_their_fixed_variables_and_white_boxes_the_users_x():
    lower, upper = np.array([-2, 0.7, -2, -2, 0.1]), np.array([0.5, 0.7, 2, 2, 0.3])
    elements = [guarded(rosen, lower[indices], upper[indices]) for indices in CHAIN]
    extra = [lambda x: (x - 1) @ (x - 1), lambda x: 2 * (x - 1), lambda x: 2 * np.eye(5)]
    seen, bounds = [], Bounds(lower, upper)
    result = upoqa.minimize(
        elements,
        np.zeros(5),
        CHAIN,
        bounds=bounds,
        x_scale=[0.3, 1, 7, 0.1, 1],
        extra_fun=[guarded(function, lower, upper) for function in extra],
        callback=seen.append,
    )
    best = optimize.minimize(lambda x: rosen(x[:4]) + extra[0](x), np.zeros(5), bounds=bounds, tol=1e-14)
    np.testing.assert_allclose(result.x, best.x, atol=1e-4)
    np.testing.assert_allclose(seen[-1], best.x, atol=1e-4)
    np.testing.assert_allclose(result.jac[[2, 3, 4]], [0, 0, -1.4], atol=1e-2)
    np.testing.assert_allclose(
        result.hess[2:4, 2:4], optimize.rosen_hess(result.x[:4])[2:, 2:] + 2 * np.eye(2), atol=10
    )


@pytest.mark.parametrize("answer", [rosen, lambda x: upoqa.Measurement(rosen(x), 0.1)])
def test_with_every_variable_fixed_there_is_one_evaluation(answer):
    result = upoqa.minimize(answer, [0, 0], bounds=[(2, 2), (3, 3)])
    assert (result.success, result.max_nfev, result.fun, *result.x) == (True, 1, rosen([2, 3]), 2, 3)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None)],
        [(None, 0.5), None],
        [(-3, 0.5)],
        (-3, 0.5),
        np.array([[-np.inf, 0.5], [-9, 9]]),
        Bounds(-np.inf, [0.5, np.inf]),
        Bounds(ub=0.5),
    ],
)
def test_every_form_of_bounds_is_read(bounds):
    np.testing.assert_allclose(upoqa.minimize(rosen, [0, 0], bounds=bounds).x, [0.5, 0.25], atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, "of variable 1 allow no value"),
        ({"bounds": [(0, 1), (0, 1), (np.nan, 1)]}, "of variable 2 allow no value"),
        ({"bounds": [(np.inf, None)]}, "allow no value"),
        ({"bounds": [(0, 1)] * 2}, "each of the 3 variables"),
        ({"bounds": (np.zeros(3), np.ones(3))}, r"Bounds\(lows, highs\)"),
        ({"bounds": 3}, "bounds must be"),
        ({"x_scale": [1, 2]}, "x_scale must be a number"),
        ({"x_scale": [1, 0, 1]}, "is 0.0 for variable 1"),
    ],
)
def test_bad_bounds_and_scales_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        upoqa.minimize(pytest.fail, np.zeros(3), **keywords)


def test_a_start_that_fails_and_restarts_stay_in_the_box():
    element = guarded(lambda x: np.nan if x[0] == 0 else x[0] - np.log(x[0]) + x[1], 0, 4)
    result = upoqa.minimize(element, [-1, 9], bounds=(0, 4), seek_global_minimum=True)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-4)


def test_x_scale_makes_a_badly_scaled_problem_the_well_scaled_one():
    scale = 2.0 ** np.array([30, -25])
    plain = upoqa.minimize(rosen, [-1.2, 1])
    scaled = upoqa.minimize(lambda x: rosen(x / scale), scale * [-1.2, 1], x_scale=scale)
    assert scaled.max_nfev == plain.max_nfev
    np.testing.assert_array_equal(scaled.x / scale, plain.x)
    np.testing.assert_allclose(scaled.hess * np.outer(scale, scale), plain.hess)


def test_scipy_and_qaoa_pass_their_bounds():
    from qiskit.primitives import StatevectorSampler
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_algorithms import QAOA

    result = optimize.minimize(rosen, [3, 3], method=upoqa.minimize, bounds=[(1.5, None), (None, None)])
    np.testing.assert_allclose(result.x, [1.5, 2.25], atol=1e-5)
    qaoa = QAOA(StatevectorSampler(seed=1), partial(upoqa.minimize, maxfev=30), initial_point=np.full(2, 0.5))
    with warnings.catch_warnings(action="ignore"):
        assert qaoa.compute_minimum_eigenvalue(SparsePauliOp(["ZZ", "ZI"])).eigenvalue < -0.9
