"""Answers the elements' separate requests from as few whole points as it can."""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from upoqa.problem import offsets
from upoqa.request import Answers, Asking, Batch, Floats
from upoqa.result import Progress

T = TypeVar("T")
Calling = Generator[Floats, Floats, T]
"""A computation that yields whole points as rows, is sent a row of values for each, and returns a T."""


def in_calls(loop: Asking[T], progress: Progress) -> Calling[T]:
    """Run one of the element-wise loops on whole points."""
    try:
        batch = next(loop)
        while True:
            points, calls = _packed(batch, progress)
            values = (yield points)[calls, batch.elements] if calls else np.empty(0)
            batch = loop.send(Answers(values, np.zeros(values.size)))
    except StopIteration as finished:
        result: T = finished.value
        return result


def _packed(batch: Batch, progress: Progress) -> tuple[Floats, list[int]]:
    """The points, and which one answers each request: the first that leaves its variables free or agrees."""
    problem = progress.problem
    starts = offsets(problem.sizes[batch.elements]).tolist()
    points = np.empty((0, problem.n))
    placed: dict[bytes, int] = {}
    calls = []
    for i, start, end in zip(batch.elements.tolist(), starts, starts[1:], strict=False):
        coords, own = problem.coords[i], batch.points[start:end]
        if (name := coords.tobytes() + own.tobytes()) not in placed:
            taken = points[:, coords]
            fitting = np.flatnonzero(((taken == own) | np.isnan(taken)).all(axis=1))
            placed[name] = int(fitting[0]) if fitting.size else len(points)
            if not fitting.size:
                points = np.vstack([points, np.full(problem.n, np.nan)])
            points[placed[name], coords] = own
        calls.append(placed[name])
    return np.where(np.isnan(points), progress.x, points), calls
