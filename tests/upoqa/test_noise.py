from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.optimize import rosen

import upoqa
from upoqa.regression.design import pick_pairs
from upoqa.regression.fourier import Fourier
from upoqa.regression.posterior import Regression
from upoqa.regression.terms import Polynomials

SQUARE = [lambda y: y * y, lambda y: 2 * y, lambda y: 2.0]


def bowl(x):
    return float(np.sum(1 - np.cos(x - 0.5)))


def solve(elements, stds, x0, coords=None, noise_seed=0, stated=1.0, **options):
    """The result, with its batches of requests as `batches`."""
    rng, batches = np.random.default_rng(noise_seed), []

    def measure(requests):
        batches.append(requests)
        for element, x, samples in requests:
            std = stds[element] / np.sqrt(samples)
            yield upoqa.Measurement(elements[element](x) + std * rng.normal(), stated * std)

    result = upoqa.minimize(measure, x0, coords, batch=True, **options)
    result.batches = batches
    return result


def test_the_regression_recovers_a_cubic_and_knows_its_error():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(20):
        gradient, hessian = rng.normal(size=3), rng.normal(size=(3, 3))
        hessian += hessian.T
        points = rng.normal(scale=0.3, size=(100, 3))
        values = 7 + points @ gradient + np.sum(points @ hessian * points, axis=1) / 2
        for triple in combinations_with_replacement(range(3), 3):
            values += 0.3 * rng.normal() * points[:, triple].prod(axis=1)
        stds = rng.uniform(0.001, 0.01, size=100)
        model = Regression(
            Polynomials(np.array([0.7, 1, 1.3]), 0.3, 1.5),
            points,
            values + stds * rng.normal(size=100),
            stds**2,
        )
        found = model.taylor()
        assert found[0] == pytest.approx(7, abs=0.01)
        np.testing.assert_allclose(found[2], hessian, atol=0.1)
        assert model.changes(points)[0] == pytest.approx(values[0] - 7, abs=0.02)
        error = found[1] - gradient
        scores.append(error @ np.linalg.solve(model.gradient_covariance(), error) / 3)
    assert 0.5 < np.mean(scores) < 1.6


@pytest.mark.parametrize(("std", "cubic", "best"), [(0.1, 0.0, 2), (1e-5, 3.0, 0)])
def test_pairs_go_wide_against_noise_and_narrow_against_misfit(std, cubic, best):
    rng = np.random.default_rng(1)
    points = rng.normal(scale=0.2, size=(20, 4))
    values = np.sum(points**2, axis=1) + cubic * points.sum(axis=1) ** 3 + std * rng.normal(size=20)
    model = Regression(Polynomials(np.ones(4), 0.3, 1.5), points, values, np.full(20, std**2))
    offsets = np.outer([0.02, 0.1, 0.4], np.eye(4)[0])
    assert pick_pairs(model, offsets, np.ones(3, bool), np.full(3, std**2 / 2), np.eye(4), count=1)[best] == 1


def test_follows_a_curved_valley_to_far_below_the_noise_in_few_batches():
    result = solve([rosen] * 3, [0.01] * 3, np.zeros(4), [[0, 1], [1, 2], [2, 3]])
    assert result.success
    assert rosen(result.x) < 1e-3
    assert len(result.batches) < 70


def test_slight_noise_costs_little():
    result = solve([rosen], [1e-8], [-1.2, 1])
    assert rosen(result.x) < 1e-8
    assert result.max_nfev < 400


def test_error_bars_and_gap_are_honest():
    results = [solve([bowl], [0.02], np.zeros(2), noise_seed=seed, maxfev=200) for seed in range(60)]
    scores = np.array([(result.fun - bowl(result.x)) / result.fun_std for result in results])
    assert abs(scores.mean()) < 0.4
    assert 0.7 < scores.std() < 1.3
    assert 0.3 < np.mean([bowl(r.x) for r in results]) / np.mean([r.gap for r in results]) < 2


def test_more_samples_give_less_error_in_hardly_more_batches():
    few, many = (
        solve([bowl], [0.05], np.zeros(5), maxfev=budget, f_tolerance=0) for budget in (200, 200_000)
    )
    assert bowl(many.x) < bowl(few.x) / 50
    assert 199_000 < many.max_nfev <= 200_000
    assert len(many.batches) < 35
    assert many.success


def test_a_looser_tolerance_stops_sooner():
    loose, tight = (solve([bowl], [0.05], np.zeros(3), f_tolerance=tolerance) for tolerance in (1e-2, 1e-5))
    assert loose.max_nfev < tight.max_nfev / 20
    assert bowl(tight.x) < 1e-4
    assert tight.gap <= 1e-5


@pytest.mark.parametrize("budget", [1, 5, 6, 7, 9, 12, 30])
def test_any_budget_is_kept(budget):
    result = solve([rosen], [0.01], [-1.2, 1], maxfev=budget)
    assert result.max_nfev <= budget
    assert np.isfinite([result.fun, result.fun_std]).all()


def test_a_budget_spent_on_the_way_down_is_no_success():
    assert not solve([lambda x: np.hypot(1, x[0] - 1e4)], [0.01], [0.0], maxfev=20).success


def test_samples_go_to_the_elements_that_need_them():
    coords = [[0], [1], [2], []]
    result = solve([bowl] * 4, [0.1, 0.001, 0.0, 0.1], np.zeros(4), coords, maxfev=20_000, f_tolerance=0)
    assert result.nfev[0] > 5 * result.nfev[1] > 5 * result.nfev[2]
    np.testing.assert_allclose(result.x, [0.5, 0.5, 0.5, 0.0], atol=0.02)
    assert result.x[3] == 0


def test_understated_errors_are_noticed():
    result = solve([bowl], [0.05], np.zeros(4), stated=0.2, maxfev=5000, f_tolerance=0)
    assert bowl(result.x) < 1e-3


def test_weights_transforms_and_the_white_box_count():
    # 3 (x0 - 1)^2 + x0^2 + (x1 - 5)^2, where only f_0 reads x1
    extra = [lambda x: x[0] ** 2 + (x[1] - 5) ** 2, lambda x: 2 * (x - [0, 5]), lambda x: 2 * np.eye(2)]
    result = solve([lambda x: x[0] - 1], [0.01], [0, 0], [[0]], weights=3, xforms=[SQUARE], extra_fun=extra)
    np.testing.assert_allclose(result.x, [0.75, 5], atol=0.02)
    assert result.fun == pytest.approx(0.75, abs=4 * result.fun_std)
    assert result.fun_std == pytest.approx(1.5 * result.funs_std[0], rel=0.2)
    np.testing.assert_allclose(result.hess, [[8, 0], [0, 2]], atol=0.2)


def test_the_callback_can_change_weights_and_stop():
    def callback(intermediate_result):
        if intermediate_result.nit == 3:
            intermediate_result.manager.update_weights({1: 3.0})
        if intermediate_result.nit == 10:
            raise StopIteration

    elements = [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2]
    result = solve(elements, [0.01] * 2, [0.0], [None] * 2, callback=callback, f_tolerance=0)
    assert result.nit == 10
    assert result.x[0] == pytest.approx(0.75, abs=0.02)


def test_stops_at_maxiter_and_f_target():
    assert solve([rosen], [0.01], [-1.2, 1], maxiter=3).nit == 3
    assert 0.01 < rosen(solve([rosen], [0.01], [-1.2, 1], f_target=1.0).x) < 1.1


def test_scattered_failures_are_skipped():
    rng = np.random.default_rng(3)

    def flaky(x):
        return rng.choice([np.nan, np.inf, -np.inf]) if rng.random() < 0.1 else rosen(x)

    result = solve([flaky] * 2, [0.01] * 2, np.zeros(3), [[0, 1], [1, 2]])
    assert rosen(result.x) < 3e-3
    assert np.isfinite(result.fun)


def test_backs_off_from_a_region_of_failure():
    result = solve([lambda x: bowl(x) if x.max() < 0.7 else np.nan], [0.003], [-2.0, -1.0])
    assert bowl(result.x) < 1e-3


def test_an_element_that_always_fails_ends_the_run():
    result = solve([bowl, lambda x: np.nan], [0.01] * 2, [0.0], [None] * 2)
    assert not result.success
    assert "not finite" in result.message


def test_a_seed_reproduces_a_run():
    first, second, other = (solve([rosen], [0.1], np.zeros(3), seed=seed, maxfev=300).x for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(first, other)


def test_a_plain_element_is_called_once_for_each_sample():
    rng, calls = np.random.default_rng(0), []

    def element(x):
        calls.append(1)
        return upoqa.Measurement(bowl(x) + 0.1 * rng.normal(), 0.1)

    result = upoqa.minimize({"only": element}, [0.0, 0.0], maxfev=2000, f_tolerance=0)
    assert len(calls) == result.nfev["only"]
    assert result.funs_std["only"] == pytest.approx(0.1 / np.sqrt(59), rel=0.05)
    assert bowl(result.x) < 1e-3


@pytest.mark.parametrize(
    "terms",
    [
        Polynomials(np.array([1, 0.7, 1.3]), 0.8, 2.0),
        Fourier(np.array([1, 0.7, 1.3]), np.array([[2, 1, 0, 0], [1, 0.5, 1.5, 2], [1.4, 0, 0, 0]])),
    ],
)
def test_terms_are_covariances_with_the_stated_parity_and_hessian(terms):
    rng = np.random.default_rng(0)
    points, weights, variances = rng.normal(size=(9, 3)), rng.normal(size=9), rng.random(len(terms.expected))
    mirrored = terms.kernels(points, -points)
    for family, kernel in enumerate(terms.kernels(points, points)):
        assert np.linalg.eigvalsh(kernel)[0] > -1e-12 * kernel.max()
        np.testing.assert_allclose(mirrored[family], -kernel if family in terms.odd else kernel, atol=1e-10)

    def mean(x):
        return variances @ np.array(terms.kernels(points, x[None]))[:, :, 0] @ weights

    steps = 1e-5 * np.eye(3)
    differences = [[mean(a + b) - mean(a - b) - mean(b - a) + mean(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(
        terms.hessian(points, weights, variances), np.array(differences) / 4e-10, rtol=1e-4
    )


def test_known_frequencies_lower_the_error():
    def series(x):
        t = x - 0.2
        return np.sum(1 - np.cos(2 * t) + 0.3 * (2 * np.sin(t) - np.sin(2 * t))) + 0.5 * np.sin(
            t[0]
        ) * np.sin(t[1])

    def error(**options):
        options |= {"maxfev": 3000, "f_tolerance": 0, "radius_init": 0.3}
        return np.mean(
            [series(solve([series], [0.01], np.zeros(4), noise_seed=s, **options).x) for s in range(5)]
        )

    assert 0 < error(frequencies=[[2, 1]] * 4) < error() / 2


@pytest.mark.parametrize("frequencies", [2.0, [[1]], [[1], []], [[1], [0]], [[1], [2, 2]], [[1], ["2"]]])
def test_bad_frequencies_are_refused(frequencies):
    with pytest.raises((TypeError, ValueError), match="frequencies"):
        upoqa.Solver([0, 0], frequencies=frequencies)


def test_noise_does_not_carry_the_iterate_along_a_flat_valley():
    def valleys(x):
        return 2 - np.cos(x[0] - x[1]) - np.cos(x[2] - x[3])

    options = {"maxfev": 2000, "f_tolerance": 0, "radius_init": 0.3}
    ends = [solve([valleys], [0.02], np.zeros(4), noise_seed=seed, **options).x for seed in range(8)]
    assert np.abs(ends).max(axis=1).mean() < 0.16
