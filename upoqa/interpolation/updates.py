"""Selective updates: whether a new point enters an element's set, and which point leaves."""

import numpy as np

from upoqa.interpolation.kkt import append, denominator, lagrange_values, rebuild, replace
from upoqa.interpolation.models import SCALE, Model, Models, own, view
from upoqa.kernel import assign, distance, kernel, square
from upoqa.request import Floats, Ints, Mask

ANY_POINT = -1
LEAST_DENOMINATOR = 1e-5  # the paper's xi
LEAST_NOVELTY = 1e-4  # Powell's beta, for a point to tell enough new about the curvature to join a set
LARGEST_ERROR = 1e-5  # of the Lagrange values, before the inverse is rebuilt


@kernel
def load(models: Models, i: int, points: Floats, values: Floats) -> bool:
    """Give element i a new set, centred on its first point, and the model of least curvature on it."""
    models.storage[models.blocks[i] : models.blocks[i + 1]] = 0.0
    models.held[i], models.age[i] = values.size, 0
    model = view(models, i)
    assign(model.points.reshape(points.size), 1.0, points)
    assign(model.values, 1.0, values)
    assign(model.base, 1.0, model.points[0])
    model.scalars[0] = values[0]
    return points.size == 0 or rebuild(model, model.points[0], models.adaptive)


@kernel
def learn(
    models: Models,
    elements: Ints,
    points: Floats,
    values: Floats,
    leaving: Ints,
    x: Floats,
    radii: Floats,
    resolution: float,
    broken: Mask,
) -> None:
    """Offer each element of a batch its new point. `x` is the iterate after the step.

    `leaving` names the point that each is to replace, or ANY_POINT. Marks degenerate sets in `broken`.
    """
    end = 0
    for k in range(elements.size):
        i = elements[k]
        start, end = end, end + models.starts[i + 1] - models.starts[i]
        if end > start and np.isfinite(values[k]):
            broken[i] |= not _offer(
                models, i, points[start:end], values[k], leaving[k], own(models, i, x), radii[i], resolution
            )


@kernel
def _offer(
    models: Models,
    i: int,
    point: Floats,
    value: float,
    leaving: int,
    centre: Floats,
    radius: float,
    resolution: float,
) -> bool:
    """Returns False if the set has degenerated."""
    model = view(models, i)
    m, n = model.points.shape
    nearest = np.inf
    for j in range(m):
        nearest = min(nearest, distance(model.points[j], point))
    if nearest == 0:
        return True
    # Checking a large inverse costs as much as updating it, so it is done now and then.
    solution, beta, error = lagrange_values(model, point, m < 100 or models.age[i] % 8 == 0)
    drifted = distance(model.base, centre) > 10 * max(nearest, resolution)
    # A new metric needs a rebuild, in O(npt^3), so large elements wait longer for theirs.
    outdated = models.adaptive and m < (n + 1) * (n + 2) // 2 and models.age[i] >= n / 4 + n * n / 150
    if models.age[i] > 0 and (drifted or outdated or not error < LARGEST_ERROR):
        models.age[i] = 0
        if not rebuild(model, centre, models.adaptive):
            return False
        solution, beta, error = lagrange_values(model, point, m > 0)  # a literal would be compiled apart
    if not error < 0.1:
        return False
    beta = max(beta, 0.0)
    if leaving == ANY_POINT:
        reach = max(nearest, resolution) / model.scalars[SCALE]
        if m < models.capacity[i] and beta > max(LEAST_NOVELTY * square(square(reach)), 1e-12):
            models.held[i] += 1
            models.age[i] += 1
            append(view(models, i), point, value, solution, beta)
            return True
        near, penalty = max(0.1 * radius, resolution), min(nearest / resolution, 1.0)
        leaving = _choose_leaving(model, solution, beta, centre, near, penalty)
        if leaving == ANY_POINT:
            return True
    if not denominator(model, leaving, solution, beta) > 0:
        return False
    models.age[i] += 1
    replace(model, leaving, point, value, solution, beta)
    return True


@kernel
def _choose_leaving(
    model: Model, solution: Floats, beta: float, centre: Floats, near: float, penalty: float
) -> int:
    """The point with the largest denominator, far ones preferred; ANY_POINT if each would spoil the set."""
    leaving, best = ANY_POINT, 0.0
    for j in range(len(model.points)):
        away = distance(model.points[j], centre)
        sigma = denominator(model, j, solution, beta)
        remoteness = square(max(1.0, away / near))
        score = sigma * (remoteness * square(remoteness))  # NEWUOA's weight
        if away > 0 and score > best and score * penalty > LEAST_DENOMINATOR and sigma > 1e-10:
            leaving, best = j, score
    return leaving
