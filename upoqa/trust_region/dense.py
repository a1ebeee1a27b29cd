"""The subproblem with a dense Hessian: minimise g . s + s . H s / 2 over a ball, and within a box."""

import numpy as np
from scipy.linalg import lapack

from upoqa.objective import Objective
from upoqa.request import Floats

_SLACK = 0.01  # by which a step's length may miss the radius
_MOST_SHIFTS = 40


def dense_extra_derivatives(objective: Objective, x: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian of f_0, as new arrays to which the elements' may be added."""
    if objective.extra_fun is None:
        return np.zeros(x.size), np.zeros((x.size, x.size))
    gradient, hessian = objective.extra_derivatives(x)
    return gradient.copy(), (hessian + hessian.T).toarray() / 2


def boxed_step(gradient: Floats, hessian: Floats, radius: float, lower: Floats, upper: Floats) -> Floats:
    """An active-set method for lower <= s <= upper, where s = 0 is allowed. It holds each bound it meets."""
    step = np.zeros(gradient.size)
    held = ((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0))
    while not held.all() and (room := radius**2 - float(step[held] @ step[held])) > 0:
        free = ~held
        slope = (gradient + hessian @ (step * held))[free]
        target = step.copy()
        target[free] = ball_step(slope, hessian[np.ix_(free, free)] if held.any() else hessian, room**0.5)
        inside = np.clip(target, lower, upper)
        if not (crossing := inside != target).any():
            return target
        shares = np.full(step.size, np.inf)
        shares[crossing] = (inside - step)[crossing] / (target - step)[crossing]
        met = shares <= shares.min()
        moved = np.where(met, inside, step + shares.min() * (target - step))
        # Along negative curvature, the way to the target may lead uphill at first.
        if (moved - step) @ (gradient + 0.5 * hessian @ (moved + step)) <= 0:
            step = moved
        held |= met
    return step


def ball_step(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """The global minimiser: s = -(H + shift I)^-1 g, by Newton's method on 1 / |s| (More and Sorensen)."""
    size = max(np.abs(gradient).max() * radius, np.abs(hessian).max() * radius**2)
    if not 0 < size < np.inf:
        return np.zeros(gradient.size)
    gradient, hessian = gradient * (radius / size), hessian * (radius**2 / size)
    step = _convex_step(gradient, hessian)
    return radius * (_spectral_step(gradient, hessian) if step is None else step)


def _convex_step(gradient: Floats, hessian: Floats) -> Floats | None:
    """In the unit ball, by Cholesky factors at a tenth of the eigenvectors' cost. None unless H is convex."""
    shift = 0.0
    for _ in range(_MOST_SHIFTS):
        factor, failed = lapack.dpotrf(hessian + shift * np.eye(gradient.size), lower=1, clean=0)
        if failed:
            return None
        step: Floats = -lapack.dpotrs(factor, gradient, lower=1)[0]
        if not (length := float(np.linalg.norm(step))) < 1e100:
            return None
        if length <= 1 + _SLACK:
            return step / max(length, 1.0)
        solved = lapack.dtrtrs(factor, step / length, lower=1)[0]
        shift += (length - 1) / (solved @ solved)
    return None


def _spectral_step(gradient: Floats, hessian: Floats) -> Floats:
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    shifted = curvatures - min(curvatures[0], 0.0) + 1e-15
    for _ in range(_MOST_SHIFTS):
        step = -slopes / shifted
        if (length := float(np.linalg.norm(step))) <= 1 + _SLACK:
            break
        shifted += (length - 1) * length**2 / (step @ (step / shifted))
    if curvatures[0] < -1e-12 and length < 1 - _SLACK:  # the hard case: no slope along the lowest curvature
        step[0] = np.copysign(np.sqrt(1 - length**2 + step[0] ** 2), step[0])
    return np.asarray(axes @ step / max(length, 1.0))
