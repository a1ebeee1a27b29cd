"""Functions that `compiler` replaces. In Python they make the very BLAS and LAPACK calls that Numba makes."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from upoqa.request import Floats


def window(store: Floats, start: int, shape: tuple[int, ...]) -> Floats:
    """A view into a flat array. It must not outlive the array."""
    return store[start : start + math.prod(shape)].reshape(shape)


def matrix_vector(matrix: Floats, vector: Floats) -> Floats:
    """matrix @ vector."""
    return np.asarray(blas.dgemv(1.0, matrix.T, vector, trans=1))


def transposed_product(left: Floats, right: Floats) -> Floats:
    """left.T @ right, for two matrices of one shape."""
    if left.shape[1] == 1:
        return np.full((1, 1), blas.ddot(left.ravel(), right.ravel()))
    return np.asarray(blas.dgemm(1.0, right.T, left.T, trans_b=1).T)


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a finite symmetric matrix in rising order, and its eigenvectors as columns."""
    work, integer_work, _ = lapack.dsyevd_lwork(len(matrix), lower=1)
    values, vectors, _ = lapack.dsyevd(matrix, lower=1, lwork=int(work), liwork=integer_work)
    return values, vectors


def inv(matrix: Floats) -> Floats:
    """The inverse. Raises LinAlgError for a matrix that is singular or not finite."""
    factors, pivots, singular = lapack.dgetrf(matrix)
    if singular or not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    return np.asarray(lapack.dgetri(factors, pivots, lwork=int(lapack.dgetri_lwork(len(matrix))[0]))[0])
