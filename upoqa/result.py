"""The state that a loop shares with the solver, and the results made from it."""

import inspect
import math
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from upoqa.known import Known, Models
from upoqa.objective import Manager, Objective
from upoqa.options import Options
from upoqa.problem import Problem
from upoqa.request import Asking, Floats
from upoqa.variables import Variables

LARGEST_DENSE_HESSIAN = 500
RUNAWAY = 1e140  # an objective that falls this far will soon overflow


class Status(Enum):
    """Why a run ended: the result's `status`, `success` and `message`."""

    RUNNING = (-1, False, "The run has not finished.")
    CONVERGED = (0, True, "The resolution has reached radius_final.")
    TARGET = (1, True, "The objective has reached f_target.")
    MAXFEV = (2, False, "An element has used up its maxfev.")
    MAXITER = (3, False, "The run has used up maxiter.")
    CALLBACK = (4, False, "The callback raised StopIteration.")
    NOT_FINITE = (5, False, "An element is not finite, or beyond 1e150, at or around the current point.")
    RESTARTS = (6, True, "Restarts no longer improve the objective.")
    UNBOUNDED = (7, False, "The iterates or the values grow without bound; there seems to be no minimum.")
    WITHIN_TOLERANCE = (8, True, "The expected gap to the minimum is below f_tolerance.")
    WITHIN_NOISE = (9, True, "An element has used up its maxfev, and no progress can be told from noise.")
    BLOCKED = (
        10,
        False,
        "The way down leads to points where an element fails; bounds may describe that edge.",
    )
    STALLED = (
        11,
        False,
        "No minimum was confirmed: the values are noisy (see noise_level) or singular here.",
    )
    FLAT = (
        12,
        False,
        "The objective is huge and never changes: it is a failure code, or rounding hides its changes.",
    )


class Stop(Exception):
    """Ends a run from anywhere inside a loop."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Progress:
    """One run: its problem, its counters and the best point so far, in the loops' variables.

    The solver keeps `nfev` and `status`. A loop keeps the rest up to date, and calls `end_iteration`.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self.variables = Variables(problem, options.bounds, options.x_scale, options.radius_init)
        self.problem, self.options = self.variables.problem, options
        self.objective = Objective(self.variables, options)
        self.known = Known(options.known, self.variables, self.objective)
        self.squares = options.square_flags(problem)
        self.budgets = options.budgets(problem)
        self.frequencies = options.frequency_table(problem)
        if self.frequencies is not None:
            self.frequencies *= self.variables.scale[:, None]
        sizes = self.problem.sizes
        self.point_counts = np.minimum(options.point_counts(problem), (sizes + 1) * (sizes + 2) // 2)
        self.rng = np.random.default_rng(0 if options.seed is None else options.seed)
        self.x = self.problem.x0.copy()
        self.funs = np.full(problem.q, np.nan)
        self._first = (self.funs, 0.0)  # the elements and f_0 at the start
        self._error_handling = np.geterr()  # the caller's, which holds in the callback
        self.nfev = np.zeros(problem.q, dtype=np.int64)
        self.nit, self.nrun = 0, 1
        self.resolution = float(options.radius_init)
        self.status = Status.RUNNING
        self.noisy = False  # whether any value came with a standard error
        self.fields: dict[str, Any] = {}  # further entries of the result
        self.derivatives: Callable[[], tuple[Floats, Any]] | None = None  # gradient and sparse Hessian at x
        self.models: Callable[[], tuple[Floats, Floats]] | None = None  # at x, as `Models` takes them
        self._wants_result = _wants_result(options.callback)

    @property
    def fun(self) -> float:
        """The objective at the best point, under the current weights and transforms."""
        return self.objective.value(self.x, self.funs)

    @property
    def decrease(self) -> float:
        """How far the objective has fallen since the start."""
        funs, extra = self._first
        return max(float(self.objective.terms(funs).sum()) + extra - self.fun, 0.0)

    def start_at(self, x: Floats, funs: Floats) -> None:
        """Make this the best point, and the one that `decrease` refers to."""
        self.x, self.funs = x.copy(), funs.copy()
        self._first = (self.funs, self.objective.extra(x))

    def try_known_start(self) -> Asking[None]:
        """Evaluate the best point of `known`, and move there if it is no worse than the start."""
        if (x := self.known.start) is not None and (asked := self.problem.readers(x != self.x)).any():
            funs = self.funs.copy()
            funs[asked] = (yield self.problem.at(x, asked)).values
            (self.offer if math.isfinite(self.fun) else self.start_at)(x, funs)

    def rescale(self, factors: Floats) -> None:
        """Multiply the variables' scales by powers of two. A loop must then renew its models."""
        self.variables.rescale(factors)
        if self.frequencies is not None:
            self.frequencies *= factors[:, None]
        self.x, self.derivatives, self.models = self.x / factors, None, None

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
                report = self._summary() if self._wants_result else None
                with np.errstate(**self._error_handling):
                    if report is None:
                        self.options.callback(self.variables.outward(self.x))
                    else:
                        self.options.callback(intermediate_result=report)
            except StopIteration:
                raise Stop(Status.CALLBACK) from None
        self.check_limits()

    def check_limits(self) -> None:
        """Raise Stop at `f_target` or `maxiter`, or once the objective has run away."""
        fun = self.fun
        if self.options.f_target is not None and fun <= self.options.f_target:
            raise Stop(Status.TARGET)
        if fun < -RUNAWAY and -fun > 1e10 * abs(fun + self.decrease):
            raise Stop(Status.UNBOUNDED)
        if self.options.maxiter is not None and self.nit + 1 > self.options.maxiter:
            raise Stop(Status.MAXITER)

    def result(self) -> OptimizeResult:
        """The best point so far, with the models' derivatives once there are models."""
        jac, hess = (None, None) if self.derivatives is None else self.derivatives()
        if jac is not None and hess is not None:
            per_x = 1 / self.variables.scale
            jac, hess = jac * per_x, sparse.csr_array(hess * per_x * per_x[:, None])
            hess = hess.toarray() if self.problem.n <= LARGEST_DENSE_HESSIAN else hess
        status, success, message = self.status.value
        models = Models(self.variables, self.x, None if self.models is None else self.models())
        return self._summary(
            jac=jac, hess=hess, models=models, status=status, success=success, message=message
        )

    def _summary(self, **more: Any) -> OptimizeResult:
        return OptimizeResult(
            x=self.variables.outward(self.x),
            fun=self.fun,
            funs=self.problem.labelled(self.funs),
            extra_fun=self.objective.extra(self.x),
            nit=self.nit,
            nfev=self.problem.labelled(self.nfev),
            max_nfev=int(self.nfev.max()),
            avg_nfev=float(self.nfev.sum() / self.problem.q),
            nrun=self.nrun,
            resolution=self.resolution,
            manager=Manager(self.objective),
            **self.fields,
            **more,
        )


def _wants_result(callback: Callable[..., Any] | None) -> bool:
    """SciPy's convention: the name of the only parameter selects the form."""
    try:
        return callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        return False
