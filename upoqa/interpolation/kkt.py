"""One element's least-change quadratic interpolation, with Powell's update of the inverse KKT matrix."""

import numpy as np

from upoqa.interpolation.models import CONSTANT, SCALE, Model, gradient_at, value_at
from upoqa.kernel import (
    add,
    add_outer,
    add_outers,
    assign,
    difference,
    distance,
    dot,
    kernel,
    scaled,
    square,
    times,
)
from upoqa.kernel.native import eigh, inv
from upoqa.request import Floats

METRIC_FLOOR = 0.05  # of the largest curvature


@kernel
def rebuild(model: Model, centre: Floats, adaptive: bool) -> bool:
    """Move the base to `centre`, invert the KKT matrix afresh and interpolate again, in O(npt^3).

    Returns False if the points determine no model.
    """
    m, n = model.points.shape
    model.scalars[CONSTANT] = value_at(model, centre)
    assign(model.gradient, 1.0, gradient_at(model, centre))
    assign(model.base, 1.0, centre)
    scale = 0.0
    for j in range(m):
        scale += distance(model.points[j], centre) / m
    model.scalars[SCALE] = scale
    _choose_metric(model, adaptive and m < (n + 1) * (n + 2) // 2)
    for j in range(m):
        assign(model.mapped[j], 1.0, times(model.metric, _offset(model, model.points[j])))
    for j in range(m):
        _set_column(model.system, 1 + n + j, _column(model, model.points[j]))
    if not _invert(model.system, model.inverse):
        return False
    residuals = np.zeros(1 + n + m)
    for j in range(m):
        residuals[1 + n + j] = model.values[j] - value_at(model, model.points[j])
    coefficients = _solve(model, residuals)[0]
    if not np.isfinite(dot(coefficients, coefficients)):
        return False
    _add_function(model, coefficients)
    return True


@kernel
def _choose_metric(model: Model, adaptive: bool) -> None:
    """The identity, or |H| with a floor: the Hessian then changes most where it is large already."""
    n = model.base.size
    for j in range(n):
        for k in range(n):
            model.metric[j, k] = 1.0 if j == k else 0.0
    flat = model.hessian.reshape(n * n)
    if not (adaptive and 0 < dot(flat, flat) < np.inf):
        return
    curvatures, axes = eigh(model.hessian)
    largest = max(-curvatures[0], curvatures[-1])
    rows = np.empty((n, n))
    for j in range(n):
        curvatures[j] = abs(curvatures[j]) / largest
        model.metric[j, j] = METRIC_FLOOR
        for k in range(n):
            rows[j, k] = axes[k, j]
    add_outers(model.metric, curvatures, rows)


@kernel
def _invert(matrix: Floats, inverse: Floats) -> bool:
    try:
        result = inv(matrix)
    except Exception:
        return False
    for j in range(len(matrix)):
        for k in range(len(matrix)):
            inverse[j, k] = 0.5 * (result[j, k] + result[k, j])
    return True


@kernel
def lagrange_values(model: Model, point: Floats, checked: bool) -> tuple[Floats, float, float]:
    """Powell's H w and beta for a new point, and an estimate of the rounding error in H w.

    Entry 1 + n + j of H w is the value of the j-th Lagrange function.
    """
    column = _column(model, point)
    solution, error = _solve(model, column) if checked else (times(model.inverse, column), 0.0)
    y = _offset(model, point)
    return solution, 0.5 * square(dot(y, times(model.metric, y))) - dot(column, solution), error


@kernel
def denominator(model: Model, j: int, solution: Floats, beta: float) -> float:
    """Powell's sigma: the factor by which replacing point j multiplies the KKT determinant."""
    t = 1 + model.base.size + j
    return float(model.inverse[t, t] * beta + square(solution[t]))


@kernel
def replace(model: Model, j: int, point: Floats, value: float, solution: Floats, beta: float) -> None:
    """Put a new point in the place of point j, in O(npt^2) for the inverse."""
    t = 1 + model.base.size + j
    alpha, tau, sigma = model.inverse[t, t], solution[t], denominator(model, j, solution, beta)
    old, rest = scaled(1.0, model.inverse[t]), scaled(-1.0, solution)
    rest[t] += 1.0
    inverse = model.inverse
    for k in range(old.size):
        of_rest, of_old = (alpha * rest[k] + tau * old[k]) / sigma, (tau * rest[k] - beta * old[k]) / sigma
        for column in range(old.size):
            inverse[k, column] += of_rest * rest[column] + of_old * old[column]
    _interpolate(model, j, point, value)


@kernel
def append(model: Model, point: Floats, value: float, solution: Floats, beta: float) -> None:
    """Border the inverse with a new point. `model` is the view that has room for it already."""
    size = solution.size
    _widen(model.system)
    _widen(model.inverse)
    border = np.empty(size + 1)
    assign(border[:size], 1.0, solution)
    border[size] = -1.0
    add_outer(model.inverse, 1.0 / beta, border, border)
    _interpolate(model, len(model.points) - 1, point, value)


@kernel
def _widen(matrix: Floats) -> None:
    """Spread a matrix that was stored with one row and column fewer, and pad it with zeros."""
    size = len(matrix) - 1
    flat = matrix.reshape(matrix.size)
    for j in range(size, -1, -1):
        for k in range(size, -1, -1):
            matrix[j, k] = flat[j * size + k] if j < size and k < size else 0.0


@kernel
def _interpolate(model: Model, j: int, point: Floats, value: float) -> None:
    """Store point j, and add the multiple of its Lagrange function that makes the model exact there."""
    t = 1 + point.size + j
    predicted = value_at(model, point)
    assign(model.points[j], 1.0, point)
    assign(model.mapped[j], 1.0, times(model.metric, _offset(model, point)))
    _set_column(model.system, t, _column(model, point))
    model.values[j] = value
    _add_function(model, scaled(value - predicted, model.inverse[t]))


@kernel
def _add_function(model: Model, coefficients: Floats) -> None:
    """Add the quadratic that a solution of the KKT system describes."""
    n, scale = model.base.size, model.scalars[SCALE]
    model.scalars[CONSTANT] += coefficients[0]
    add(model.gradient, 1.0 / scale, coefficients[1 : 1 + n])
    add_outers(model.hessian, scaled(1.0 / square(scale), coefficients[1 + n :]), model.mapped)


@kernel
def _solve(model: Model, right: Floats) -> tuple[Floats, float]:
    """Solve the KKT system with one step of refinement, whose relative size shows the inverse's error."""
    solution = times(model.inverse, right)
    correction = times(model.inverse, difference(right, times(model.system, solution)))
    add(solution, 1.0, correction)
    first = 1 + model.base.size
    error = dot(correction[first:], correction[first:]) / dot(solution[first:], solution[first:])
    return solution, np.sqrt(error)


@kernel
def _offset(model: Model, point: Floats) -> Floats:
    y = difference(point, model.base)
    assign(y, 1.0 / model.scalars[SCALE], y)
    return y


@kernel
def _column(model: Model, point: Floats) -> Floats:
    """Powell's w: the column that a point has in the KKT matrix."""
    m, n = model.points.shape
    y = _offset(model, point)
    products = times(model.mapped, y)
    column = np.empty(1 + n + m)
    column[0] = 1.0
    assign(column[1 : 1 + n], 1.0, y)
    for j in range(m):
        column[1 + n + j] = 0.5 * square(products[j])
    return column


@kernel
def _set_column(system: Floats, t: int, column: Floats) -> None:
    for k in range(column.size):
        system[t, k] = system[k, t] = column[k]
