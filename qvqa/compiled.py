"""Loops that Numba compiles on first use. Importing it takes longer than a small run does."""

import time
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE = 0.1  # seconds in the interpreter; a fraction of what importing Numba takes
_SMALL = 3000  # array elements in a call that the interpreter can still finish at once


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _compiled(self) -> Any:
        import numba

        return numba.njit(cache=True, nogil=True)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)


def kernel(function: Function) -> Function:
    """Compiles the function at its first call. It runs without the global interpreter lock."""
    return cast(Function, _Kernel(function))


def kernel_when_hot(function: Function) -> Function:
    """Interprets the function until its calls have been long enough to pay for the compiler.

    Both forms must give the same bits, or a run would not repeat: use only scalar arithmetic and `math`.
    """
    compiled, patience = kernel(function), _PATIENCE

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal patience
        if patience > 0 and sum(getattr(argument, "size", 1) for argument in arguments) <= _SMALL:
            start = time.thread_time()
            result = function(*arguments)
            patience -= time.thread_time() - start
            return result
        patience = 0.0
        return compiled(*arguments)

    return cast(Function, call)
