"""vector=True, against SciPy's least squares with derivatives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import upoqa

SQUARE = [lambda r: r * r, lambda r: 2 * r, lambda r: 2.0]
TIMES = np.linspace(0, 3, 12)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * np.sin(7 * TIMES)
START = np.array([1.0, 0.5, 0.0])


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - DATA


def fit(fun=decay, x0=START, **options):
    """The result, and the points at which `fun` was called."""
    calls = []

    def logged(x):
        calls.append(x.copy())
        return fun(x)

    return upoqa.minimize(logged, x0, **{"xforms": SQUARE, "vector": True} | options), np.array(calls)


def oracle(**options):
    return optimize.least_squares(decay, START, xtol=1e-14, ftol=1e-14, **options).x


def test_it_fits_residuals_and_counts_calls():
    result, calls = fit()
    assert result.success
    assert result.x == pytest.approx(oracle(), abs=1e-5)
    assert result.nfev == result.max_nfev == len(calls) < 60
    assert result.funs == pytest.approx(decay(result.x))


def test_sharing_points_saves_calls():
    distinct = set()

    def batch(requests):
        distinct.update(request.x.tobytes() for request in requests)
        return [decay(request.x)[request.element] for request in requests]

    upoqa.minimize(batch, START, [None] * len(TIMES), xforms=SQUARE, batch=True)
    assert fit()[0].nfev < 0.7 * len(distinct)


@pytest.mark.parametrize(
    "bounds", [[(0, 1.5), (0, 5), (0, 5)], [(0, 5), (2, 2 + 1e-4), (0, 5)], [(0, 5), (1, 1), (-1, 0.3)]]
)
def test_no_call_leaves_the_bounds(bounds):
    result, calls = fit(bounds=bounds)
    lower, upper = np.transpose(bounds)
    best = optimize.minimize(lambda x: decay(x) @ decay(x), START, bounds=bounds, tol=1e-14)
    assert ((lower <= calls) & (calls <= upper)).all()
    assert result.success
    assert result.fun == pytest.approx(best.fun, abs=1e-8)


def test_scales_leave_the_run_as_it_was():
    scale = np.array([2.0**20, 2.0**-20, 1.0])
    result, calls = fit(lambda x: decay(x / scale), START * scale, x_scale=scale)
    assert calls / scale == pytest.approx(fit()[1])
    assert result.x / scale == pytest.approx(oracle(), abs=1e-5)


def test_sparse_elements_share_their_first_points():
    def broyden(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    n = 30
    coords = [[j for j in (i - 1, i, i + 1) if 0 <= j < n] for i in range(n)]
    result, _ = fit(broyden, -np.ones(n), coords=coords, f_target=1e-12)
    assert result.fun <= 1e-12
    assert result.nfev < n


def test_a_simulator_gives_named_values_without_transforms():
    def simulator(x):
        return {"cost": np.cosh(x[0] - 1) + x[0] * x[1], "wear": (x[1] - 2) ** 2}

    result, _ = fit(simulator, [0.0, 0.0], xforms=None, weights={"wear": 3.0})
    best = optimize.minimize(lambda x: simulator(x)["cost"] + 3 * simulator(x)["wear"], [0, 0], tol=1e-12)
    assert result.x == pytest.approx(best.x, abs=1e-4)
    assert result.funs == simulator(result.x)


@pytest.mark.parametrize("failure", [np.nan, np.full(12, np.inf), np.full(12, 1e30)])
def test_calls_that_fail_now_and_then_are_got_round(failure):
    rng = np.random.default_rng(1)
    result, _ = fit(lambda x: failure if x[2] and rng.random() < 0.15 else decay(x))
    assert result.x == pytest.approx(oracle(), abs=1e-4)


@pytest.mark.parametrize("code", [np.nan, 1e20])
def test_it_slides_along_a_wall_and_claims_no_minimum_there(code):
    def walled(x):
        return x - [2.0, 1.0] if x[0] + x[1] < 1 else np.full(2, code)

    result, _ = fit(walled, [-1.0, 0.5])
    assert not result.success
    assert result.x == pytest.approx([1.0, 0.0], abs=0.02)


def test_noise_is_searched_through_or_refused_by_name():
    rng = np.random.default_rng(0)
    result, _ = fit(lambda x: decay(x) + 1e-4 * rng.normal(size=12), noise_level=1, maxfev=150)
    assert result.x == pytest.approx(oracle(), abs=0.02)
    with pytest.raises(ValueError, match=r"vector=True.*Measurement"):
        fit(lambda x: [upoqa.Measurement(r, 0.1) for r in decay(x)])


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("crash_at", [3, 9])
def test_a_checkpoint_resumes_the_same_run(tmp_path, named, crash_at):
    made = []

    def simulator(x):
        return dict(zip("abcdefghijkl", decay(x), strict=True)) if named else decay(x)

    def crashing(x):
        if len(made) + 1 == crash_at:
            raise KeyboardInterrupt
        made.append(decay(x) @ decay(x))
        return simulator(x)

    with pytest.raises(KeyboardInterrupt) as interruption:
        fit(crashing, checkpoint=tmp_path / "run")
    partial = interruption.value.partial_result
    assert (partial.nfev, partial.fun) == (len(made), pytest.approx(min(made)))
    (resumed, calls), (whole, _) = fit(simulator, checkpoint=tmp_path / "run"), fit()
    assert np.array_equal(resumed.x, whole.x)
    assert len(calls) == whole.nfev - len(made) + named


def test_every_way_of_calling_gives_one_run():
    solver = upoqa.Solver(START, xforms=SQUARE, vector=True)
    while not solver.done:
        solver.tell([decay(request.x) for request in solver.ask()])
    batched = upoqa.minimize(
        lambda asked: [decay(r.x) for r in asked], START, xforms=SQUARE, vector=True, batch=True
    )
    with ThreadPoolExecutor(2) as pool:
        pooled = fit(executor=pool)[0]
    for result in (solver.result(), batched, pooled):
        assert np.array_equal(result.x, fit()[0].x)


def test_limits_count_calls():
    result, calls = fit(maxfev=7)
    assert (len(calls), result.success) == (7, False)
    result, calls = fit(lambda x: x - [1.0, 0, 0], np.zeros(3), f_target=1e-9)
    assert (len(calls), result.nfev, result.success) == (2, 2, True)


def test_earlier_calls_and_results_save_calls():
    earlier, calls = fit()
    weights = np.linspace(0.5, 2, 12)
    cold, _ = fit(weights=weights)
    for known in (earlier, [(x, decay(x)) for x in calls]):
        warm, _ = fit(weights=weights, known=known)
        assert warm.x == pytest.approx(cold.x, abs=1e-5)
        assert warm.nfev < cold.nfev


def test_an_objective_without_a_minimum_is_no_success():
    assert not fit(lambda x: [x[0], x[1] ** 2], [0.0, 1.0], xforms=None)[0].success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: decay(x)[: 12 - int(x[0] != 1)]}, "11 values for 12 elements"),
        ({"fun": lambda x: None}, "a number for each element"),
        ({"fun": lambda x: np.nan}, "give coords"),
        ({"maxfev": [5] * 12}, "one number of calls"),
        ({"weights": [1, 2]}, "2 entries for 12 elements"),
        ({"algorithm": "stencil"}, "exclude each other"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_it_finds_very_unequal_scales_by_itself():
    scale = np.array([1e3, 1e-3, 1.0])
    result, _ = fit(lambda x: decay(x / scale), START * scale, radius_init=1e-3, maxfev=300)
    assert result.success
    assert result.x / scale == pytest.approx(oracle(), abs=1e-4)
