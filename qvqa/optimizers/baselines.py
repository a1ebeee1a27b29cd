"""Optimizers that see a block as one function. Each says whether its own stopping test ended it."""

import math
from contextlib import suppress

import numpy as np
from scipy import optimize

from qvqa.arrays import Floats
from qvqa.errors import InputError
from qvqa.optimizers.task import Task

_UNLIMITED = 10**9  # the meter holds the budget
_DIFFERENCE_STEP = 1e-7
_SPSA_TRIALS = 5  # directions in which the curvature is measured
_SPSA_WINDOW = 50  # steps for each variable between two looks at the progress

_POINTS = 20  # with shots: for each variable, among which the samples are shared
# With shots. These did best in a search over seeds that the benchmark does not use.
_COBYLA_POINTS, _SPSA_POINTS = 2, 50
_COBYLA_RADIUS = 0.4  # of the task's
_SPSA_WIDTH, _SPSA_GAIN = 1.3, 0.35
_SPSA_HORIZON = 0.1  # of the steps, before the gain starts to fall
_SPSA_RECENCY = 2  # the average weighs step k as k^(this - 1)


def l_bfgs_b(task: Task) -> bool:
    """SciPy's, with forward differences of the whole objective, a gradient in each batch."""
    task.share_samples(_POINTS)
    step = _DIFFERENCE_STEP if task.rounds is None else task.radius

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        totals = task.totals([x, *(x + step * np.eye(len(x)))])
        return totals[0], (totals[1:] - totals[0]) / step

    options = {"maxiter": _UNLIMITED, "maxfun": _UNLIMITED, "ftol": 0.0, "gtol": task.final_radius}
    result = optimize.minimize(
        value_and_gradient,
        task.x,
        method="L-BFGS-B",
        jac=True,
        options=options,
        callback=lambda _: task.check_stall(),
    )
    return bool(result.success)


def cobyla(task: Task) -> bool:
    task.share_samples(_COBYLA_POINTS)
    radius = task.radius if task.rounds is None else max(_COBYLA_RADIUS * task.radius, task.final_radius)
    options = {"rhobeg": radius, "tol": 0.1 * task.final_radius, "maxiter": _UNLIMITED}
    return bool(optimize.minimize(task.model_based_total, task.x, method="COBYLA", options=options).success)


def newuoa(task: Task) -> bool:
    try:
        import nlopt
    except ImportError:
        raise InputError(
            'method.optimizer = "newuoa" needs NLopt: install qvqa with its extra "nlopt"'
        ) from None
    task.share_samples(_POINTS)
    size = len(task.x)
    failures: list[BaseException] = []

    def value(x: Floats, _gradient: Floats) -> float:
        try:
            return task.model_based_total(x[:size])
        except BaseException as error:  # it would not cross NLopt's C code intact
            failures.append(error)
            solver.force_stop()
            return 0.0

    solver = nlopt.opt(nlopt.LN_NEWUOA, max(size, 2))  # it refuses a single variable, so it gets an idle one
    solver.set_min_objective(value)
    solver.set_initial_step(task.radius)
    solver.set_xtol_abs(task.final_radius)
    with suppress(nlopt.ForcedStop, nlopt.RoundoffLimited):
        solver.optimize(np.resize(task.x, max(size, 2)))
    if failures:
        raise failures[0]
    return True


def spsa(task: Task) -> bool:
    """Spall's gain sequences, with the step length set from the curvature along a few random directions."""
    task.share_samples(_SPSA_POINTS)
    x, size = task.x, len(task.x)
    if task.rounds is None:
        width, safety, steps, horizon = 0.1 / math.sqrt(size), 0.5, _UNLIMITED, _SPSA_WINDOW * size
    else:
        width, safety = _SPSA_WIDTH * task.radius / math.sqrt(size), _SPSA_GAIN
        steps = (task.rounds // task.samples - 3 * _SPSA_TRIALS) // 2
        horizon = max(int(_SPSA_HORIZON * steps), 1)
    gain = safety / _curvature(task, width)
    last = math.inf
    for step in range(steps):
        direction = task.rng.choice([-1.0, 1.0], size)
        offset = width / (step + 1) ** 0.101
        ahead, behind = task.values([x + offset * direction, x - offset * direction])
        slope = (task.block.combine(ahead) - task.block.combine(behind)) / (2 * offset)
        x = x - gain * (horizon / (step + horizon)) ** 0.602 * slope * direction
        # With shots the answer is an average that favours the later iterates (Polyak).
        task.x = x if task.rounds is None else task.x + (x - task.x) * min(_SPSA_RECENCY / (step + 1), 1.0)
        if task.rounds is None and (step + 1) % horizon == 0:
            previous, last = last, task.total(x)
            task.check_stall()
            if abs(previous - last) < 0.1 * task.tolerance:
                return True
    return False


def _curvature(task: Task, width: float) -> float:
    """The typical one along a random direction, where a step of slope / curvature reaches the minimum."""
    offsets = width * task.rng.choice([-1.0, 1.0], (_SPSA_TRIALS, len(task.x)))
    points = [task.x] * len(offsets) + [*(task.x + offsets), *(task.x - offsets)]
    centre, ahead, behind = np.reshape(
        [task.block.combine(values) for values in task.values(points)], (3, -1)
    )
    curvature = math.sqrt(np.mean((ahead + behind - 2 * centre.mean()) ** 2)) / width**2
    return max(curvature, 0.1 * len(task.x))
