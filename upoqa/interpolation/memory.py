"""Sharper derivatives for small elements, from the points that their interpolation sets have no room for.

A quadratic through distant points mistakes third and fourth derivatives for first and second ones. So each
small element remembers its nearest points, and the least polynomial of higher degree through the model's
errors there corrects the gradient and the Hessian. This is kernel regression with sum_d w_d (y . z)^d.
"""

from typing import NamedTuple

import numpy as np

from upoqa.interpolation.models import Models, own, value_at, view
from upoqa.kernel import add, add_outer, assign, distance, dot, kernel, square
from upoqa.problem import Problem, offsets
from upoqa.request import Floats, Ints
from upoqa.trust_region.overall import Expansion

LARGEST_ELEMENT, MOST_POINTS = 7, 40  # a fit takes MOST_POINTS^3 / 6 multiplications
HORIZON = 1e3  # radii; points beyond it are ignored
LINEAR, QUADRATIC = 100.0, 10.0  # w_1 and w_2, where w_3 = w_4 = 1
REMAINDER = 1e-6  # the variance of the terms beyond degree four, which are treated as noise
MOST_EFFECT = 100.0  # of a correction across the trust region, over the errors that it was fitted to


class Memory(NamedTuple):
    """The remembered points and values of all elements, in flat arrays."""

    points: Floats
    values: Floats
    rows: Ints  # where each element's values start
    blocks: Ints  # where its points start
    held: Ints


def allocate_memory(problem: Problem, wanted: bool) -> Memory:
    """An empty memory, with room only for small elements, and only if `wanted`."""
    n = problem.sizes
    quartic = (n + 1) * (n + 2) * (n + 3) * (n + 4) // 24
    capacity = np.where(wanted & (n > 0) & (n <= LARGEST_ELEMENT), np.minimum(quartic, MOST_POINTS), 0)
    rows, blocks = offsets(capacity), offsets(capacity * n)
    return Memory(np.zeros(blocks[-1]), np.zeros(rows[-1]), rows, blocks, np.zeros(problem.q, dtype=np.int64))


@kernel
def remember(
    memory: Memory, models: Models, elements: Ints, points: Floats, values: Floats, x: Floats
) -> None:
    """Keep a batch's finite values, each in the place of its element's farthest point once that is full."""
    end = 0
    for k in range(elements.size):
        i = elements[k]
        n, capacity = models.starts[i + 1] - models.starts[i], memory.rows[i + 1] - memory.rows[i]
        end += n
        if capacity == 0 or not np.isfinite(values[k]):
            continue
        kept = memory.points[memory.blocks[i] : memory.blocks[i + 1]].reshape((capacity, n))
        place = memory.held[i]
        if place == capacity:
            centre, farthest = own(models, i, x), -1.0
            for j in range(capacity):
                if distance(kept[j], centre) > farthest:
                    place, farthest = j, distance(kept[j], centre)
        else:
            memory.held[i] += 1
        assign(kept[place], 1.0, points[end - n : end])
        memory.values[memory.rows[i] + place] = values[k]


@kernel
def sharpen(
    expansion: Expansion, memory: Memory, models: Models, x: Floats, funs: Floats, radii: Floats
) -> None:
    """Correct the expansion of each element that remembers more points than it interpolates."""
    for i in range(funs.size):
        count = memory.held[i]
        if count <= models.held[i]:
            continue
        model, centre = view(models, i), own(models, i, x)
        n = centre.size
        kept = memory.points[memory.blocks[i] : memory.blocks[i] + count * n].reshape((count, n))
        y, errors, m, length = np.empty((count, n)), np.empty(count), 0, 0.0
        offset = funs[i] - value_at(model, centre)
        for j in range(count):
            away = distance(kept[j], centre)
            if 0 < away < HORIZON * radii[i]:
                assign(y[m], 1.0, kept[j])
                add(y[m], -1.0, centre)
                errors[m] = memory.values[memory.rows[i] + j] - value_at(model, kept[j]) - offset
                length = max(length, away)
                m += 1
        if m < models.held[i]:
            continue
        flat = y.reshape(y.size)
        assign(flat[: m * n], 1 / length, flat)
        evidence = np.sqrt(dot(errors[:m], errors[:m]))
        if not _fit(y[:m], errors[:m]):
            continue
        slope, bend = np.zeros(n), np.zeros(n * n)
        for j in range(m):
            add(slope, LINEAR * errors[j] / length, y[j])
            add_outer(bend.reshape((n, n)), 2 * QUADRATIC * errors[j] / square(length), y[j], y[j])
        # On points that have huddled together, the fit magnifies rounding or noise without bound.
        effect = radii[i] * (np.sqrt(dot(slope, slope)) + 0.5 * radii[i] * np.sqrt(dot(bend, bend)))
        if effect <= MOST_EFFECT * evidence:
            add(expansion.gradients[models.starts[i] : models.starts[i + 1]], 1.0, slope)
            add(expansion.hessians[expansion.starts[i] : expansion.starts[i + 1]], 1.0, bend)


@kernel
def _fit(y: Floats, errors: Floats) -> bool:
    """Overwrite `errors` with the kernel's coefficients, by Cholesky's method. False if that fails."""
    m = errors.size
    factor = np.empty((m, m))
    for j in range(m):
        for k in range(j + 1):
            t = dot(y[j], y[k])
            entry = t * (LINEAR + t * (QUADRATIC + t * (1.0 + t)))
            if k == j:
                entry = entry * (1 + 1e-13) + REMAINDER * (t * square(square(t)))
            for c in range(k):
                entry -= factor[j, c] * factor[k, c]
            factor[j, k] = entry * factor[k, k] if k < j else 1 / np.sqrt(entry)
        for k in range(j):
            errors[j] -= factor[j, k] * errors[k]
        errors[j] *= factor[j, j]
    for j in range(m - 1, -1, -1):
        errors[j] *= factor[j, j]
        for k in range(j):
            errors[k] -= factor[j, k] * errors[j]
    return bool(np.isfinite(dot(errors, errors)))
