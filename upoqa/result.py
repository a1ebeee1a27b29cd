"""The state that an engine shares with the solver, and the results made from it."""

import inspect
import math
from collections.abc import Callable, Generator
from enum import Enum
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from upoqa.objective import Manager, Objective
from upoqa.options import Options
from upoqa.problem import Problem
from upoqa.request import Answers, Batch, Floats

T = TypeVar("T")
Asking = Generator[Batch, Answers, T]
"""A computation that yields batches, is sent their answers and returns a T. An engine returns a Status."""

LARGEST_DENSE_HESSIAN = 500


class Status(Enum):
    """Why a run ended: the result's `status`, `success` and `message`."""

    RUNNING = (-1, False, "The run has not finished.")
    CONVERGED = (0, True, "The resolution has reached radius_final.")
    TARGET = (1, True, "The objective has reached f_target.")
    MAXFEV = (2, False, "An element has used up its maxfev.")
    MAXITER = (3, False, "The run has used up maxiter.")
    CALLBACK = (4, False, "The callback raised StopIteration.")
    NOT_FINITE = (5, False, "An element is not finite at or around the current point; try another start.")
    RESTARTS = (6, True, "Restarts no longer improve the objective.")
    UNBOUNDED = (7, False, "The iterates grow without bound; the objective seems to have no minimum.")
    WITHIN_TOLERANCE = (8, True, "The expected gap to the minimum is below f_tolerance.")
    WITHIN_NOISE = (9, True, "An element has used up its maxfev, and no progress can be told from noise.")


class Stop(Exception):
    """Ends a run from anywhere inside an engine."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Progress:
    """One run: its problem, its counters and the best point so far.

    The solver keeps `nfev` and `status`. An engine keeps the rest up to date, and calls `end_iteration`.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.objective = Objective(problem, options)
        self.budgets = options.budgets(problem)
        self.frequencies = options.frequency_table(problem)
        self.point_counts = options.point_counts(problem)
        self.rng = np.random.default_rng(0 if options.seed is None else options.seed)
        self.x = problem.x0.copy()
        self.funs = np.full(problem.q, np.nan)
        self.nfev = np.zeros(problem.q, dtype=np.int64)
        self.nit, self.nrun = 0, 1
        self.resolution = float(options.radius_init)
        self.status = Status.RUNNING
        self.fields: dict[str, Any] = {}  # further entries of the result
        self.derivatives: Callable[[], tuple[Floats, Any]] | None = None  # gradient and sparse Hessian at x
        self._wants_result = _wants_result(options.callback)

    @property
    def fun(self) -> float:
        """The objective at the best point, under the current weights and transforms."""
        return self.objective.value(self.x, self.funs)

    def offer(self, x: Floats, funs: Floats) -> None:
        """Keep a point at which every element is known, unless a better one is kept already."""
        value = self.objective.value(x, funs)
        if math.isfinite(value) and not value > self.fun:
            self.x, self.funs = x.copy(), funs.copy()

    def end_iteration(self) -> None:
        """Count an iteration and call the callback. Raises Stop if the run is over."""
        self.nit += 1
        if self.options.callback is not None:
            try:
                if self._wants_result:
                    report = self._summary(manager=Manager(self.objective))
                    self.options.callback(intermediate_result=report)
                else:
                    self.options.callback(self.x.copy())
            except StopIteration:
                raise Stop(Status.CALLBACK) from None
        self.check_limits()

    def check_limits(self) -> None:
        """Raise Stop at `f_target` or `maxiter`."""
        if self.options.f_target is not None and self.fun <= self.options.f_target:
            raise Stop(Status.TARGET)
        if self.options.maxiter is not None and self.nit >= self.options.maxiter:
            raise Stop(Status.MAXITER)

    def result(self) -> OptimizeResult:
        """The best point so far, with the models' derivatives once there are models."""
        jac, hess = (None, None) if self.derivatives is None else self.derivatives()
        if hess is not None and self.problem.n <= LARGEST_DENSE_HESSIAN:
            hess = hess.toarray()
        status, success, message = self.status.value
        return self._summary(jac=jac, hess=hess, status=status, success=success, message=message)

    def _summary(self, **more: Any) -> OptimizeResult:
        return OptimizeResult(
            x=self.x.copy(),
            fun=self.fun,
            funs=self.problem.labelled(self.funs),
            extra_fun=self.objective.extra(self.x),
            nit=self.nit,
            nfev=self.problem.labelled(self.nfev),
            max_nfev=int(self.nfev.max()),
            avg_nfev=float(self.nfev.sum() / self.problem.q),
            nrun=self.nrun,
            resolution=self.resolution,
            **self.fields,
            **more,
        )


def _wants_result(callback: Callable[..., Any] | None) -> bool:
    """SciPy's convention: the name of the only parameter selects the form."""
    try:
        return callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        return False
