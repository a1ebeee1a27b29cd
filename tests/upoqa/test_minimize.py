import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.optimize import rosen

import upoqa

CHAIN = [[0, 1], [1, 2], [2, 3]]
START = np.zeros(4)


def bowl(x):
    return float(np.sum((x - 1) ** 2))


@pytest.fixture(scope="module")
def plain():
    return upoqa.minimize([rosen] * 3, START, CHAIN)


def assert_same_run(result, other):
    np.testing.assert_array_equal(result.x, other.x)
    np.testing.assert_array_equal(result.nfev, other.nfev)


def test_solves_a_chain(plain):
    assert plain.success
    np.testing.assert_allclose(plain.x, 1, atol=1e-4)


@pytest.mark.parametrize("coords", [{("a", 1): [2]}, [[2], None]])
def test_a_dict_of_elements_takes_either_form_of_coords(coords):
    result = upoqa.minimize(
        {("a", 1): lambda x: (x[0] - 3) ** 2, 7: bowl}, np.zeros(3), coords, weights=[3, 1]
    )
    np.testing.assert_allclose(result.x, [1, 1, 2.5], atol=1e-5)
    assert list(result.funs) == list(result.nfev) == [("a", 1), 7]


@pytest.mark.parametrize("coords", [[0, 2], [[0, 2]], {0: [0, 2]}])
def test_one_callable_may_read_some_variables(coords):
    np.testing.assert_allclose(upoqa.minimize(bowl, [0, 5, 0], coords).x, [1, 5, 1], atol=1e-5)


def test_takes_the_defaults_and_internal_options_of_the_authors_package(plain):
    empty = dict.fromkeys(["maxfev", "weights", "xforms", "xform_bounds", "options"], {})  # noqa: RUF024
    assert_same_run(
        upoqa.minimize([rosen] * 3, START, CHAIN, extra_fun=[], return_internals=False, **empty), plain
    )
    with pytest.warns(RuntimeWarning, match="no use for general.something"):
        assert upoqa.minimize(bowl, [0], {}, options={"general.something": False}).success


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (3, {}, "fun must be"),
        ({"a": bowl, "b": 2}, {}, "element 'b' must be callable"),
        ({"a": bowl}, {"coords": {"b": [0]}}, "unknown element 'b'"),
        ([bowl, bowl], {"coords": [[0]]}, "1 entries for 2 elements"),
        ([], {}, "no elements"),
        ({"wide": lambda x: x}, {}, "element 'wide' must give one real scalar"),
        (bowl, {"maxfevs": 3}, "did you mean 'maxfev'"),
        (bowl, {"executor": 4}, "concurrent.futures.Executor"),
        ([bowl], {"batch": True}, "one callable"),
        (bowl, {"batch": True, "executor": ThreadPoolExecutor()}, "exclude each other"),
        (lambda requests: [], {"batch": True}, "0 values for 1 requests"),
        (lambda requests: 1.0, {"batch": True}, "one value for each request"),
    ],
)
def test_bad_input_is_named(fun, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        upoqa.minimize(fun, START, **keywords)


def test_an_element_may_change_its_argument(plain):
    def vandal(x):
        value = rosen(x)
        x[:] = np.nan
        return value

    assert_same_run(upoqa.minimize([vandal] * 3, START, CHAIN), plain)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("parallel", [False, True])
def test_an_exception_carries_the_best_result(error, parallel):
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == 60:
            raise error
        return rosen(x)

    with ThreadPoolExecutor(1) as pool, pytest.raises(error) as caught:
        upoqa.minimize([failing] * 3, START, CHAIN, executor=pool if parallel else None)
    best = caught.value.partial_result
    assert not best.success
    assert best.fun == pytest.approx(rosen(best.x))
    assert best.fun < rosen(START)


def test_an_exception_from_the_callback_carries_it_too():
    with pytest.raises(ZeroDivisionError) as caught:
        upoqa.minimize(bowl, START, callback=lambda x: 1 / 0)
    assert caught.value.partial_result.fun < bowl(START)


def test_a_batch_callable_makes_the_same_run(plain):
    sizes = []

    def batch(requests):
        sizes.append(len(requests))
        return np.array([rosen(request.x) for request in requests])

    assert_same_run(upoqa.minimize(batch, START, CHAIN, batch=True), plain)
    assert sum(sizes) == plain.nfev.sum() > 2 * len(sizes)


def test_processes_make_the_same_run(plain):
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert_same_run(upoqa.minimize([rosen] * 3, START, CHAIN, executor=pool), plain)


def test_dask_makes_the_same_run_and_merges_no_repeats(tmp_path):
    from distributed import Client, LocalCluster

    log = tmp_path / "calls"

    def noisy(x):
        with log.open("a") as file:
            file.write(".")
        return upoqa.Measurement(x[0] ** 2 + np.random.default_rng().normal(), 1.0)

    with (
        LocalCluster(
            n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        result = upoqa.minimize([rosen] * 3, START, CHAIN, maxiter=5, executor=client.get_executor())
        averaged = upoqa.minimize(noisy, [0.0], maxfev=100, f_tolerance=0, executor=client.get_executor())
    assert_same_run(result, upoqa.minimize([rosen] * 3, START, CHAIN, maxiter=5))
    assert len(log.read_text()) == averaged.max_nfev > 90


def test_is_silent_unless_asked(capsys):
    upoqa.minimize(bowl, START)
    assert capsys.readouterr() == ("", "")
    result = upoqa.minimize(bowl, START, disp=True)
    assert capsys.readouterr().out.splitlines()[0] == result.message
    upoqa.minimize(rosen, START, maxiter=4, verbose=True)
    assert "iteration 1: f = " in capsys.readouterr().out


def test_imports_nothing_quantum():
    script = "import sys, upoqa; print(*sorted({name.split('.')[0] for name in sys.modules}))"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "upoqa" in loaded
    assert not [name for name in loaded.split() if name.startswith(("qiskit", "pyscf", "qvqa"))]
