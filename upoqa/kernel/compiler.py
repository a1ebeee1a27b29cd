"""Compiles kernels with Numba, and keeps them on disk under a digest of their code."""

import functools
import inspect
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.extending import intrinsic, overload

from upoqa.kernel import native
from upoqa.kernel.folders import PREFIX, cache_folders

# No fastmath: with it a compiled kernel would round unlike its Python form, and even unlike its cached copy.
_FLAGS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class EntryPoint:
    """The compiled form of a kernel that Python calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.dispatcher = numba.njit(**_FLAGS)(_versioned(function))
        self.dispatcher._cache = _Cache(function.__qualname__)
        self._ready = False

    def __call__(self, *arguments: Any) -> Any:
        if not self._ready and not numba.config.DISABLE_JIT:
            with _keeping_interrupts():
                self.dispatcher.compile(tuple(map(numba.typeof, arguments)))
            self._ready = True
        try:
            return self.dispatcher(*arguments)
        except SystemError as error:
            # A signal's handler may raise while Numba converts the result, and Python then wraps that.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Python drops an exception that arises in LLVM's callbacks. Raise it afterwards if it is Ctrl-C."""
    usual, dropped = sys.unraisablehook, list[KeyboardInterrupt]()
    sys.unraisablehook = lambda lost: (
        dropped.append(lost.exc_value) if isinstance(lost.exc_value, KeyboardInterrupt) else usual(lost)
    )
    try:
        yield
    finally:
        sys.unraisablehook = usual
        if dropped:
            raise dropped[0]


def callee_type(function: Callable[..., Any]) -> Any:
    """For calls from other kernels. They need no conversion from Python, which is slow to compile."""
    _callees.append(numba.njit(no_cpython_wrapper=True, **_FLAGS)(_versioned(function)))
    return numba.typeof(_callees[-1])


_callees: list[Any] = []  # a type holds its dispatcher only weakly


def _versioned(function: Callable[..., Any]) -> Callable[..., Any]:
    """Machine code is named after its function, so two versions of that must differ in name."""
    function.__qualname__ = f"{function.__name__}_{_digest(function):08x}"
    return function


@functools.cache
def _digest(function: Callable[..., Any]) -> int:
    """Covers the kernels, constants and tuples that the function uses, unlike Numba's own test."""
    code = function.__code__
    parts: list[Any] = [code.co_code, code.co_consts, code.co_names, _FLAGS]
    for name in code.co_names:
        value = function.__globals__.get(name)
        if hasattr(value, "__wrapped__") and hasattr(value, "function"):
            parts.append(_digest(value.function))  # type: ignore[union-attr]
        elif inspect.isfunction(value):
            parts.append(Path(__file__).read_bytes())  # which has its replacement
        elif isinstance(value, int | float | np.ndarray):
            parts.append(np.asarray(value).tolist())
    for kind in function.__annotations__.values():
        parts.append((getattr(kind, "__module__", None), getattr(kind, "_fields", None)))
    return zlib.crc32(repr(parts).encode())


class _Cache(NullCache):  # type: ignore[misc]
    """Unlike Numba's own, it reads folders that it cannot write, and ignores the dates of files."""

    def __init__(self, name: str) -> None:
        self._name = f"{PREFIX}{name}.{sys.implementation.cache_tag}"
        self._folders = cache_folders()

    @property
    def cache_path(self) -> str:
        return str(self._folders[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in self._folders:
            with suppress(OSError):
                if stored := self._file(folder).load((signature, context.codegen().magic_tuple())):
                    return CompileResult._rebuild(context, *stored)
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for folder in self._folders:
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                self._file(folder).save((signature, result.codegen.magic_tuple()), result._reduce())
                return
        warnings.warn(
            "upoqa cannot store its compiled kernels, so every process compiles them again; "
            "set NUMBA_CACHE_DIR to a folder that it may write to",
            RuntimeWarning,
            stacklevel=1,
        )

    def _file(self, folder: Path) -> Any:
        return IndexDataCacheFile(str(folder), self._name, source_stamp=None)


@functools.cache
def _announce() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("upoqa: compiling its kernels; later runs load them from a cache.", file=sys.stderr)


def _typed_address(_typing: Any, store: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.gep(array.data, [arguments[1]])

    return numba.types.CPointer(store.dtype)(store, numba.int64), emit


# Numba counts the references of a slice with an atomic operation, which for a small element costs more than
# its arithmetic. A window is not counted.
_address = intrinsic(_typed_address)
overload(native.window)(
    lambda store, start, shape: lambda store, start, shape: numba.carray(_address(store, start), shape)
)
overload(native.matrix_vector)(lambda matrix, vector: lambda matrix, vector: np.dot(matrix, vector))
overload(native.transposed_product)(lambda left, right: lambda left, right: np.dot(left.T, right))
overload(native.eigh)(lambda matrix: lambda matrix: np.linalg.eigh(matrix))
overload(native.inv)(lambda matrix: lambda matrix: np.linalg.inv(matrix))
