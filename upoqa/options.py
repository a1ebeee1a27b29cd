"""The user's options, checked once."""

import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `Solver`. docs/optimizer.md describes them."""

    maxiter: int | None = None
    radius_init: float = 1.0
    radius_final: float = 1e-6
    noise_level: int = 0
    seek_global_minimum: bool = False
    f_target: float | None = None
    f_tolerance: float | None = None
    tr_shape: str = "structured"
    algorithm: str = "default"
    callback: Callable[..., Any] | None = None
    debug: bool = False
    maxfev: Any = None
    npt: Any = None
    weights: Any = None
    xforms: Any = None
    xform_bounds: Any = None
    extra_fun: Any = None
    frequencies: Sequence[Sequence[float]] | None = None
    seed: Any = None
    bounds: Any = None
    x_scale: Any = None
    known: Any = None
    squares: Any = None
    vector: bool = False

    def __post_init__(self) -> None:
        if not 0 < real("radius_final", self.radius_final) <= real("radius_init", self.radius_init):
            raise ValueError(
                "the radii must satisfy 0 < radius_final <= radius_init, "
                f"got {self.radius_final} and {self.radius_init}"
            )
        if self.maxiter is not None:
            _count("maxiter", self.maxiter, least=0)
        if self.f_target is not None and self.f_target != -math.inf:
            real("f_target", self.f_target)
        if self.f_tolerance is not None and real("f_tolerance", self.f_tolerance) < 0:
            raise ValueError(f"f_tolerance must not be negative, got {self.f_tolerance}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")
        _choice("noise_level", self.noise_level, (0, 1, 2))
        _choice("tr_shape", self.tr_shape, ("structured", "spherical"))
        _choice("algorithm", self.algorithm, ("default", "paper", "stencil"))
        if self.algorithm == "stencil" and self.restarts:
            raise ValueError('algorithm="stencil" has no restarts: drop noise_level and seek_global_minimum')
        if self.algorithm != "stencil" and self.squares is not None:
            raise ValueError('squares needs algorithm="stencil"')

    @property
    def restarts(self) -> bool:
        """Whether a search starts again after it has converged."""
        return self.noise_level > 0 or self.seek_global_minimum

    def budgets(self, problem: Problem) -> Floats:
        """Each element's `maxfev`; infinite where none is given."""
        budgets = np.full(problem.q, np.inf)
        for i, value in problem.per_element("maxfev", self.maxfev).items():
            budgets[i] = _count(f"maxfev of element {problem.keys[i]!r}", value, least=1)
        return budgets

    def point_counts(self, problem: Problem) -> Ints:
        """Each element's `npt`; zero where the solver may choose."""
        counts = np.zeros(problem.q, dtype=np.int64)
        for i, value in problem.per_element("npt", self.npt).items():
            name, n = f"npt of element {problem.keys[i]!r}", int(problem.sizes[i])
            most = (n + 1) * (n + 2) // 2
            if n and (not n + 2 <= _count(name, value, least=1) <= most or value % 1):
                raise ValueError(f"{name} must be from {n + 2} to {most} for its {n} variables, got {value}")
            counts[i] = value if n else 1
        return counts

    def square_flags(self, problem: Problem) -> list[bool]:
        """Whether each element is the square of a smooth function."""
        given = problem.per_element("squares", self.squares)
        for i, flag in given.items():
            _choice(f"squares of element {problem.keys[i]!r}", flag, (True, False))
        return [bool(given.get(i)) for i in range(problem.q)]

    def frequency_table(self, problem: Problem) -> Floats | None:
        """A row of `frequencies` for each variable, padded with zeros."""
        if self.frequencies is None:
            return None
        if not isinstance(self.frequencies, Sized) or len(self.frequencies) != problem.n:
            raise ValueError(f"frequencies must have an entry for each of the {problem.n} variables")
        rows = [
            [real(f"frequencies[{j}]", f) for f in np.ravel(row)] for j, row in enumerate(self.frequencies)
        ]
        for j, row in enumerate(rows):
            if not row or min(row) <= 0 or len(set(row)) < len(row):
                raise ValueError(f"frequencies[{j}] must be distinct positive numbers, got {row}")
        return np.array([*zip_longest(*rows, fillvalue=0.0)]).T


def real(name: str, value: Any) -> float:
    """`value` as a finite float, or an error that names it."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def _count(name: str, value: Any, least: int) -> float:
    if isinstance(value, float) and value == math.inf:
        return value
    number = real(name, value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return math.floor(number)


def _choice(name: str, value: Any, allowed: Sequence[Any]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
