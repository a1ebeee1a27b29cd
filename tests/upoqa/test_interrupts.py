"""Nothing that was evaluated is lost, and results carry what their users read."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen

import upoqa


class Interrupted:
    def __init__(self, calls):
        self.calls, self.seen = calls, []

    def __call__(self, x):
        if len(self.seen) >= self.calls:
            raise KeyboardInterrupt
        self.seen.append(np.cosh(x - 3).sum())
        return self.seen[-1]


@pytest.mark.parametrize("calls", [1, 2, 8, 13, 14, 25])
@pytest.mark.parametrize("way", ["serial", "executor", "generator", "checkpoint"])
def test_an_interrupt_within_a_batch_keeps_its_values(calls, way, tmp_path):
    element = Interrupted(calls)
    with ThreadPoolExecutor(1) as pool:
        keywords = {
            "serial": {},
            "executor": {"executor": pool},
            "generator": {"fun": lambda requests: (element(r.x) for r in requests), "batch": True},
            "checkpoint": {"checkpoint": tmp_path / "run.jsonl"},
        }[way]
        with pytest.raises(KeyboardInterrupt) as caught:
            upoqa.minimize(**{"fun": element, "x0": np.zeros(6), "bounds": (-1, 9)} | keywords)
    result = caught.value.partial_result
    assert (result.fun, result.max_nfev) == (min(element.seen), calls)
    assert result.fun == np.cosh(result.x - 3).sum()


def test_an_interrupt_keeps_only_moves_whose_readers_were_all_evaluated():
    element = Interrupted(9)  # the start, all of the first stencil, and three points of the second
    with pytest.raises(KeyboardInterrupt) as caught:
        upoqa.minimize([element] * 2, np.zeros(3), [[0, 1], [1, 2]])
    result = caught.value.partial_result
    assert result.nfev.tolist() == [5, 4]
    assert result.fun == pytest.approx(np.cosh(result.x - 3) @ [1, 2, 1])
    assert result.fun < 4 * np.cosh(3)


def test_interrupted_samples_are_counted_but_a_lucky_one_is_not_taken():
    element = Interrupted(3)
    with pytest.raises(KeyboardInterrupt) as caught:
        upoqa.minimize(lambda x: upoqa.Measurement(element(x), 0.1), np.zeros(3))
    assert (caught.value.partial_result.max_nfev, caught.value.partial_result.x.any()) == (3, False)


@pytest.mark.parametrize("axis", [0, 7])
def test_a_serial_run_stops_at_the_value_that_meets_the_target(axis):
    result = upoqa.minimize(lambda x: np.sum((x - np.eye(20)[axis]) ** 2), np.zeros(20), f_target=1e-9)
    assert (result.status, result.fun, result.max_nfev) == (1, 0, axis + 2)


def test_no_evaluation_follows_one_that_meets_the_target():
    for target in np.geomspace(1e-8, 3, 12):
        seen = []
        upoqa.minimize(lambda x, seen=seen: seen.append(rosen(x)) or seen[-1], [-1.2, 1], f_target=target)
        assert seen[-1] <= target < min(seen[:-1])


def test_the_result_has_a_manager_and_can_still_be_pickled():
    square = [lambda y: y * y, lambda y: 2 * y, lambda y: 2.0]

    def callback(intermediate_result):
        manager = intermediate_result.manager
        if intermediate_result.nit == 2:
            manager.update_weights({"b": 2 * manager.weights["b"]})

    result = upoqa.minimize(
        {"a": rosen, "b": sum}, [0, 0], weights={"b": 3}, xforms={"b": square}, callback=callback
    )
    assert result.manager.weights == {"a": 1, "b": 6}
    assert result.manager.xforms == {"a": None, "b": square}
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert other.manager.weights == {"a": 1, "b": 6}
    assert upoqa.minimize([rosen], [0, 0], maxfev=3).manager.weights == [1]


@pytest.mark.parametrize("args", [3.0, np.full(2, 3.0), (3.0,), [3.0]])
def test_args_are_taken_as_scipy_takes_them(args):
    np.testing.assert_allclose(upoqa.minimize(lambda x, a: np.sum((x - a) ** 2), [0, 0], args=args).x, 3)


def test_limits_need_not_be_whole_and_a_hessian_is_ignored():
    assert optimize.minimize(rosen, [0, 0], method=upoqa.minimize, options={"maxiter": 5.7}).nit == 5
    assert upoqa.minimize(rosen, [0, 0], maxfev=9.5).max_nfev <= 9
    with pytest.warns(RuntimeWarning, match="no use for hess"):
        upoqa.minimize(rosen, [0, 0], hess=np.eye(2), maxfev=9)
