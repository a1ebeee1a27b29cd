"""The ask-and-tell solver."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from upoqa.interpolation.loop import run_interpolation
from upoqa.options import Options
from upoqa.problem import Problem
from upoqa.regression.loop import run_regression
from upoqa.request import Answers, Batch, Measurement, Request, read_value
from upoqa.result import Asking, Progress, Status, Stop


class Solver:
    """Minimises f_0(x) + sum_i w_i h_i(f_i(x[coords[i]])), leaving every evaluation to the caller.

    `coords` is a list or a dict with one index set per element, or None for an element of all variables.
    The options are those of `minimize`. Given the seed and the values told, a run is deterministic.
    """

    def __init__(
        self, x0: ArrayLike, coords: Mapping[Any, Any] | Iterable[Any] | None = None, **options: Any
    ) -> None:
        _check_names(options)
        self._problem = Problem(x0, coords)
        self._progress = Progress(self._problem, Options(**options))
        self._engine = _run(self._progress)
        self._batch: Batch | None = next(self._engine)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._batch is None

    def ask(self) -> list[Request]:
        """The evaluations needed next: the same until `tell`, and none once the run has ended."""
        if self._batch is None:
            return []
        elements, points, samples = self._batch
        keys, points = self._problem.keys, points.copy()
        ends = np.cumsum(self._problem.sizes[elements]).tolist()
        repeats = [1] * len(ends) if samples is None else samples.tolist()
        return [
            Request(keys[i], points[start:end], count)
            for i, start, end, count in zip(elements.tolist(), [0, *ends], ends, repeats, strict=False)
        ]

    def tell(self, values: Iterable[float | Measurement]) -> None:
        """Answer `ask`, in its order. Values that are refused leave the solver as it was."""
        if self._batch is None:
            raise RuntimeError("the run has ended, so there is nothing to tell")
        batch, progress = self._batch, self._progress
        answers = self._read(batch, list(values))
        progress.nfev += self._cost(batch)
        self._batch = None  # an exception from a callback ends the engine too
        try:
            batch = self._engine.send(answers)
        except StopIteration as finished:
            progress.status = finished.value
        except Stop as stop:
            progress.status = stop.status
        else:
            if (progress.nfev + self._cost(batch) > progress.budgets).any():
                progress.status = Status.MAXFEV
            else:
                self._batch = batch

    def result(self) -> OptimizeResult:
        """The best point so far. May be called at any time."""
        return self._progress.result()

    def _cost(self, batch: Batch) -> Any:
        return np.bincount(batch.elements, batch.samples, self._problem.q).astype(np.int64)

    def _read(self, batch: Batch, values: list[Any]) -> Answers:
        if len(values) != len(batch.elements):
            raise ValueError(f"got {len(values)} values for {len(batch.elements)} requests")
        if set(map(type, values)) <= {float, np.float64}:
            return Answers(np.array(values, dtype=np.float64), np.zeros(len(values)))
        keys = self._problem.keys
        pairs = [read_value(keys[i], value) for i, value in zip(batch.elements, values, strict=True)]
        return Answers(*np.array(pairs).T.copy())


def _run(progress: Progress) -> Asking[Status]:
    """Evaluate every element at the start, then hand over to the engine that suits the answers."""
    first = yield progress.problem.at(progress.x)
    progress.funs = first.values.copy()
    if (first.stds > 0).any():
        return (yield from run_regression(progress, first))
    return (yield from run_interpolation(progress))


def _check_names(options: Mapping[str, Any]) -> None:
    known = [field.name for field in fields(Options)]
    for name in options.keys() - known:
        hint = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"unknown option {name!r}{hint}")
