"""Kernels: loops that run as plain Python at first, and through Numba once that pays.

Both forms must round alike, or a run would not repeat. So a kernel multiplies instead of raising floats to
a power, and reaches BLAS and LAPACK only through `native`. It uses loops and the helpers here, not array
expressions, which take much longer to compile.
"""

from upoqa.kernel.dispatch import compile_from_now, kernel
from upoqa.kernel.vectors import (
    add,
    add_outer,
    add_outers,
    assign,
    difference,
    distance,
    dot,
    scaled,
    square,
    times,
)

__all__ = [
    "add",
    "add_outer",
    "add_outers",
    "assign",
    "compile_from_now",
    "difference",
    "distance",
    "dot",
    "kernel",
    "scaled",
    "square",
    "times",
]
