"""The terms of an element's model beyond its value and slope, in families that share a prior variance."""

from typing import NamedTuple, Protocol

import numpy as np

from upoqa.request import Floats


class Link(NamedTuple):
    """A belief: the log variances of two families differ as expected, give or take `spread`."""

    family: int
    other: int
    spread: float


class Terms(Protocol):
    """Functions of the offset from the centre. Every family has zero value and gradient there."""

    odd: tuple[int, ...]  # the families that change sign with the offset; the others keep it
    links: tuple[Link, ...]
    expected: Floats  # log variances, for values of order one
    log_units: Floats  # added to a log variance that is kept from fit to fit, gives that of the kernel
    scale: Floats  # the derivatives of `slopes` at the centre

    def slopes(self, offsets: Floats) -> Floats:
        """For each variable, the odd function whose coefficient gives the gradient."""

    def kernels(self, a: Floats, b: Floats) -> list[Floats]:
        """Each family's covariance between two sets of offsets, at unit variance."""

    def hessian(self, offsets: Floats, weights: Floats, variances: Floats) -> Floats:
        """The Hessian at the centre of sum_k weights[k] * covariance(offsets[k], .)."""


class Polynomials:
    """Degrees two to five in u = stretch * offset / radius, for any smooth function.

    An "axis" family has the pure powers u_j^d, which dominate in many functions. `length` is the distance
    over which the element is expected to stop being quadratic.
    """

    AXIS_2, MIXED_2, AXIS_3, MIXED_3, AXIS_4, MIXED_4, MIXED_5 = range(7)
    odd: tuple[int, ...] = (AXIS_3, MIXED_3, MIXED_5)
    links: tuple[Link, ...] = (
        Link(MIXED_2, AXIS_2, 2.5),
        Link(AXIS_3, AXIS_2, 3.0),
        Link(MIXED_3, AXIS_3, 2.0),
        Link(AXIS_4, AXIS_2, 3.5),
        Link(MIXED_4, AXIS_4, 2.0),
        Link(MIXED_5, AXIS_3, 2.5),
    )

    def __init__(self, stretch: Floats, radius: float, length: float) -> None:
        degrees = np.array([2, 2, 3, 3, 4, 4, 5])
        self.scale = stretch / radius
        self.expected = 2 * (degrees - 2) * np.log(radius / length)
        self.log_units = 2 * degrees * np.log(radius)

    def slopes(self, offsets: Floats) -> Floats:
        return offsets * self.scale

    def kernels(self, a: Floats, b: Floats) -> list[Floats]:
        a, b = a * self.scale, b * self.scale
        a2, b2 = a * a, b * b
        inner = a @ b.T
        square = inner * inner
        cube = square * inner
        radial = np.outer(a2.sum(axis=1), b2.sum(axis=1))  # the axes' even powers have a part in common
        return [
            a2 @ b2.T + radial,
            square,
            (a2 * a) @ (b2 * b).T,
            cube,
            (a2 * a2) @ (b2 * b2).T + radial * radial,
            square * square,
            cube * square,
        ]

    def hessian(self, offsets: Floats, weights: Floats, variances: Floats) -> Floats:
        points = offsets * self.scale
        axis = weights @ points**2
        half = variances[self.MIXED_2] * (points.T * weights) @ points
        half += variances[self.AXIS_2] * np.diag(axis + axis.sum())
        return np.asarray(2 * np.outer(self.scale, self.scale) * half)
