import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

import upoqa

CHAIN = [[0, 1], [1, 2]]
START = np.zeros(3)


class Counted:
    """Rosenbrock's function, which is NaN at one point of the first batches."""

    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return np.nan if x[0] == -1 else rosen(x)


def run(path, **keywords):
    element = Counted()
    problem = {"fun": [element] * 2, "x0": START, "coords": CHAIN, "maxiter": 25} | keywords
    return upoqa.minimize(**problem, checkpoint=path), element.calls


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def test_a_file_cut_anywhere_resumes_and_pays_only_for_the_rest(path):
    whole, calls = run(path)
    content = path.read_bytes()
    for size in [0, 5, content.index(b"\n"), 300, 1001, len(content) - 1, len(content)]:
        path.write_bytes(content[:size])
        resumed, paid = run(path)
        assert paid == calls - max(content[:size].count(b"\n") - 1, 0)
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert path.read_bytes() == content


def test_a_killed_process_loses_only_the_call_under_way(path):
    whole, calls = run(None)
    script = f"""
import itertools, os, signal, numpy, upoqa
from scipy.optimize import rosen
count = itertools.count()
def element(x):
    if next(count) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return numpy.nan if x[0] == -1 else rosen(x)
upoqa.minimize([element] * 2, [0, 0, 0], {CHAIN}, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    resumed, paid = run(path)
    assert paid == calls - 6
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_a_longer_run_builds_on_a_shorter_one(path):
    _, first = run(path, maxiter=10)
    assert first + run(path)[1] == run(None)[1]


def test_calls_under_way_when_another_fails_are_kept(path):
    started, failed = threading.Event(), threading.Event()

    def failing(x):
        started.wait()
        failed.set()
        raise OSError

    def slow(x):
        started.set()
        failed.wait()
        threading.Event().wait(0.05)
        return rosen(x)

    with ThreadPoolExecutor(2) as pool, pytest.raises(OSError):  # noqa: PT011
        run(path, fun=[failing, slow], executor=pool)
    assert run(path)[1] == run(None)[1] - 1


@pytest.mark.parametrize("batch", [False, True])
def test_noisy_repeats_are_replayed_one_by_one(path, batch):
    rng = np.random.default_rng(0)

    def noisy(x, samples=1):
        return upoqa.Measurement(rosen(x) + rng.normal() / samples**0.5, 1 / samples**0.5)

    def all_at_once(requests):
        return [noisy(request.x, request.samples) for request in requests]

    first, _ = run(path, fun=all_at_once if batch else [noisy] * 2, maxfev=300, batch=batch)
    again, paid = run(path, maxfev=300, **({"fun": lambda _: 1 / 0, "batch": True} if batch else {}))
    assert (again.fun, again.fun_std, paid) == (first.fun, first.fun_std, 0)


@pytest.mark.parametrize("change", [{"x0": [0, 0, 1]}, {"coords": [[0, 1], [0, 2]]}, {"weights": [1, 2]}])
def test_another_problem_is_refused(path, change):
    run(path, maxiter=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: ["my notes"], "not a upoqa checkpoint"),
        (lambda lines: ["[1, 2]", ""], "not a upoqa checkpoint"),
        (lambda lines: [json.dumps(json.loads(lines[0]) | {"format_version": 2}), ""], "format version 2"),
        (lambda lines: [*lines[:2], "[3", *lines[2:]], "line 3"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_kept(path, spoil, message):
    run(path, maxiter=1)
    text = "\n".join(spoil(path.read_text().split("\n")))
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        run(path)
    assert path.read_text() == text
