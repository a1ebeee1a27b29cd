"""Improve a quadratic g . d + d . H d / 2 by turning `d` on its sphere."""

import numpy as np

from upoqa.kernel import add, assign, dot, kernel, scaled
from upoqa.request import Floats

_ANGLES = np.concatenate(
    (np.linspace(0, 2 * np.pi, 32, endpoint=False), np.outer([1, -1], 0.1 / 2.0 ** np.arange(6)).ravel())
)
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)


@kernel
def tangent(step: Floats, gradient: Floats, curved: Floats) -> Floats:
    """The slope along the sphere at `step`, as long as `step`; empty where there is none. `curved` is H d."""
    side = scaled(1.0, gradient)
    add(side, 1.0, curved)
    whole, radius_squared = dot(side, side), dot(step, step)
    add(side, -dot(side, step) / radius_squared, step)
    if not dot(side, side) > 1e-6 * whole:
        return np.empty(0)
    return scaled(np.sqrt(radius_squared / dot(side, side)), side)


@kernel
def best_turn(
    sign: float, gradient: Floats, step: Floats, curved: Floats, side: Floats, curved_side: Floats
) -> float:
    """Turn `step` and `curved` towards `side` so as to lower sign * quadratic. Returns the gain."""
    along, across = dot(gradient, step), dot(gradient, side)
    bend, twist, side_bend = dot(step, curved), dot(side, curved), dot(side, curved_side)
    start = sign * (along + 0.5 * bend)
    lowest, best = start, 0
    for k in range(1, _COSINES.size):
        c, s = _COSINES[k], _SINES[k]
        value = sign * (c * along + s * across + 0.5 * c * c * bend + c * s * twist + 0.5 * s * s * side_bend)
        if value < lowest:
            lowest, best = value, k
    assign(step, _COSINES[best], step)
    add(step, _SINES[best], side)
    assign(curved, _COSINES[best], curved)
    add(curved, _SINES[best], curved_side)
    return start - lowest
