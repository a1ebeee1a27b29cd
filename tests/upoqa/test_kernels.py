"""The two forms of a kernel, and the cache of the compiled one."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import rosen

import upoqa
from upoqa.kernel import compiler, dispatch, dot, square


def force(monkeypatch, compiled):
    monkeypatch.setattr(dispatch._Process, "compiled", compiled)
    monkeypatch.setattr(dispatch, "WORTH_LOADING", np.inf)


@pytest.mark.parametrize(
    "problem",
    [
        {"fun": lambda x: np.cosh(x[0] - 3), "x0": [0]},
        {"fun": [rosen] * 2, "x0": np.zeros(3), "coords": [[0, 1], [1, 2]], "bounds": (-1, 0.8)},
        {"fun": rosen, "x0": np.zeros(9), "maxfev": 45},
    ],
)
def test_both_forms_make_the_same_run(problem, monkeypatch):
    results = []
    for compiled in (False, True):
        force(monkeypatch, compiled)
        results.append(upoqa.minimize(**problem))
    np.testing.assert_array_equal(results[0].x, results[1].x)
    np.testing.assert_array_equal(results[0].hess, results[1].hess)


def test_a_short_run_does_not_import_numba():
    script = (
        "import sys, upoqa; upoqa.minimize(lambda x: (x[0] - 2) ** 2, [0]); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_a_process_turns_to_compiled_kernels_once_it_has_worked_enough(monkeypatch):
    monkeypatch.setattr(dispatch._Process, "compiled", False)
    monkeypatch.setattr(dispatch._Process, "seconds", 0.0)
    square(2.0)
    assert not dispatch._Process.compiled
    dispatch._Process.seconds = dispatch.WORTH_COMPILING + 1
    square(2.0)
    assert dispatch._Process.compiled


def compile_in(folders, monkeypatch):
    """How often a new process would find a kernel in these folders, and how often it would compile it."""
    monkeypatch.setattr(compiler, "cache_folders", lambda: folders)
    entry = compiler.EntryPoint(square.function)
    assert entry(3.0) == 9
    return len(entry.dispatcher.stats.cache_hits), len(entry.dispatcher.stats.cache_misses)


def test_a_cache_is_read_wherever_it_is_and_its_absence_is_explained(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    unwritable, filled = tmp_path / "file" / "cache", tmp_path / "filled"
    with pytest.warns(RuntimeWarning, match="set NUMBA_CACHE_DIR"):
        assert compile_in([unwritable], monkeypatch) == (0, 1)
    assert compile_in([unwritable, filled], monkeypatch) == (0, 1)
    monkeypatch.setattr(compiler._Cache, "save_overload", pytest.fail)
    assert compile_in([tmp_path / "empty", filled], monkeypatch) == (1, 0)


@pytest.mark.parametrize("terminal", [False, True])
def test_compiling_is_announced_once_and_only_on_a_terminal(terminal, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiler._announce.cache_clear()
    for name in "ab":
        compile_in([tmp_path / name], monkeypatch)
    assert capsys.readouterr().err.count("compiling") == terminal


def test_a_change_in_a_callee_or_a_constant_changes_the_cache_key(monkeypatch):
    from upoqa.interpolation import kkt, updates

    def key():
        compiler._digest.cache_clear()
        return compiler._digest(updates.learn.function)

    before = key()
    with monkeypatch.context() as patch:
        patch.setattr(kkt, "METRIC_FLOOR", 0.5)
        assert key() != before
    assert key() == before


def test_an_interrupt_that_numba_wraps_or_python_drops_is_raised_as_itself():
    def wrapping(*_):
        raise SystemError from KeyboardInterrupt()

    entry = compiler.EntryPoint(dot.function)
    entry.dispatcher, entry._ready = wrapping, True
    with pytest.raises(KeyboardInterrupt):
        entry()

    class Dropping:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), compiler._keeping_interrupts():
        Dropping()
