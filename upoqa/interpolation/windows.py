"""Views into a flat array that kernels can make for next to nothing.

Numba counts the references of every slice with an atomic operation, which for a small element costs more
than its arithmetic. A window is not counted, so it must not outlive the array that it looks into.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic, overload

from upoqa.request import Floats


def window(store: Floats, start: int, shape: tuple[int, ...]) -> Floats:
    return store[start : start + math.prod(shape)].reshape(shape)


def _typed_address(_typing: Any, store: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.gep(array.data, [arguments[1]])

    return numba.types.CPointer(store.dtype)(store, numba.int64), emit


def _compiled_window(store: Any, start: Any, shape: Any) -> Any:
    def uncounted(store: Any, start: Any, shape: Any) -> Any:
        return numba.carray(_address(store, start), shape)

    return uncounted


_address = intrinsic(_typed_address)
overload(window)(_compiled_window)
