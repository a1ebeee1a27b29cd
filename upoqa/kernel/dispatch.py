"""Chooses between a kernel's Python and compiled forms. Numba is imported only for the latter."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from upoqa.kernel.folders import is_cached

F = TypeVar("F", bound=Callable[..., Any])

# CPU seconds that a process spends in Python kernels before it turns to compiled ones.
WORTH_LOADING, WORTH_COMPILING = 0.2, 3.0


class _Process:
    compiled = False
    seconds = 0.0


class _Thread(threading.local):
    inside_kernel = False


_thread = _Thread()


def compile_from_now() -> None:
    """Use compiled kernels for the rest of this process."""
    _Process.compiled = True


class Kernel:
    """A function that Python or another kernel may call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        if _thread.inside_kernel:
            result = self.function(*arguments)
            return np.float64(result) if type(result) is float else result  # which may be divided by zero
        return self._compiled(*arguments) if _Process.compiled else self._interpreted(arguments)

    def _interpreted(self, arguments: tuple[Any, ...]) -> Any:
        start = time.thread_time()
        try:
            _thread.inside_kernel = True
            with np.errstate(all="ignore"):
                return self(*(np.float64(a) if type(a) is float else a for a in arguments))
        finally:
            _thread.inside_kernel = False
            _Process.seconds += time.thread_time() - start
            if _Process.seconds > WORTH_LOADING and (_Process.seconds > WORTH_COMPILING or is_cached()):
                compile_from_now()

    @functools.cached_property
    def _compiled(self) -> Any:
        from upoqa.kernel.compiler import EntryPoint

        return EntryPoint(self.function)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What Numba makes of this object when it compiles a kernel that calls it."""
        from upoqa.kernel.compiler import callee_type

        return callee_type(self.function)

    @property
    def stats(self) -> Any:
        """Numba's record of where this kernel is cached, and of how often it was found there."""
        return self._compiled.dispatcher.stats


def kernel(function: F) -> F:
    """Mark a function of arrays and numbers as a kernel."""
    return cast(F, Kernel(function))
