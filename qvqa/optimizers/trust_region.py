"""UPOQA on the objective's elements."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import upoqa
from qvqa.optimizers.carrying import first_models, last_models
from qvqa.optimizers.stall import StalledError
from qvqa.optimizers.task import NOISY_SLACK, Task
from qvqa.variational.objective import Key, Objective
from qvqa.variational.queries import Estimate, Overlap

_UNLIMITED = 10**12  # the meter holds the budget
_STOPPED_BY_CALLBACK = 4  # the result's status
_POINTS = 100  # for each variable. More, and so noisier, would only lead the first steps astray


def by_elements(objective: Objective, tasks: Sequence[Task]) -> bool:
    """A solver for each block, in step so that a round of them all is one job. Says whether all converged."""
    for task in tasks:
        task.share_samples(_POINTS)
    solvers = [
        upoqa.Solver(
            task.x,
            task.block.coords,
            weights=task.block.weights,
            xforms=task.block.xforms,
            callback=partial(_report, task),
            **({"frequencies": _frequencies(task)} if task.rounds is not None else _exact_options(task)),
            **_options(task),
        )
        for task in tasks
    ]
    try:
        while asked := [(task, s, s.ask()) for task, s in zip(tasks, solvers, strict=True) if not s.done]:
            batch = [
                task.request(cast(Key, r.element), r.x, r.samples)
                for task, _, requests in asked
                for r in requests
            ]
            estimates = iter(objective.measure(batch))
            for _, solver, requests in asked:
                solver.tell([_told(next(estimates)) for _ in requests])
    finally:
        results = [solver.result() for solver in solvers]
        for task, result in zip(tasks, results, strict=True):
            task.x = result.x
            if task.rounds is None:
                task.models = task.models | last_models(task, result.models, _real_overlaps(task))
    return all(map(_converged, tasks, results))


def as_one_element(task: Task) -> bool:
    task.share_samples(_POINTS)
    solver = upoqa.Solver(task.x, [None], **_options(task))
    try:
        while not solver.done:
            solver.tell(task.totals([request.x for request in solver.ask()]).tolist())
            if solver.result().nit:
                task.check_stall()
    finally:
        task.x = solver.result().x
    return bool(solver.result().success)


def _options(task: Task) -> dict[str, Any]:
    return {
        "radius_init": task.radius,
        "radius_final": task.final_radius,
        "maxiter": _UNLIMITED,
        "maxfev": _UNLIMITED if task.rounds is None else task.rounds // task.samples,
        "f_tolerance": task.tolerance
        * (0.1 if task.rounds is not None else 0.01 if task.stop_on_stall else 1e-3),
        "seed": int(task.rng.integers(2**32)),
    }


def _exact_options(task: Task) -> dict[str, Any]:
    """Without shots. Between real states, a squared overlap is modelled through its nearly linear root."""
    real = _real_overlaps(task)
    return {
        "algorithm": "stencil",
        "squares": dict.fromkeys(real - task.block.xforms.keys(), True),
        "known": {key: model for key, model in first_models(task).items() if len(key) == 1 or key in real},
    }


def _real_overlaps(task: Task) -> set[Key]:
    block = task.block
    queries = {key: block.query(key, block.x0[coords]) for key, coords in block.coords.items()}
    return {
        key
        for key, query in queries.items()
        if isinstance(query, Overlap) and all(getattr(t.ansatz, "real", True) for t in (query.bra, query.ket))
    }


def _converged(task: Task, result: Any) -> bool:
    """With shots, UPOQA succeeds once noise hides its progress, however large that noise is."""
    if result.status == _STOPPED_BY_CALLBACK:
        return task.stop_on_stall
    return bool(result.success and result.get("gap", 0.0) <= NOISY_SLACK * task.tolerance)


def _frequencies(task: Task) -> list[list[float]]:
    """The strongest wave comes first: that of a full rotation between two states, at twice the angle."""
    return [
        sorted((base * harmonic for harmonic in range(1, order + 1)), key=lambda f: abs(f - 2 * scale))
        for (base, order), scale in zip(task.series(), task.scales, strict=True)
    ]


def _told(estimate: Estimate) -> "float | upoqa.Measurement":
    return upoqa.Measurement(estimate.value, estimate.std) if estimate.std else estimate.value


def _report(task: Task, intermediate_result: Any) -> None:
    task.x = intermediate_result.x
    try:
        raised = task.report(intermediate_result.funs, intermediate_result.resolution)
    except StalledError:
        raise StopIteration from None  # the other blocks go on
    if raised:
        intermediate_result.manager.update_weights(raised)
