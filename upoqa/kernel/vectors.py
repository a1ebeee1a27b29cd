"""The vector operations that kernels share."""

import numpy as np

from upoqa.kernel.dispatch import kernel
from upoqa.kernel.native import matrix_vector, transposed_product
from upoqa.request import Floats

_WORTH_BLAS = 200  # entries of a matrix


@kernel
def square(a: float) -> float:
    """a^2, rounded alike in Python and in machine code."""
    return a * a


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Four partial sums, so that the additions need not wait for each other."""
    first = second = third = fourth = 0.0
    for block in range(a.size // 4):
        j = 4 * block
        first += a[j] * b[j]
        second += a[j + 1] * b[j + 1]
        third += a[j + 2] * b[j + 2]
        fourth += a[j + 3] * b[j + 3]
    for j in range(a.size - a.size % 4, a.size):
        first += a[j] * b[j]
    return (first + second) + (third + fourth)


@kernel
def add(target: Floats, factor: float, source: Floats) -> None:
    """target += factor * source."""
    for j in range(target.size):
        target[j] += factor * source[j]


@kernel
def assign(target: Floats, factor: float, source: Floats) -> None:
    """target = factor * source."""
    for j in range(target.size):
        target[j] = factor * source[j]


@kernel
def scaled(factor: float, source: Floats) -> Floats:
    """factor * source."""
    result = np.empty(source.size)
    assign(result, factor, source)
    return result


@kernel
def difference(a: Floats, b: Floats) -> Floats:
    """a - b."""
    result = np.empty(a.size)
    for j in range(a.size):
        result[j] = a[j] - b[j]
    return result


@kernel
def distance(a: Floats, b: Floats) -> float:
    """|a - b|."""
    total = 0.0
    for j in range(a.size):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return float(np.sqrt(total))


@kernel
def times(matrix: Floats, vector: Floats) -> Floats:
    """matrix @ vector, through BLAS only where that is worth the call."""
    if matrix.size > _WORTH_BLAS:
        return matrix_vector(matrix, vector)
    result = np.empty(matrix.shape[0])
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        result[i] = total
    return result


@kernel
def add_outer(matrix: Floats, factor: float, left: Floats, right: Floats) -> None:
    """matrix += factor * outer(left, right)."""
    for i in range(matrix.shape[0]):
        weight = factor * left[i]
        for j in range(matrix.shape[1]):
            matrix[i, j] += weight * right[j]


@kernel
def add_outers(matrix: Floats, factors: Floats, rows: Floats) -> None:
    """matrix += sum_k factors[k] * outer(rows[k], rows[k]), through BLAS."""
    weighted = np.empty(rows.shape)
    for k in range(factors.size):
        for j in range(rows.shape[1]):
            weighted[k, j] = factors[k] * rows[k, j]
    add(matrix.reshape(matrix.size), 1.0, transposed_product(rows, weighted).reshape(matrix.size))
