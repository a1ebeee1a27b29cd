"""Davidson's method, arranged so that it does not settle on a higher root.

PySCF's own takes steps towards the nearest root, and forgets all but its current vectors at a restart. Here
the preconditioner is positive, so every step descends, and a few guard roots converge above the wanted ones.
"""

from collections.abc import Callable

import numpy as np

from qvqa.arrays import Floats

GUARD_ROOTS = 2

_RESIDUAL = 5e-5  # an eigenvalue's error is about its square, over the gap to the roots that are not followed
_HIDDEN = 5e-3  # the amplitude of a wanted state that a root above the wanted ones may still hide
_LEAST_GAP = 0.1  # hartree, in the preconditioner
_BASIS_PER_ROOT = 6
_MAX_ITERATIONS = 300


def lowest_eigenvalues(
    product: Callable[[Floats], Floats],
    diagonal: Floats,
    start: Floats,
    project: Callable[[Floats], Floats],
    count: int,
    cut: float,
) -> Floats | None:
    """The lowest `count` within the range of `project`, or None if they do not converge.

    It follows as many roots as `start` has rows. Those above `cut` converge only far enough to show that.
    """
    followed = len(start)
    basis, images = np.empty((2, _BASIS_PER_ROOT * followed, len(diagonal)))
    size, steps, previous = 0, start, np.empty((0, 0))
    for _ in range(_MAX_ITERATIONS):
        for step in _orthonormalised(steps, basis[:size], project):
            basis[size], images[size] = step, product(step)
            size += 1
        values, mixing = np.linalg.eigh(basis[:size] @ images[:size].T)
        values, roots = values[:followed], mixing.T[:followed]
        residuals = roots @ images[:size] - values[:, None] * (roots @ basis[:size])
        allowed = np.maximum(_RESIDUAL, _HIDDEN * (values - min(cut, values[:count][-1])))
        unfinished = np.linalg.norm(residuals, axis=1) > allowed
        if not unfinished.any():
            return np.asarray(values[:count])
        steps = residuals[unfinished] / (np.maximum(diagonal - values[unfinished, None], 0.0) + _LEAST_GAP)
        if size + len(steps) > len(basis):
            # With the roots of the iteration before, a restart keeps the direction of the search.
            earlier = np.pad(previous, ((0, 0), (0, size - previous.shape[1])))
            kept = np.linalg.qr(np.vstack([mixing.T[: 2 * followed], earlier]).T)[0].T
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:size], kept @ images[:size]
            size, roots = len(kept), roots @ kept.T
        previous = roots
    return None


def _orthonormalised(vectors: Floats, basis: Floats, project: Callable[[Floats], Floats]) -> Floats:
    """What is new in these rows. The second pass removes the rounding errors that the first one magnified."""
    for _ in range(2):
        vectors = project(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
        vectors = vectors - (vectors @ basis.T) @ basis
        weights, mixing = np.linalg.eigh(vectors @ vectors.T)
        vectors = (mixing[:, weights > 1e-12] / np.sqrt(weights[weights > 1e-12])).T @ vectors
    return vectors
