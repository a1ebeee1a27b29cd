"""Evaluations that back off from NaN and infinity."""

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Batch, Floats, Mask
from upoqa.result import Asking

LARGEST_VALUE = 1e150  # beyond this, squares overflow
RETREATS = (0.9, 0.8, 0.5, 0.5, 0.5, 0.25, 0.25)


def evaluate(batch: Batch) -> Asking[Floats]:
    """The values of a batch, which may be empty. Every unusable value becomes NaN."""
    if not batch.elements.size:
        return np.empty(0)
    return usable((yield batch).values)


def usable(values: Floats) -> Floats:
    return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)


def evaluate_step(
    problem: Problem, x: Floats, funs: Floats, step: Floats, asked: Mask
) -> Asking[tuple[Floats, Floats]]:
    """The point `x + step` and its element values, evaluating the elements `asked`.

    Where an element fails, only its variables retreat towards `x` and only their readers are asked again.
    With many elements, waiting for a round in which none fails could take for ever.
    """
    trial, values = x + step, funs.copy()
    values[asked] = yield from evaluate(problem.at(trial, asked))
    for factor in RETREATS:
        failed = np.isnan(values)
        if not failed.any():
            break
        retreating = problem.read_by(failed) & (trial != x)
        trial[retreating] = x[retreating] + factor * (trial - x)[retreating]
        again = problem.readers(retreating)
        values[again] = yield from evaluate(problem.at(trial, again))
    return trial, values
