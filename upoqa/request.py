"""What the solver asks for, and what it may be told."""

from collections.abc import Generator, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Point = tuple[Floats, Floats]  # all variables, and every element's value there


class Request(NamedTuple):
    """Evaluate `element` (its key or position) at `x` (its own variables), averaged over `samples`."""

    element: Hashable
    x: Floats
    samples: int = 1


class Measurement(NamedTuple):
    """A noisy value: the mean over the requested samples, and the standard error of that mean."""

    value: float
    std: float


class Batch(NamedTuple):
    """A loop's requests as flat arrays: element positions, and their points one after another."""

    elements: Ints
    points: Floats
    samples: Ints | None = None  # one each


class Answers(NamedTuple):
    """The values of a batch and their standard errors, which are zero for exact values."""

    values: Floats
    stds: Floats
    measured: bool = False  # whether any answer was a Measurement


T = TypeVar("T")
Asking = Generator[Batch, Answers, T]
"""A computation that yields batches, is sent their answers and returns a T. A loop returns a Status."""


def read_value(key: Hashable, told: Any) -> tuple[float, float]:
    """An element's answer as a value and its standard error. A masked value is a failure."""
    if not isinstance(told, Measurement):
        return _number(key, told), 0.0
    value, std = _number(key, told.value), _number(key, told.std)
    if np.isfinite(value) and not 0 <= std < np.inf:
        raise ValueError(f"element {key!r} gave the standard error {std}; it must be finite and not negative")
    return value, std


def _number(key: Hashable, told: Any) -> float:
    try:
        array = np.asarray(told)
        if array.size == 1 and np.ma.is_masked(told):
            return np.nan
        if array.size == 1 and array.dtype.kind in "fiubO" and told is not None:
            return float(array.item())
    except OverflowError:  # an integer beyond the range of floats
        return np.inf
    except (TypeError, ValueError):
        pass
    raise TypeError(f"element {key!r} must give one real scalar, got {told!r}")
