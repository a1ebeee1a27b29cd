"""Ask and tell for `vector=True`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from upoqa.options import Options
from upoqa.problem import Problem
from upoqa.request import Floats, Measurement, Request, read_value
from upoqa.result import Progress, Status, Stop
from upoqa.vector.loop import run_vector
from upoqa.vector.packing import Calling

# Options that cannot be read before the elements are counted.
_DEFERRED: dict[str, Any] = dict.fromkeys(["weights", "xforms", "xform_bounds", "npt", "known"])


class VectorSolver:
    """What `Solver(..., vector=True)` returns. A request holds the whole x, and gets every element's value.

    Without `coords`, the first answer shows how many elements there are, and each reads all variables.
    """

    def __init__(self, x0: ArrayLike, coords: Any, options: Options) -> None:
        if options.algorithm == "stencil":
            raise ValueError('vector=True and algorithm="stencil" exclude each other')
        if isinstance(options.maxfev, Mapping) or np.ndim(options.maxfev):
            raise ValueError(f"with vector=True, maxfev is one number of calls, got {options.maxfev!r}")
        self._options, self._is_sized = options, coords is not None
        known_now = options if self._is_sized else replace(options, **_DEFERRED)
        self._progress = Progress(Problem(x0, coords), known_now)
        self._loop: Calling[Status] | None = None
        self._points = self._progress.x[None]

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return not len(self._points)

    def ask(self) -> list[Request]:
        """The calls needed next: the same until `tell`, and none once the run has ended."""
        return [Request(None, self._progress.variables.outward(point)) for point in self._points]

    def tell(self, values: Iterable[Any]) -> None:
        """Answer `ask`, in its order. Values that are refused leave the solver as it was."""
        if self.done:
            raise RuntimeError("the run has ended, so there is nothing to tell")
        if len(answers := list(values)) != len(self._points):
            raise ValueError(f"got {len(answers)} answers for {len(self._points)} requests")
        rows, progress = np.array([self.read(answer) for answer in answers]), self._progress
        progress.nfev += len(rows)
        self._points = self._points[:0]  # an exception from a callback ends the loop too
        try:
            with np.errstate(all="ignore"):  # the loops test for what is not finite
                points = self._resume(rows)
        except StopIteration as finished:
            progress.status = finished.value
        except Stop as stop:
            progress.status = stop.status
        else:
            if self._is_at_target():
                progress.status = Status.TARGET
            elif progress.nfev[0] + len(points) > progress.budgets[0]:
                progress.status = Status.MAXFEV
            else:
                self._points = points

    def result(self) -> OptimizeResult:
        """The best point so far, where `nfev` counts calls. May be called at any time."""
        with np.errstate(all="ignore"):
            result = self._progress.result()
        result.nfev = result.max_nfev
        return result

    def read(self, answer: Any) -> Floats:
        """One call's values in the elements' order. A single NaN stands for a call that failed as a whole."""
        if answer is None or isinstance(answer, Measurement):
            raise TypeError(f"with vector=True, a call must give a number for each element, got {answer!r}")
        parts = answer if isinstance(answer, Mapping | list | tuple) else np.ma.ravel(answer)
        is_failure = np.isscalar(answer) and not np.isfinite(read_value(0, answer)[0])
        if not self._is_sized:
            if is_failure:
                raise ValueError("the first call failed, so give coords to say how many elements there are")
            coords = dict.fromkeys(parts) if isinstance(parts, Mapping) else [None] * len(parts)
            self._progress = Progress(Problem(self._progress.variables.stated.x0, coords), self._options)
            self._is_sized = True
        return (
            np.full(self._progress.problem.q, np.nan)
            if is_failure
            else _numbers(parts, self._progress.problem)
        )

    def meets_target(self, position: int, values: Floats) -> bool:
        """Whether one answer to the last `ask` is at or below `f_target`."""
        target, objective = self._options.f_target, self._progress.objective
        with np.errstate(all="ignore"):
            return target is not None and objective.value(self._points[position], values) <= target

    def abandon(self, arrived: Mapping[int, Floats]) -> None:
        """End the run within a batch, and keep the answers that have arrived, by position."""
        points, self._points = self._points, self._points[:0]
        self._progress.nfev += len(arrived)
        with np.errstate(all="ignore"):
            for position, values in arrived.items():
                self._progress.offer(points[position], values)
        if self._is_at_target():
            self._progress.status = Status.TARGET

    def _resume(self, rows: Floats) -> Floats:
        if self._loop is not None:
            return self._loop.send(rows)
        self._progress.start_at(self._progress.x, rows[0])
        self._loop = run_vector(self._progress)
        return next(self._loop)

    def _is_at_target(self) -> bool:
        with np.errstate(all="ignore"):
            return self._options.f_target is not None and self._progress.fun <= self._options.f_target


def _numbers(parts: Any, problem: Problem) -> Floats:
    if isinstance(parts, Mapping):
        if parts.keys() != problem.positions.keys():
            raise ValueError(f"a call gave values for {list(parts)}, but the elements are {problem.keys}")
        parts = [parts[key] for key in problem.keys]
    if len(parts) != problem.q:
        raise ValueError(f"a call gave {len(parts)} values for {problem.q} elements")
    if isinstance(parts, np.ndarray) and parts.dtype.kind in "fiu":
        return np.array(np.ma.filled(parts.astype(np.float64), np.nan))
    values, stds = np.transpose(
        [read_value(key, part) for key, part in zip(problem.keys, parts, strict=True)]
    )
    if (stds > 0).any():
        raise ValueError(
            "vector=True does not take a Measurement with a standard error: give plain numbers and "
            "noise_level=1, or give the elements separately"
        )
    return np.array(values)
