"""Warm starts: what is known saves evaluations, and never changes the answer."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import upoqa

ALGORITHMS = pytest.mark.parametrize("algorithm", ["default", "stencil"])


def link(x):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def anchor(x):
    return np.cosh(x[0] - 0.3)


def chain(n):
    """Elements by name, so that a longer chain has the shorter one's keys."""
    elements = {("link", i): link for i in range(n - 1)} | {("anchor", i): anchor for i in range(n)}
    return elements, {(kind, i): [i, i + 1] if kind == "link" else [i] for kind, i in elements}


def solve(x0, weights=None, shift=0.0, **options):
    """The result, which must be SciPy's minimum, and its (request, value) pairs."""
    (elements, coords), log = chain(len(x0)), []

    def batch(requests):
        log.extend((r, elements[r.element](r.x - shift)) for r in requests)
        return [value for _, value in log[-len(requests) :]]

    def total(x):
        return sum((weights or {}).get(key, 1) * f(x[coords[key]] - shift) for key, f in elements.items())

    result = upoqa.minimize(batch, x0, coords, weights=weights, batch=True, **options)
    best = optimize.minimize(total, np.full(len(x0), 0.5), bounds=options.get("bounds"), tol=1e-13)
    assert result.success
    assert result.fun == pytest.approx(total(result.x), abs=1e-12)
    assert result.fun == pytest.approx(best.fun, abs=1e-8)
    return result, log


@ALGORITHMS
@pytest.mark.parametrize(
    "change", [{"x0": np.array([-1.0, 2.0, 0.0])}, {"x0": np.zeros(3), "weights": {("anchor", 0): 2.0}}]
)
def test_an_earlier_run_saves_evaluations(algorithm, change):
    earlier, log = solve(np.zeros(3), algorithm=algorithm)
    cold = len(solve(**change, algorithm=algorithm)[1])
    for known in (pickle.loads(pickle.dumps(earlier)), log):
        assert len(solve(**change, algorithm=algorithm, known=known)[1]) < 0.9 * cold


@ALGORITHMS
def test_variables_may_be_added(algorithm):
    earlier, _ = solve(np.zeros(4), algorithm=algorithm)
    cold, warm = (len(solve(np.zeros(5), algorithm=algorithm, known=known)[1]) for known in (None, earlier))
    assert warm < cold


@ALGORITHMS
def test_what_is_known_of_another_function_does_no_harm(algorithm):
    for known in solve(np.zeros(3), algorithm=algorithm):
        solve(np.zeros(3), shift=0.2, algorithm=algorithm, known=known)


@ALGORITHMS
def test_bounds_and_scales_may_change(algorithm):
    bounds = [(0, 0.5), (0.4, 0.4), (-1, 1)]
    for known in solve(np.zeros(3), algorithm=algorithm):
        _, log = solve(np.zeros(3), algorithm=algorithm, known=known, bounds=bounds, x_scale=[0.1, 1, 3])
        assert max(r.x[0] for r, _ in log if r.element[1] == 0) <= 0.5


def test_the_forms_of_evaluations_agree():
    _, log = solve(np.zeros(2))
    triples = [(request.element, request.x, value) for request, value in log]
    assert np.array_equal(solve(np.ones(2), known=log)[0].x, solve(np.ones(2), known=triples)[0].x)
    pairs = [(request.x, value) for request, value in log if request.element == ("link", 0)]
    listed, keyed = (upoqa.minimize(link, [0.0, 0.0], known=known) for known in (pairs, {0: pairs}))
    assert np.array_equal(listed.x, keyed.x)
    assert listed.max_nfev < upoqa.minimize(link, [0.0, 0.0]).max_nfev


def test_known_points_take_the_place_of_a_stencil():
    def bowl(x):
        return (x[0] - 0.3) ** 2 + 2 * (x[1] + 0.2) ** 2 + x[0] * x[1]

    points = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 2))
    best = np.linalg.solve([[2, 1], [1, 4]], [0.6, -0.8])
    result = upoqa.minimize(bowl, [0.0, 0.0], known=[(x, bowl(x)) for x in points], maxfev=4)
    assert result.x == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"algorithm": "stencil"}, {"x_scale": [4.0, 0.5]}])
def test_a_result_has_each_elements_derivatives(options):
    hessian, slope = np.array([[2.0, 1.0], [1.0, 4.0]]), np.array([1.0, -1.0])
    elements = {"bowl": lambda x: slope @ x + x @ hessian @ x / 2, "pull": lambda x: (x[0] - 2) ** 2}
    result = upoqa.minimize(elements, [0.0, 0.0], {"pull": [1]}, weights={"bowl": 3.0}, **options)
    model = result.models["bowl"]
    assert model.gradient == pytest.approx(slope + hessian @ result.x, abs=1e-3)
    assert model.hessian == pytest.approx(hessian, abs=0.2)
    assert result.models["pull"].coords.tolist() == [1]


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (3.0, "known must be an earlier result"),
        ([(1, [0, 0], 1.0)], "unknown element 1"),
        ([(0, [0, 0, 0], 1.0)], "3 entries for 2 variables"),
        ([(0, [0, np.nan], 1.0)], "finite numbers"),
        ({0: upoqa.Model(np.zeros(2), np.zeros(3), np.eye(2))}, r"gradient \(3,\)"),
    ],
)
def test_bad_input_is_named_before_any_evaluation(known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        upoqa.minimize(lambda x: pytest.fail("evaluated"), [0.0, 0.0], known=known)


def test_a_noisy_run_starts_from_the_earlier_result():
    rng = np.random.default_rng(0)

    def noisy(x):
        return upoqa.Measurement((x[0] - 30) ** 2 + 0.01 * rng.normal(), 0.01)

    earlier = upoqa.minimize(lambda x: (x[0] - 30) ** 2, [0.0])
    assert upoqa.minimize(noisy, [0.0], known=earlier, maxfev=20).x == pytest.approx([30], abs=0.2)
