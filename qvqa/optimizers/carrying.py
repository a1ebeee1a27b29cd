"""Turns a task's priors and carried models into UPOQA's first models, and its last ones back."""

from collections.abc import Mapping

import numpy as np

import upoqa
from qvqa.arrays import Floats
from qvqa.optimizers.models import Prior, StateModel
from qvqa.optimizers.task import Task
from qvqa.variational.objective import Key

# These three are in the task's variables, where a typical curvature is one.
_RIDGE = 0.05  # of its diagonal, added to a guess: angles that it takes for redundant seldom quite are
_FLATTEST = 0.05
_LEAST_SLOPE = 0.01  # of the curvature. With less, only a negative curvature leads away from a saddle


def first_models(task: Task) -> dict[Key, upoqa.Model]:
    """Whatever is known of each element at `task.x`. UPOQA measures the rest."""
    block, models = task.block, dict[Key, upoqa.Model]()
    for key, coords in block.coords.items():
        if len(moving := [label for label in key if (label,) in block.coords]) > 1:
            continue
        x, scales = task.x[coords], task.scales[coords]
        prior, carried = task.priors.get(moving[0], Prior()), task.models.get(moving[0])
        if carried is not None and len(carried.angles) > len(x):
            carried = None
        if len(key) == 1:
            models[key] = _energy_model(x, scales, prior, carried)
        else:
            gradient = _overlap_gradient(sum(key) - moving[0], len(x), prior, carried)
            models[key] = upoqa.Model(x, gradient * scales, np.zeros((len(x), len(x))))
    return models


def last_models(task: Task, found: Mapping[Key, upoqa.Model], signed: set[Key]) -> dict[int, StateModel]:
    """Each state's models in radians. Of the overlaps, only the `signed` ones with frozen states are kept."""
    models = {}
    for key, model in found.items():
        if len(key) == 1 and model.x.size and not np.isnan(model.gradient).any():
            scales = task.scales[task.block.coords[key]]
            overlaps = {
                sum(pair) - key[0]: found[pair].gradient / scales
                for pair in sorted(signed & found.keys())
                if np.array_equal(task.block.coords[pair], task.block.coords[key])
                and np.isfinite(found[pair].gradient).all()
            }
            hessian = _convex(model.hessian) / np.outer(scales, scales)
            models[key[0]] = StateModel(model.x * scales, model.gradient / scales, hessian, overlaps)
    return models


def _energy_model(x: Floats, scales: Floats, prior: Prior, carried: StateModel | None) -> upoqa.Model:
    size, square = len(x), np.outer(scales, scales)
    gradient, unknown = np.full((2, size), np.nan)
    curvatures = unknown if prior.curvatures is None else prior.curvatures * scales**2
    hessian = _guess(None if prior.hessian is None else prior.hessian * square, curvatures)
    old = 0 if carried is None else len(carried.angles)
    if carried is not None:
        way = x[:old] * scales[:old] - carried.angles
        gradient[:old] = (carried.gradient + carried.hessian @ way) * scales[:old]
        hessian = _grafted(
            hessian, carried.hessian * square[:old, :old], is_coupled=prior.hessian is not None
        )
    if prior.slopes is not None:
        gradient = np.where(np.isnan(prior.slopes), gradient, prior.slopes * scales)
    saddles = np.flatnonzero(np.nan_to_num(abs(gradient)) < -_LEAST_SLOPE * curvatures)
    hessian[saddles, saddles] = curvatures[saddles]
    return upoqa.Model(x, gradient, hessian)


def _guess(hessian: Floats | None, curvatures: Floats) -> Floats:
    """Positive definite, with the measured curvatures on its diagonal; but zero where nothing is known."""
    measured = np.maximum(abs(curvatures), _FLATTEST)
    if hessian is None:
        return np.diag(np.nan_to_num(measured))
    guessed = np.maximum(np.diag(hessian), _FLATTEST)
    diagonal = np.diag(hessian) + _RIDGE * guessed
    factors = np.sqrt(np.where(np.isnan(measured), guessed, measured) / diagonal)
    return np.asarray((hessian + np.diag(_RIDGE * guessed)) * np.outer(factors, factors))


def _grafted(guess: Floats, learnt: Floats, is_coupled: bool) -> Floats:
    """The guess with its leading block replaced by the learnt one.

    By the guess, a new angle does partly what some old ones do. That part takes their learnt curvature, and
    only the rest keeps the guessed one, so the whole stays positive definite.
    """
    old = len(learnt)
    mimics: Floats = np.zeros((old, len(guess) - old))
    if is_coupled and mimics.size:
        mimics = np.asarray(np.linalg.solve(guess[:old, :old], guess[:old, old:]), dtype=np.float64)
    across = learnt @ mimics
    return np.block(
        [[learnt, across], [across.T, guess[old:, old:] + mimics.T @ (across - guess[:old, old:])]]
    )


def _overlap_gradient(other: int, size: int, prior: Prior, carried: StateModel | None) -> Floats:
    """The carried entries, then the guessed ones with a sign that agrees. NaN where there is neither."""
    gradient = np.array(prior.overlaps.get(other, np.full(size, np.nan)))
    if carried is not None and (learnt := carried.overlaps.get(other)) is not None:
        if gradient[: len(learnt)] @ np.nan_to_num(learnt) < 0:
            gradient = -gradient
        gradient[: len(learnt)] = learnt
    return gradient


def _convex(hessian: Floats) -> Floats:
    """An excited state's energy curves down towards lower states, where the penalties turn it up again."""
    curvatures, axes = np.linalg.eigh(hessian)
    return np.asarray((axes * np.maximum(abs(curvatures), 1e-8)) @ axes.T)
