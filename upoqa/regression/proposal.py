"""What the element models say of the objective: a step, its gain, and what their errors leave in doubt."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, sparse

from upoqa.objective import Objective
from upoqa.regression.element import NoisyElement
from upoqa.request import Floats

_LARGEST_INVERSE = 300
_CAUTION = 1.0  # standard errors
_DRIFT = 0.03  # of the sampling radius: how far a slope of one standard error may move the iterate
_SIGNIFICANT = 2.0  # standard errors of a slope, beyond which that limit fades


def derivatives(
    objective: Objective,
    elements: Mapping[int, NoisyElement],
    x: Floats,
    funs: Floats,
    cautious: bool = False,
) -> tuple[Floats, Any]:
    """The gradient and the sparse Hessian at `x`.

    If `cautious`, every curvature is raised by its margin of error, so that noise alone sends no step far.
    """
    problem = objective.problem
    first, second = objective.slopes(funs)
    slopes, blocks = [], []
    for i, element in elements.items():
        slopes.append(first[i] * element.gradient)
        blocks.append(first[i] * element.hessian + second[i] * np.outer(element.gradient, element.gradient))
        if cautious:
            curvatures, axes = np.linalg.eigh(blocks[-1])
            margins = _CAUTION * abs(first[i]) * element.model.curvature_stds(axes.T)
            blocks[-1] += (axes * (margins + np.clip(-curvatures, 0.0, margins))) @ axes.T
    total = problem.variables.size
    gather = sparse.csr_array(
        (np.ones(total), (np.arange(total), problem.variables)), shape=(total, problem.n)
    )
    gradient = gather.T @ np.concatenate(slopes)
    hessian = gather.T @ sparse.block_diag([sparse.coo_array(block) for block in blocks]) @ gather
    if objective.extra_fun is not None:
        extra_gradient, extra_hessian = objective.extra_derivatives(x)
        gradient, hessian = gradient + extra_gradient, hessian + (extra_hessian + extra_hessian.T) / 2
    return gradient, sparse.csr_array(hessian)


class Proposal:
    """The models' view from `x`, with steps of at most `radii`: one for each element, and one for the rest.

    `gain` is the decrease that `step` promises. `gaps[i]` is how far element i's errors are expected to leave
    the objective above its minimum, and `metrics[i]` is the inverse Hessian in that element's variables.
    """

    def __init__(
        self,
        objective: Objective,
        elements: Mapping[int, NoisyElement],
        x: Floats,
        funs: Floats,
        radii: Floats,
    ) -> None:
        problem = objective.problem
        gradient, hessian = derivatives(objective, elements, x, funs, cautious=True)
        covariances = _slope_covariances(objective, elements, funs)
        if problem.n <= _LARGEST_INVERSE:
            total = np.zeros((problem.n, problem.n))
            for i, covariance in covariances.items():
                total[np.ix_(problem.coords[i], problem.coords[i])] += covariance
            drift = _DRIFT * max(element.radius for element in elements.values())
            hessian = _stiffened(hessian, gradient, total, drift)
        unread = np.setdiff1d(np.arange(problem.n), problem.variables)
        region = _Region([*problem.coords, unread], radii)
        step = region.minimiser(gradient, hessian)
        self.confined = bool((region.lengths(step) > 0.9 * radii).any())
        # The white boxes are free to evaluate, so their own nonlinearity need not cost a batch.
        for _ in range(30):
            self.step, self.funs = step, funs.copy()
            for i, element in elements.items():
                self.funs[i] = element.predict(step[problem.coords[i]])
            self.gain = objective.value(x, funs) - objective.value(x + step, self.funs)
            if self.gain >= -0.1 * step @ (gradient + hessian @ step / 2):
                break
            step = step / 2
        self.lengths = region.lengths(self.step)
        self.metrics = _metrics(hessian, {i: problem.coords[i] for i in elements})
        self.gaps = np.zeros(problem.q)
        for i, covariance in covariances.items():
            self.gaps[i] = np.sum(self.metrics[i] * covariance) / 2
        self.gap = float(self.gaps.sum())


class _Region:
    """The steps whose part in each index set is at most as long as that set's radius."""

    def __init__(self, index_sets: list[Any], radii: Floats) -> None:
        self._variables = np.concatenate(index_sets)
        self._owners = np.repeat(np.arange(len(index_sets)), [len(indices) for indices in index_sets])
        self._radii = radii

    def lengths(self, step: Floats) -> Floats:
        return np.asarray(np.sqrt(np.bincount(self._owners, step[self._variables] ** 2, len(self._radii))))

    def minimiser(self, gradient: Floats, hessian: Any) -> Floats:
        """Minimises the quadratic, with a penalty for a boundary: the radii are far from exact anyway."""
        if not gradient.any():
            return np.zeros_like(gradient)
        variables, owners, radii = self._variables, self._owners, self._radii
        stiffness = 10 * (self.lengths(gradient) * radii + self.lengths(abs(hessian).sum(axis=1)) * radii**2)
        # In these units the minimiser and its gain are of order one, or larger.
        cauchy = gradient @ gradient / max(abs(gradient @ (hessian @ gradient)), np.finfo(float).tiny)
        length = min(float(np.linalg.norm(gradient)) * min(float(cauchy), 1e100), float(radii.max()))
        unit = length * float(np.linalg.norm(gradient))

        def penalised(scaled: Floats) -> tuple[float, Floats]:
            step = length * scaled
            curved = hessian @ step
            excess = np.maximum((self.lengths(step) / radii) ** 2 - 1, 0.0)
            push = (4 * stiffness * excess / radii**2)[owners] * step[variables]
            value = step @ (gradient + curved / 2) + stiffness @ excess**2
            return value / unit, length / unit * (gradient + curved + np.bincount(variables, push, step.size))

        options = {"maxiter": 500, "maxcor": 20, "maxls": 50, "ftol": 1e-10, "gtol": 1e-7}
        start = np.zeros_like(gradient)
        return np.asarray(
            length * optimize.minimize(penalised, start, method="L-BFGS-B", jac=True, options=options).x
        )


def _slope_covariances(
    objective: Objective, elements: Mapping[int, NoisyElement], funs: Floats
) -> dict[int, Floats]:
    """Of each element's part in the objective's gradient."""
    first, second = objective.slopes(funs)
    return {
        i: first[i] ** 2 * element.model.gradient_covariance()
        + second[i] ** 2 * element.model.value_variance() * np.outer(element.gradient, element.gradient)
        for i, element in elements.items()
    }


def _stiffened(hessian: Any, gradient: Floats, covariance: Floats, drift: float) -> Any:
    """The Hessian, curved enough that no slope which may be noise moves the iterate by more than `drift`.

    Along a flat valley the iterate would otherwise wander away from its samples, and up the valley's bend.
    """
    curvatures, axes = np.linalg.eigh(hessian.toarray())
    stds = np.sqrt(np.maximum(np.sum(axes * (covariance @ axes), axis=0), 0.0))
    doubts = (stds / np.maximum(np.hypot(stds, gradient @ axes / _SIGNIFICANT), np.finfo(float).tiny)) ** 2
    least = doubts * stds / drift
    raises = np.where(abs(curvatures) < least, least - curvatures, 0.0)
    return sparse.csr_array(hessian + (axes * raises) @ axes.T) if raises.any() else hessian


def _metrics(hessian: Any, index_sets: Mapping[int, Any]) -> dict[int, Floats]:
    """Blocks of the inverse Hessian. In a large problem, the inverses of its blocks stand in for them."""
    if hessian.shape[0] > _LARGEST_INVERSE:
        return {i: _positive_inverse(hessian[rows][:, rows].toarray()) for i, rows in index_sets.items()}
    inverse = _positive_inverse(hessian.toarray())
    return {i: inverse[np.ix_(rows, rows)] for i, rows in index_sets.items()}


def _positive_inverse(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    return np.asarray(vectors / np.maximum(sizes, 1e-8 * sizes.max() or 1.0) @ vectors.T)
