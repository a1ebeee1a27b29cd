"""The structured trust region, and the approximate projections onto it (the paper's Algorithms 2 and 3)."""

from typing import NamedTuple

import numpy as np

from upoqa.kernel import kernel, scaled, square
from upoqa.request import Floats, Ints, Mask

MOST_SHRINKS = 200  # each reads the whole region, so one for every element would take quadratic time
TIE = 1 - 1e-12


class Region(NamedTuple):
    """The steps s with |s[variables[starts[i]:starts[i + 1]]]| <= radii[i] for every i."""

    starts: Ints
    variables: Ints
    radii: Floats


@kernel
def inner_products(region: Region, a: Floats, b: Floats) -> Floats:
    """For each element, the inner product of its parts of `a` and `b`, over its squared radius."""
    products = np.empty(region.radii.size)
    for i in range(products.size):
        total = 0.0
        for k in range(region.starts[i], region.starts[i + 1]):
            total += a[region.variables[k]] * b[region.variables[k]]
        products[i] = total / square(region.radii[i])
    return products


@kernel
def worst_violation(region: Region, s: Floats) -> float:
    """The largest violation ratio |s_i| / radius_i."""
    worst = 0.0
    for squared in inner_products(region, s, s):
        worst = max(worst, squared)
    return float(np.sqrt(worst))


@kernel
def project(region: Region, point: Floats, averaged_rounds: int) -> Floats:
    """A point of the region near `point`: averaged projections, then the Steinmetz projection."""
    s = scaled(1.0, point)
    for _ in range(averaged_rounds):
        _average_projections(region, s)
    shrinking = np.zeros(region.radii.size, dtype=np.bool_)
    for _ in range(MOST_SHRINKS):
        squares, worst = inner_products(region, s, s), worst_violation(region, s)
        if worst * TIE <= 1:
            return s
        for i in range(squares.size):
            shrinking[i] |= squares[i] >= TIE * square(worst)
        shrink(region, s, shrinking, worst)
    _clip(region, s)
    return s


@kernel
def shrink(region: Region, s: Floats, shrinking: Mask, ratio: float) -> None:
    """SHRINK: scale the variables of the elements at the worst `ratio` until they fit or another ties."""
    moving = np.zeros(s.size, dtype=np.bool_)
    for i in range(shrinking.size):
        if shrinking[i]:
            for k in range(region.starts[i], region.starts[i + 1]):
                moving[region.variables[k]] = True
    factor = 1.0 / ratio
    for i in range(shrinking.size):
        if shrinking[i]:
            continue
        inside = outside = 0.0
        for k in range(region.starts[i], region.starts[i + 1]):
            j = region.variables[k]
            if moving[j]:
                inside += square(s[j])
            else:
                outside += square(s[j])
        if outside > 0:
            factor = max(factor, np.sqrt(outside / max(square(ratio * region.radii[i]) - inside, outside)))
    for j in range(s.size):
        if moving[j]:
            s[j] *= factor


@kernel
def _average_projections(region: Region, s: Floats) -> None:
    """Replace `s` by the mean of its projections onto the cylinders that it violates."""
    squares, loss, violated = inner_products(region, s, s), np.zeros(s.size), 0
    for i in range(squares.size):
        if squares[i] > 1:
            violated += 1
            for k in range(region.starts[i], region.starts[i + 1]):
                loss[region.variables[k]] += 1 - 1 / np.sqrt(squares[i])
    for j in range(s.size):
        s[j] *= 1 - loss[j] / max(violated, 1)


@kernel
def _clip(region: Region, s: Floats) -> None:
    """Divide each variable by the worst violation among the elements that read it."""
    squares, worst = inner_products(region, s, s), np.zeros(s.size)
    for i in range(squares.size):
        for k in range(region.starts[i], region.starts[i + 1]):
            worst[region.variables[k]] = max(worst[region.variables[k]], squares[i])
    for j in range(s.size):
        s[j] /= np.sqrt(max(worst[j], 1.0))
