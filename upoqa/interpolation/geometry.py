"""Geometry steps: replace an element's farthest point by one where its Lagrange function is large."""

import numpy as np

from upoqa.interpolation.models import SCALE, Model, Models, own, view
from upoqa.kernel import add, assign, difference, distance, dot, kernel, scaled, times
from upoqa.request import Floats, Ints
from upoqa.trust_region.sphere import best_turn, tangent

TURNS = 5


@kernel
def farthest_points(models: Models, x: Floats) -> tuple[Ints, Floats]:
    """Each element's farthest point from `x`, and its distance."""
    q = models.held.size
    which, distances = np.zeros(q, dtype=np.int64), np.zeros(q)
    for i in range(q):
        points, centre = view(models, i).points, own(models, i, x)
        for j in range(len(points)):
            away = distance(points[j], centre)
            if away > distances[i]:
                which[i], distances[i] = j, away
    return which, distances


@kernel
def geometry_points(
    models: Models, elements: Ints, leaving: Ints, x: Floats, lengths: Floats, box: Floats, out: Floats
) -> None:
    """Write to `out`, one after another, each element's new point, `lengths[k]` away from `x`.

    It is nearer where the bounds require that. `box` has the lower and the upper ones as its rows.
    """
    end = 0
    for k in range(elements.size):
        model, centre = view(models, elements[k]), own(models, elements[k], x)
        scale = model.scalars[SCALE]
        low = scaled(1.0 / scale, difference(own(models, elements[k], box[0]), centre))
        high = scaled(1.0 / scale, difference(own(models, elements[k], box[1]), centre))
        add(centre, scale, _largest_lagrange_step(model, leaving[k], centre, lengths[k] / scale, low, high))
        assign(out[end : end + centre.size], 1.0, centre)
        end += centre.size


@kernel
def _largest_lagrange_step(
    model: Model, j: int, centre: Floats, length: float, low: Floats, high: Floats
) -> Floats:
    """Roughly maximise |l_j(centre + d)| on the sphere |d| = length, as NEWUOA does, in scaled units."""
    n, scale = centre.size, model.scalars[SCALE]
    coefficients = model.inverse[1 + n + j]
    weights = coefficients[1 + n :]
    gradient = _curve(model, weights, scaled(1.0 / scale, difference(centre, model.base)))
    add(gradient, 1.0, coefficients[1 : 1 + n])
    best, best_size = np.zeros(n), -1.0
    for first in (difference(model.points[j], centre), gradient):
        norm = np.sqrt(dot(first, first))
        if not norm > 0:
            continue
        step = scaled(length / norm, first)
        curved = _curve(model, weights, step)
        sign = 1.0 if dot(step, curved) < 0 else -1.0  # minimise sign * l_j
        if sign * dot(gradient, step) > 0:
            assign(step, -1.0, step)
            assign(curved, -1.0, curved)
        for _ in range(TURNS):
            side = tangent(step, gradient, curved)
            if side.size == 0:
                break
            best_turn(sign, gradient, step, curved, side, _curve(model, weights, side))
        size = abs(dot(gradient, step) + 0.5 * dot(step, curved))
        if size > best_size:
            best, best_size = step, size
    if distance(best, _clipped(1.0, best, low, high)) == 0:
        return best
    best_size = -1.0
    # The way to the leaving point is always open, and l_j is not zero along it.
    for direction in (best, gradient, difference(model.points[j], centre)):
        for sign in (1.0, -1.0):
            step = _clipped(sign * length / np.sqrt(dot(direction, direction)), direction, low, high)
            step = _clipped(length / np.sqrt(dot(step, step)), step, low, high)
            size = abs(dot(gradient, step) + 0.5 * dot(step, _curve(model, weights, step)))
            if size > best_size:
                best, best_size = step, size
    return best


@kernel
def _clipped(factor: float, step: Floats, low: Floats, high: Floats) -> Floats:
    result = scaled(factor, step)
    for k in range(step.size):
        result[k] = min(max(result[k], low[k]), high[k])
    return result


@kernel
def _curve(model: Model, weights: Floats, d: Floats) -> Floats:
    """The product of a Lagrange function's Hessian with `d`."""
    products, result = times(model.mapped, d), np.zeros(d.size)
    for k in range(weights.size):
        add(result, weights[k] * products[k], model.mapped[k])
    return result
