"""The solvers compared. Each runs on a problem and reports its progress to a Trace."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from experiments.cutest.problems import Problem, load
from upoqa import Solver

DIFFERENCE_STEP = 1.49e-8


class Spent(Exception):
    """The budget of evaluations or of CPU time is used up."""


class Trace:
    """The pairs (evaluations of the most-evaluated element, lowest value so far) of one run."""

    def __init__(self, problem: Problem, seconds: float, budget: int | None) -> None:
        self.budget = budget or max(1000 * problem.x0.size, 10_000)  # the paper's
        self.points = [(1, problem(problem.x0))]
        self.evaluations, self.ending = 0, "ended"
        self._deadline = time.process_time() + seconds

    def note(self, evaluations: int, value: float) -> None:
        self.evaluations = evaluations
        if evaluations <= self.budget and value < self.points[-1][1]:
            self.points.append((evaluations, value))
        if evaluations >= self.budget or time.process_time() > self._deadline:
            self.ending = "budget" if evaluations >= self.budget else "time"
            raise Spent


def upoqa(problem: Problem, trace: Trace, single: bool = False, **options: Any) -> None:
    coords, elements = (None, [problem]) if single else (problem.coords, problem.elements)
    solver = Solver(problem.x0, coords, bounds=problem.bounds, **options)
    while not solver.done:
        solver.tell([elements[request.element](request.x) for request in solver.ask()])
        result = solver.result()
        trace.note(result.max_nfev, result.fun)


def _counted(problem: Problem, trace: Trace) -> Callable[..., float]:
    def function(x: np.ndarray, _gradient: Any = None) -> float:
        value = problem(x)
        trace.note(trace.evaluations + 1, value)
        return value if math.isfinite(value) else 1e300

    return function


def newuoa(problem: Problem, trace: Trace) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_NEWUOA, problem.x0.size)
    solver.set_min_objective(_counted(problem, trace))
    solver.set_initial_step(1.0)
    solver.set_xtol_abs(1e-6)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(problem.x0)


def cobyqa(problem: Problem, trace: Trace) -> None:
    options = {"maxfev": 10**9, "maxiter": 10**9}
    optimize.minimize(
        _counted(problem, trace), problem.x0, method="COBYQA", bounds=problem.bounds, options=options
    )


def _lbfgs(function: Callable[..., Any], problem: Problem, jac: bool | None) -> None:
    options = {"eps": DIFFERENCE_STEP, "ftol": 0, "gtol": 0, "maxfun": 10**9, "maxiter": 10**9}
    optimize.minimize(
        function, problem.x0, jac=jac, method="L-BFGS-B", bounds=problem.bounds, options=options
    )


def lbfgs(problem: Problem, trace: Trace) -> None:
    """L-BFGS-B with forward differences of the whole objective."""
    _lbfgs(_counted(problem, trace), problem, jac=None)


def lbfgs_elements(problem: Problem, trace: Trace) -> None:
    """L-BFGS-B with forward differences taken element by element, and backward ones on an upper bound."""
    lower, upper, _ = np.broadcast_arrays(
        *((problem.bounds.lb, problem.bounds.ub) if problem.bounds else (-np.inf, np.inf)), problem.x0
    )
    free = lower < upper

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros(x.size)
        steps = np.where(x + DIFFERENCE_STEP > upper, -DIFFERENCE_STEP, DIFFERENCE_STEP)
        for element, indices in zip(problem.elements, problem.coords, strict=True):
            value = element(x[indices])
            total += value
            for j, moved in zip(indices, x[indices] + np.diag(steps[indices]), strict=True):
                if free[j]:
                    gradient[j] += (element(moved) - value) / steps[j]
        trace.note(trace.evaluations + 1, total)
        trace.evaluations += max(int(free[indices].sum()) for indices in problem.coords)
        return total, gradient

    _lbfgs(value_and_gradient, problem, jac=True)


SOLVERS: dict[str, Callable[[Problem, Trace], None]] = {
    "default": upoqa,
    "paper": functools.partial(upoqa, algorithm="paper"),
    "spherical": functools.partial(upoqa, algorithm="paper", tr_shape="spherical"),
    "single": functools.partial(upoqa, algorithm="paper", single=True),
    "newuoa": newuoa,
    "lbfgs": lbfgs,
    "lbfgs-elements": lbfgs_elements,
}


def run(
    solver: str,
    name: str,
    seconds: float,
    budget: int | None = None,
    arguments: tuple[int, ...] | None = None,
) -> dict[str, Any]:
    problem = load(name, arguments)
    trace = Trace(problem, seconds, budget)
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        (SOLVERS | {"cobyqa": cobyqa})[solver](problem, trace)
    return {"points": trace.points, "evaluations": trace.evaluations, "ending": trace.ending}
