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
from upoqa.request import Answers, Asking, Batch, Measurement, Request, read_value
from upoqa.result import Progress, Status, Stop
from upoqa.stencil.loop import run_stencil
from upoqa.vector.solver import VectorSolver

PILOT_SAMPLES = 6


class Solver:
    """Minimises f_0(x) + sum_i w_i h_i(f_i(x[coords[i]])), leaving every evaluation to the caller.

    `coords` is a list or a dict with one index set per element, or None for an element of all variables.
    The options are those of `minimize`. Given the seed and the values told, a run is deterministic.
    """

    def __new__(cls, x0: ArrayLike = (), coords: Any = None, **options: Any) -> Any:
        _check_names(options)
        return VectorSolver(x0, coords, Options(**options)) if options.get("vector") else super().__new__(cls)

    def __init__(
        self, x0: ArrayLike, coords: Mapping[Any, Any] | Iterable[Any] | None = None, **options: Any
    ) -> None:
        self._problem = Problem(x0, coords)
        self._progress = Progress(self._problem, Options(**options))
        self._loop = _run(self._progress)
        self._batch: Batch | None = next(self._loop)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._batch is None

    def ask(self) -> list[Request]:
        """The evaluations needed next: the same until `tell`, and none once the run has ended."""
        if self._batch is None:
            return []
        elements, _, samples = self._batch
        with np.errstate(all="ignore"):
            keys, points = self._problem.keys, self._progress.variables.points(self._batch)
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
        self._batch = None  # an exception from a callback ends the loop too
        try:
            with np.errstate(all="ignore"):  # the loops test for what is not finite
                batch = self._loop.send(answers)
        except StopIteration as finished:
            progress.status = finished.value
        except Stop as stop:
            progress.status = stop.status
        else:
            if self._at_target():
                progress.status = Status.TARGET
            elif (progress.nfev + self._cost(batch) > progress.budgets).any():
                progress.status = Status.MAXFEV
            else:
                self._batch = batch

    def result(self) -> OptimizeResult:
        """The best point so far. May be called at any time."""
        with np.errstate(all="ignore"):
            return self._progress.result()

    def _at_target(self) -> bool:
        progress, target = self._progress, self._progress.options.f_target
        with np.errstate(all="ignore"):
            return target is not None and not progress.noisy and progress.fun <= target

    def _cost(self, batch: Batch) -> Any:
        return np.bincount(batch.elements, batch.samples, self._problem.q).astype(np.int64)

    def _read(self, batch: Batch, values: list[Any]) -> Answers:
        if len(values) != len(batch.elements):
            raise ValueError(f"got {len(values)} values for {len(batch.elements)} requests")
        if set(map(type, values)) <= {float, np.float64}:
            return Answers(np.array(values, dtype=np.float64), np.zeros(len(values)))
        keys = self._problem.keys
        pairs = [read_value(keys[i], value) for i, value in zip(batch.elements, values, strict=True)]
        means, stds = np.array(pairs).T.copy()
        return Answers(means, stds, any(isinstance(value, Measurement) for value in values))


def _run(progress: Progress) -> Asking[Status]:
    """Take the values for exact until one comes with a standard error, and for noisy from then on."""
    loop = _run_exact(progress)
    batch = next(loop)
    while True:
        answers = yield batch
        if (answers.stds > 0).any():
            if np.isnan(progress.funs).all():
                batch, answers = yield from _noisy_start(progress, batch, answers)
            return (yield from run_regression(progress, batch, answers))
        try:
            batch = loop.send(answers)
        except StopIteration as finished:
            return Status(finished.value)


def _noisy_start(progress: Progress, batch: Batch, answers: Answers) -> Asking[tuple[Batch, Answers]]:
    """Move to the best point of `known`, unless it measures higher. Gives the values at the start."""
    if (x := progress.known.start) is None or np.array_equal(x, progress.x):
        return batch, answers
    there = yield progress.problem.at(x)
    value, before = (
        progress.objective.value(x, there.values),
        progress.objective.value(progress.x, answers.values),
    )
    if not np.isfinite(value) or value > before:
        return batch, answers
    progress.x = x
    return progress.problem.at(x), there


def _run_exact(progress: Progress) -> Asking[Status]:
    problem = progress.problem
    first = yield problem.at(progress.x)
    progress.start_at(progress.x, first.values)
    if first.measured and (progress.budgets > 4 * PILOT_SAMPLES).all():
        # One sample has no spread, and neither has an outcome that is certain at the start. Several samples
        # a little way off show whether there is noise.
        shifts = (
            progress.options.radius_init * np.cos(np.arange(problem.n)) / np.sqrt(problem.sizes.max() or 1)
        )
        yield problem.at(problem.around(progress.x, shifts))._replace(
            samples=np.full(problem.q, PILOT_SAMPLES)
        )
    yield from progress.try_known_start()
    run = run_stencil if progress.options.algorithm == "stencil" else run_interpolation
    return (yield from run(progress))


def _check_names(options: Mapping[str, Any]) -> None:
    known = [field.name for field in fields(Options)]
    for name in options.keys() - known:
        hint = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"unknown option {name!r}{hint}")
