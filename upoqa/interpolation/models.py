"""All element models in one flat array, and the view of one of them."""

from typing import NamedTuple

import numpy as np

from upoqa.kernel import add, assign, difference, dot, kernel, times
from upoqa.kernel.native import window
from upoqa.problem import Problem, offsets
from upoqa.request import Floats, Ints
from upoqa.trust_region.overall import Expansion


class Models(NamedTuple):
    """All element models. `view` gives one of them."""

    storage: Floats
    blocks: Ints  # where each element's part of `storage` starts
    starts: Ints  # as in Problem
    variables: Ints
    capacity: Ints  # the most points that each set may hold
    held: Ints  # the points that it holds now
    age: Ints  # updates since the inverse was last built afresh
    adaptive: bool  # whether a model's norm follows its Hessian, or is Frobenius's


class Model(NamedTuple):
    """One element: m(base + d) = constant + gradient . d + d . hessian . d / 2, and its m points.

    With y_j = (points[j] - base) / scale and a metric M, the KKT matrix of least-change interpolation is

        [0  0    1^T]
        [0  0    Y^T]     A_jk = (y_j . M y_k)^2 / 2.
        [1  Y    A  ]

    Column 1 + n + j of its inverse holds the coefficients of the j-th Lagrange function.
    """

    scalars: Floats  # constant, scale
    base: Floats
    gradient: Floats
    hessian: Floats
    metric: Floats
    values: Floats
    points: Floats
    mapped: Floats  # the rows M y_j
    system: Floats
    inverse: Floats


CONSTANT, SCALE = 0, 1


def allocate(problem: Problem, count: Ints, capacity: Ints, adaptive: bool) -> Models:
    """Zero models with room for `capacity` points each."""
    n = problem.sizes
    blocks = offsets(2 + 2 * n + 2 * n * n + capacity * (1 + 2 * n) + 2 * (1 + n + capacity) ** 2)
    age = np.zeros(problem.q, dtype=np.int64)
    return Models(
        np.zeros(blocks[-1]), blocks, problem.starts, problem.variables, capacity, count.copy(), age, adaptive
    )


@kernel
def view(models: Models, i: int) -> Model:
    """Element i's arrays, cut to the points that it holds now. They are valid while `models` lives."""
    n, m, most = models.starts[i + 1] - models.starts[i], models.held[i], models.capacity[i]
    store, size = models.storage, 1 + n + m
    base = models.blocks[i] + 2
    hessian = base + 2 * n
    values = hessian + 2 * n * n
    points = values + most
    mapped = points + most * n
    system = mapped + most * n
    inverse = system + (1 + n + most) ** 2
    return Model(
        window(store, base - 2, (2,)),
        window(store, base, (n,)),
        window(store, base + n, (n,)),
        window(store, hessian, (n, n)),
        window(store, hessian + n * n, (n, n)),
        window(store, values, (m,)),
        window(store, points, (m, n)),
        window(store, mapped, (m, n)),
        window(store, system, (size, size)),
        window(store, inverse, (size, size)),
    )


@kernel
def own(models: Models, i: int, x: Floats) -> Floats:
    """Element i's part of a full vector."""
    part = np.empty(models.starts[i + 1] - models.starts[i])
    for j in range(part.size):
        part[j] = x[models.variables[models.starts[i] + j]]
    return part


@kernel
def value_at(model: Model, point: Floats) -> float:
    """The model's value."""
    d = difference(point, model.base)
    return float(model.scalars[CONSTANT] + dot(model.gradient, d) + 0.5 * dot(d, times(model.hessian, d)))


@kernel
def gradient_at(model: Model, point: Floats) -> Floats:
    """The model's gradient."""
    gradient = times(model.hessian, difference(point, model.base))
    add(gradient, 1.0, model.gradient)
    return gradient


@kernel
def expand(models: Models, x: Floats, expansion: Expansion) -> None:
    """Write the models' derivatives at `x` to `expansion`."""
    for i in range(models.held.size):
        model = view(models, i)
        gradient = gradient_at(model, own(models, i, x))
        assign(expansion.gradients[models.starts[i] : models.starts[i + 1]], 1.0, gradient)
        hessian = expansion.hessians[expansion.starts[i] : expansion.starts[i + 1]]
        assign(hessian, 1.0, model.hessian.reshape(hessian.size))
