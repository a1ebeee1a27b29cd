"""Whole runs on problems with known answers."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_hess

import upoqa
from experiments import chains

CHAIN = [[j, j + 1] for j in range(4)]
SQUARE = [lambda y: y * y, lambda y: 2 * y, lambda y: 2.0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tr_shape", ["structured", "spherical"])
@pytest.mark.parametrize("algorithm", ["default", "paper"])
def test_every_variant_solves_a_chain_and_keeps_its_invariants(algorithm, tr_shape):
    result = upoqa.minimize(
        [rosen] * 4, np.zeros(5), CHAIN, algorithm=algorithm, tr_shape=tr_shape, debug=True
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"algorithm": "paper", "npt": 6}])
def test_full_quadratic_models_give_the_hessian(options):
    result = upoqa.minimize([rosen] * 4, np.zeros(5), CHAIN, **options)
    np.testing.assert_allclose(result.hess, rosen_hess(result.x), atol=50)


def test_debug_notices_a_step_that_is_too_long(monkeypatch):
    monkeypatch.setattr("upoqa.trust_region.region.TrustRegion._solve", lambda *_: np.full(2, 3.0))
    with pytest.warns(RuntimeWarning, match="leaves element 0's radius"):
        upoqa.minimize(rosen, [0, 0], debug=True, maxiter=1)


def test_weights_transforms_and_the_white_box_give_the_least_squares_solution():
    rng = np.random.default_rng(0)
    rows, targets, weights = rng.normal(size=(4, 2)), rng.normal(size=4), rng.uniform(1, 3, 4)
    elements = [lambda x, a=a, b=b: a @ x - b for a, b in zip(rows, targets, strict=True)]
    ridge = [lambda x: 0.5 * (x - 1) @ (x - 1), lambda x: x - 1, lambda x: np.eye(6)]
    result = upoqa.minimize(
        elements, np.zeros(6), CHAIN, weights=weights, xforms=[SQUARE] * 4, extra_fun=ridge
    )
    matrix = np.zeros((4, 6))
    for row, indices, values in zip(matrix, CHAIN, rows, strict=True):
        row[indices] = values
    weighted = 2 * matrix.T * weights
    exact = np.linalg.solve(weighted @ matrix + np.eye(6), weighted @ targets + 1)
    np.testing.assert_allclose(result.x, exact, atol=1e-5)
    np.testing.assert_allclose(result.funs, matrix @ exact - targets, atol=1e-5)


def test_a_transform_sees_only_values_within_its_bounds():
    root = [math.sqrt, lambda y: 0.5 / math.sqrt(y), lambda y: -0.25 * y**-1.5]
    result = upoqa.minimize(lambda x: x[0] ** 4 + 0.01, [3.0], xforms=[root], xform_bounds=[(1e-4, None)])
    assert result.fun == pytest.approx(0.1, abs=1e-7)


def test_a_callback_changes_a_transform_and_ends_the_run():
    def callback(intermediate_result):
        if intermediate_result.nit == 1:
            intermediate_result.manager.update_xforms({0: SQUARE})
        elif abs(intermediate_result.fun) < 1e-10:
            raise StopIteration

    result = upoqa.minimize([lambda x: x[0] ** 2 - 4], [7.0], callback=callback)
    assert abs(result.x[0]) == pytest.approx(2, abs=1e-4)
    assert "StopIteration" in result.message


def test_the_first_points_of_separate_elements_combine_into_a_better_start():
    result = upoqa.minimize([lambda x: (x[0] - 1) ** 2] * 3, np.zeros(3), [[0], [1], [2]], f_target=0)
    assert (result.fun, result.max_nfev, result.nit) == (0, 3, 0)


def test_an_element_whose_variables_rest_is_not_evaluated():
    def counts(algorithm):
        elements = [rosen, lambda x: x[0] ** 2]
        return upoqa.minimize(elements, [-1.2, 1, 0], [[0, 1], [2]], algorithm=algorithm).nfev

    assert 3 * counts("default")[1] < counts("paper")[1]


def test_badly_scaled_variables_get_units_and_results_stay_in_the_users():
    scales = 10.0 ** np.array([0, 4, 1, 5, 2])
    elements = [lambda x, s=scales[indices]: rosen(x * s) for indices in CHAIN]
    result = upoqa.minimize(elements, np.zeros(5), CHAIN, maxfev=2000)
    np.testing.assert_allclose(result.x * scales, 1, atol=1e-3)
    np.testing.assert_allclose(result.hess / np.outer(scales, scales), rosen_hess(np.ones(5)), atol=100)
    assert result.fun == pytest.approx(rosen(result.x * scales), abs=1e-15)


def test_restarts_leave_a_local_minimum():
    def bumpy(x):
        return float(0.1 * x @ x - np.cos(4 * x).sum())

    local = upoqa.minimize(bumpy, [3.1, 3.1], radius_init=0.3)
    wider = upoqa.minimize(bumpy, [3.1, 3.1], radius_init=0.3, seek_global_minimum=True)
    assert wider.nrun > 1
    assert wider.fun < local.fun - 0.5


@pytest.mark.parametrize("noise_level", [1, 2])
def test_a_noise_level_copes_with_noise_of_unknown_size(noise_level):
    rng = np.random.default_rng(0)
    elements = [lambda x: (x[0] - x[1]) ** 2 + (x[0] - 2.5) ** 2 + 1e-3 * rng.normal()] * 4
    result = upoqa.minimize(elements, np.zeros(5), CHAIN, noise_level=noise_level)
    assert result.nrun > 1
    np.testing.assert_allclose(result.x, 2.5, atol=0.1)


@pytest.mark.parametrize("chain", chains.CHAINS)
@pytest.mark.parametrize("seed", range(3))
def test_scattered_failures_do_not_stop_a_chain(chain, seed):
    assert 0 <= chains.solve(chain, 10, chains.failing(0.05, seed)).fun < 1e-7


@pytest.mark.parametrize("start", [0.0, 0.2, 5.0])
def test_an_element_may_be_undefined_at_the_start_or_in_its_first_set(start):
    result = upoqa.minimize(lambda x: x[0] - math.log(x[0]) if x[0] > 0 else math.nan, [start])
    assert result.x[0] == pytest.approx(1, abs=1e-4)


def test_an_element_that_always_fails_ends_the_run_with_the_reason():
    result = upoqa.minimize([rosen, lambda x: math.inf], [0, 0])
    assert not result.success
    assert "not finite" in result.message


def test_an_unbounded_problem_is_called_so():
    assert "no minimum" in upoqa.minimize(lambda x: x[0], [0.0]).message


@pytest.mark.parametrize("budget", [1, 2, 4, 5, 6, 11, 30])
def test_no_budget_is_passed_and_the_best_whole_point_is_returned(budget):
    seen = []

    def watched(x):
        seen.append(chains.failing(0.2, budget)(rosen)(x))
        return seen[-1]

    result = upoqa.minimize({"a": watched, "b": lambda x: 0.0}, [-1.2, 1], {"b": []}, maxfev={"a": budget})
    assert len(seen) == result.nfev["a"] <= budget
    if finite := list(filter(math.isfinite, seen)):
        assert result.fun == min(finite) == rosen(result.x)


def test_a_seed_repeats_a_run_and_the_global_state_is_untouched():
    before = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    runs = [upoqa.minimize(rosen, [0, 0], seek_global_minimum=True, seed=seed) for seed in (1, 1, 2)]
    assert runs[0].max_nfev == runs[1].max_nfev != runs[2].max_nfev
    np.testing.assert_array_equal(runs[0].x, runs[1].x)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"coords": {"a": [0, 2]}}, "element 'a': index 2 is out of range"),
        ({"coords": {"a": [-1]}}, "element 'a': index -1 is out of range"),
        ({"coords": {"a": [1, 1]}}, "element 'a': index 1 is repeated"),
        ({"npt": 7}, "npt of element 'a' must be from 4 to 6"),
        ({"weights": {"b": 1}}, "unknown element 'b'"),
        ({"maxfev": 0}, "maxfev of element 'a'"),
        ({"x0": [0, math.nan]}, r"x0\[1\] is nan"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(keywords, message):
    with pytest.raises(ValueError, match=message):
        upoqa.minimize({"a": pytest.fail}, **{"x0": [0, 0]} | keywords)


def test_a_long_chain_needs_no_dense_matrix():
    n = 3000
    chains.solve("Rosenbrock", 5)  # compiling takes memory too
    tracemalloc.start()
    result = chains.solve("Rosenbrock", n, maxiter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sparse.issparse(result.hess)
    assert peak < 8 * n * n / 2
