"""The state of a search in which every call teaches every element, and its moves."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from upoqa.fitting import SharedModels
from upoqa.interpolation.sampling import usable
from upoqa.interpolation.start import RETREAT
from upoqa.problem import Problem
from upoqa.request import Floats, Ints
from upoqa.result import Progress
from upoqa.trust_region.dense import boxed_step, dense_extra_derivatives
from upoqa.variables import ROUNDING
from upoqa.vector.packing import Calling

_OUTLIER = 1e4  # times the size of the values and of their expected change: it would spoil the models
_EXPANSIONS = 4  # of the transformed models, in the search for one step
_UNEVEN = 100.0  # between the roots of two variables' curvatures, before their scales change
_ATTEMPTS = 6  # at a point that fails


class Group(NamedTuple):
    """The elements that read the same variables."""

    elements: Ints
    coords: Ints
    models: SharedModels


def element_groups(problem: Problem) -> dict[tuple[int, ...], list[int]]:
    """The elements that read each set of variables."""
    groups = defaultdict(list)
    for i in np.flatnonzero(problem.sizes).tolist():
        groups[tuple(problem.coords[i].tolist())].append(i)
    return groups


class VectorSearch:
    """The iterate is the best point so far, which `progress` keeps."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._problem, self._objective = progress, progress.problem, progress.objective
        self._groups = [
            Group(np.array(elements), np.array(coords), SharedModels(len(elements), progress.x[list(coords)]))
            for coords, elements in element_groups(self._problem).items()
        ]
        self._scale = np.inf  # of the values' changes on the first stencil

    def start(self, radius: float) -> Calling[None]:
        """Take what is known, and complete it with steps along the axes."""
        progress, problem = self._progress, self._problem
        wanted = np.zeros(problem.n, dtype=np.bool_)
        for group in self._groups:
            self._take_known(group)
            missing = group.models.unexplored(progress.x[group.coords], radius)
            wanted[group.coords] |= (missing**2).sum(axis=0) > 0.5 / group.coords.size
        steps = radius * _shared_axes(problem, np.flatnonzero(wanted))
        if not (self._objective.slopes(progress.funs)[1] > 0).any() and not progress.known.elements:
            steps = np.vstack([steps, -steps])  # all curvature lies in the elements themselves
        yield from self._explore(steps, is_first=True)
        progress.derivatives, progress.models = self._derivatives, self._flat_models

    def propose(self, radius: float) -> tuple[Floats, float]:
        """A step within the radius and the bounds, and the decrease that the models expect of it.

        The transforms are applied to the quadratic models themselves, so the square of one is quartic.
        """
        x, funs, problem = self._progress.x, self._progress.funs, self._problem
        for group in self._groups:
            group.models.fit(x[group.coords], funs[group.elements], radius)
        step, before = np.zeros(problem.n), self._progress.fun
        lowest = before
        for _ in range(_EXPANSIONS):
            gradient, hessian = self._expansion(step)
            trial = boxed_step(
                gradient - hessian @ step, hessian, radius, problem.lower - x, problem.upper - x
            )
            for _ in range(8):
                if (value := self._objective.value(x + trial, self._predicted(trial))) < lowest:
                    break
                trial = (trial + step) / 2
            else:
                break
            step, lowest, gain = trial, value, lowest - value
            if gain < 0.01 * (before - lowest) or not (self._objective.xforms or self._objective.extra_fun):
                break
        return step, before - lowest

    def try_step(self, step: Floats) -> Calling[float]:
        """The decrease along a step, or NaN if the call failed."""
        before = self._progress.fun
        point = self._problem.moved(self._progress.x, step)
        values = yield from self._call(point[None])
        return before - self._objective.value(point, values[0])

    def improve_geometry(self, radius: float) -> Calling[bool | None]:
        """One call, in each group's least explored direction. None if none is needed, False if it fails."""
        x, step = self._progress.x, np.zeros(self._problem.n)
        for group in self._groups:
            if not step[group.coords].any() and len(
                missing := group.models.unexplored(x[group.coords], radius)
            ):
                step[group.coords] = self._feasible(radius * missing[0], group)
        return (yield from self._explore(step[None])) if step.any() else None

    def balance_scales(self) -> float:
        """Give much stiffer variables smaller units. Returns the least factor, which is a power of two."""
        progress, problem = self._progress, self._problem
        stiffness = np.sqrt(np.abs(np.diag(self._expansion(np.zeros(problem.n))[1])))
        inside = (stiffness > 0) & (problem.lower < progress.x) & (progress.x < problem.upper)
        if not inside.any() or stiffness[inside].max() < _UNEVEN * stiffness[inside].min():
            return 1.0
        # No variable goes to where its rounding matters.
        least = np.maximum(1e-4, 100 * ROUNDING * np.abs(progress.x) / progress.options.radius_final)
        wanted = np.where(inside, np.maximum(stiffness[inside].min() / stiffness, least), 1.0)
        factors = 2.0 ** np.ceil(np.log2(np.minimum(wanted, 1.0)))
        progress.rescale(factors)
        for group in self._groups:
            group.models.rescale(factors[group.coords])
        progress.derivatives, progress.models = self._derivatives, self._flat_models
        return float(factors.min())

    def _feasible(self, step: Floats, group: Group) -> Floats:
        """Downhill along this direction, or else whichever way the bounds allow the most of it."""
        x, problem = self._progress.x[group.coords], self._problem
        slopes = self._objective.slopes(self._progress.funs)[0][group.elements] @ group.models.gradients
        step = -step if slopes @ step > 0 else step
        ahead, behind = (problem.moved(x, sign * step, group.coords) - x for sign in (1, -1))
        return ahead if ahead @ step >= -0.8 * behind @ step else behind

    def _explore(self, steps: Floats, is_first: bool = False) -> Calling[bool]:
        """Evaluate these steps from the iterate. One that fails turns and shrinks. Says if all worked."""
        x = self._progress.x
        for _ in range(_ATTEMPTS):
            if not len(steps):
                break
            values = yield from self._call(self._problem.around(x, steps), is_first)
            steps, is_first = RETREAT * steps[np.isnan(values).any(axis=1)], False
        return not len(steps)

    def _call(self, points: Floats, is_first: bool = False) -> Calling[Floats]:
        """Values go to the models and the best point. Outliers that raise the objective count as failures."""
        progress = self._progress
        x, funs, before = progress.x, progress.funs, progress.fun
        values = usable((yield points))
        changes = np.linalg.norm(np.nan_to_num(values - funs), axis=1)
        if is_first:
            self._scale = float(changes[changes > 0].min(initial=np.inf))
        for point, own, change in zip(points, values, changes, strict=True):
            expected = np.linalg.norm(self._predicted(point - x) - funs) if progress.models else 0.0
            usual = np.linalg.norm(funs) + expected + self._scale
            if change > _OUTLIER * usual and not self._objective.value(point, own) < before:
                own[np.abs(own - funs) > usual] = np.nan
            progress.offer(point, own)
        for group in self._groups:
            group.models.add(points[:, group.coords], values[:, group.elements])
        return values

    def _take_known(self, group: Group) -> None:
        progress, models = self._progress, group.models
        x, funs, known = progress.x, progress.funs, progress.known
        models.add(x[None, group.coords], funs[None, group.elements])
        if not known.elements:
            return
        evaluations = [known.evaluations(i, x, funs[i]) for i in group.elements]
        if all(np.array_equal(points, evaluations[0][0]) for points, _ in evaluations):
            models.add(evaluations[0][0], np.transpose([values for _, values in evaluations]))
        for row, i in enumerate(group.elements):
            if (model := known.model(i, x, funs[i])) is not None:
                models.gradients[row], models.hessians[row] = np.nan_to_num(model.gradient), model.hessian

    def _predicted(self, step: Floats) -> Floats:
        values, point = self._progress.funs.copy(), self._progress.x + step
        for elements, coords, models in self._groups:
            values[elements] += models.expanded(point[coords] - models.centre)[0]
        return values

    def _expansion(self, step: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of f_0 + sum_i w_i h_i(m_i), a step from the iterate."""
        point = self._progress.x + step
        first, second = self._objective.slopes(self._predicted(step) if step.any() else self._progress.funs)
        gradient, hessian = dense_extra_derivatives(self._objective, point)
        for elements, coords, models in self._groups:
            slopes = models.expanded(point[coords] - models.centre)[1]
            gradient[coords] += first[elements] @ slopes
            bends = np.tensordot(first[elements], models.hessians, 1)
            hessian[np.ix_(coords, coords)] += bends + (slopes.T * second[elements]) @ slopes
        return gradient, hessian

    def _derivatives(self) -> tuple[Floats, Any]:
        gradient, hessian = self._expansion(np.zeros(self._problem.n))
        return gradient, sparse.csr_array(hessian)

    def _flat_models(self) -> tuple[Floats, Floats]:
        gradients, hessians = ([np.empty(0)] * self._problem.q for _ in range(2))
        for elements, coords, models in self._groups:
            slopes = models.expanded(self._progress.x[coords] - models.centre)[1]
            for row, i in enumerate(elements):
                gradients[i], hessians[i] = slopes[row], models.hessians[row].ravel()
        return np.concatenate(gradients), np.concatenate(hessians)


def _shared_axes(problem: Problem, variables: Ints) -> Floats:
    """Rows that move each of these variables once. Those without a common reader move together."""
    rows: list[tuple[list[int], set[int]]] = []
    for j in variables.tolist():
        row = next((row for row in rows if row[1].isdisjoint(problem.readers_of[j])), None)
        if row is None:
            rows.append(row := ([], set()))
        row[0].append(j)
        row[1].update(problem.readers_of[j])
    return np.reshape([np.bincount(moved, minlength=problem.n) for moved, _ in rows], (-1, problem.n)) * 1.0
