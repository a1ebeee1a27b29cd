"""What the element models say of the objective: a step, its gain, and what their errors leave in doubt."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from upoqa.objective import Objective
from upoqa.regression.element import NoisyElement
from upoqa.request import Floats, Mask
from upoqa.trust_region.overall import Expansion, OverallModel
from upoqa.trust_region.subproblem import Quadratic

LARGEST_INVERSE = 300
_CAUTION = 1.0  # standard errors
_DRIFT = 0.03  # of the sampling radius: how far a slope of one standard error may move the iterate
_SIGNIFICANT = 2.0  # standard errors of a slope, beyond which that limit fades
_SURE = 3.0  # standard errors, beyond which a sign is taken for certain


def expand(elements: Mapping[int, NoisyElement], overall: OverallModel) -> Expansion:
    """The derivatives of the elements' last fits."""
    return overall.expansion._replace(
        gradients=np.concatenate([element.gradient for element in elements.values()]),
        hessians=np.concatenate([element.hessian.ravel() for element in elements.values()]),
    )


class Proposal:
    """A step from `x` within the elements' `radii`, and the doubt that the models' errors leave.

    `gain` is the decrease that `step` promises, and `remainder` a cautious estimate of all that is left.
    `gaps[i]` is how far element i's errors are expected to leave the objective above its minimum, and
    `metrics[i]` is the inverse Hessian in that element's variables.
    """

    def __init__(
        self,
        overall: OverallModel,
        elements: Mapping[int, NoisyElement],
        x: Floats,
        funs: Floats,
        radii: Floats,
    ) -> None:
        objective, problem = overall.objective, overall.problem
        overall.expansion = expand(elements, overall)
        model = overall.total(_cautious_terms(overall, elements, funs), x)
        gradient, hessian = model.gradient, model.hessian()
        covariances = _slope_covariances(objective, elements, funs)
        loose = ~_pinned(objective, x, gradient, covariances)
        self.remainder = np.inf
        if problem.n <= LARGEST_INVERSE:
            total = np.zeros((problem.n, problem.n))
            for i, covariance in covariances.items():
                total[np.ix_(problem.coords[i], problem.coords[i])] += covariance
            reach = max(element.radius for element in elements.values())
            hessian, block = hessian.toarray(), np.ix_(loose, loose)
            fitted = overall.quadratic(overall.expansion, x, funs).hessian().toarray()[block]
            self.remainder = _remainder(gradient[loose], fitted, hessian[block] - fitted, total[block], reach)
            hessian[block] = _stiffened(hessian[block], gradient[loose], total[block], _DRIFT * reach)
        step, changes = overall.step(x, funs, radii, Quadratic.of(gradient, hessian))
        self.step, self.funs, self.lengths = step, funs + changes, problem.norms(step)
        self.longest = float(max(self.lengths.max(), np.abs(step).max()))
        self.confined = overall.region.confined
        self.gain = objective.value(x, funs) - objective.value(x + step, self.funs)
        self.metrics = _metrics(hessian, loose, {i: problem.coords[i] for i in elements})
        self.gaps = np.zeros(problem.q)
        for i, covariance in covariances.items():
            self.gaps[i] = np.sum(self.metrics[i] * covariance) / 2
        self.gap = float(self.gaps.sum())


def _cautious_terms(overall: OverallModel, elements: Mapping[int, NoisyElement], funs: Floats) -> Expansion:
    """Every curvature is raised by its margin of error, so that noise alone sends no step far."""
    terms, weights = overall.terms(overall.expansion, funs), overall.objective.slopes(funs)[0]
    for i, element in elements.items():
        block = terms.hessians[terms.starts[i] : terms.starts[i + 1]].reshape(element.size, element.size)
        curvatures, axes = np.linalg.eigh(block)
        margins = _CAUTION * abs(weights[i]) * element.model.curvature_stds(axes.T)
        block += (axes * (margins + np.clip(-curvatures, 0.0, margins))) @ axes.T
    return terms


def _pinned(objective: Objective, x: Floats, gradient: Floats, covariances: Mapping[int, Floats]) -> Mask:
    """The variables that are fixed, or surely pressed against a bound. Their errors cost nothing."""
    problem = objective.problem
    variances = np.concatenate([covariance.diagonal() for covariance in covariances.values()])
    margins = _SURE * np.sqrt(np.bincount(problem.variables, variances.clip(0.0), problem.n))
    pressed: Mask = (x <= problem.lower) & (gradient > margins) | (x >= problem.upper) & (gradient < -margins)
    return pressed | ~objective.variables.free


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


def _stiffened(hessian: Floats, gradient: Floats, covariance: Floats, drift: float) -> Floats:
    """The Hessian, curved enough that no slope which may be noise moves the iterate by more than `drift`.

    Along a flat valley the iterate would otherwise wander away from its samples, and up the valley's bend.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    stds = np.sqrt(np.maximum(np.sum(axes * (covariance @ axes), axis=0), 0.0))
    doubts = (stds / np.maximum(np.hypot(stds, gradient @ axes / _SIGNIFICANT), np.finfo(float).tiny)) ** 2
    least = doubts * stds / drift
    raises = np.where(abs(curvatures) < least, least - curvatures, 0.0)
    return np.asarray(hessian + (axes * raises) @ axes.T)


def _remainder(gradient: Floats, hessian: Floats, margin: Floats, covariance: Floats, reach: float) -> float:
    """How far down the minimum may be, summed over the Hessian's axes.

    Where the curvature may be zero, a significant slope may lead anywhere. Of any other slope only its effect
    within the samples' `reach` is known.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    margins, variances = (np.sum(axes * (matrix @ axes), axis=0).clip(0.0) for matrix in (margin, covariance))
    slopes = gradient @ axes
    squares = slopes**2 + variances
    curved = np.where(curvatures > margins, squares / (2 * (curvatures - margins)), np.inf)
    descends = (slopes**2 > _SURE**2 * variances) | (curvatures < -_SURE * margins)
    return float(np.where(descends, curved, np.minimum(curved, reach * np.sqrt(squares))).sum())


def _metrics(hessian: Any, loose: Mask, index_sets: Mapping[int, Any]) -> dict[int, Floats]:
    """Blocks of the inverse Hessian. In a large problem, the inverses of its blocks stand in for them."""
    if sparse.issparse(hessian):
        return {
            i: _positive_inverse(hessian[rows][:, rows].toarray(), loose[rows])
            for i, rows in index_sets.items()
        }
    inverse = _positive_inverse(hessian, loose)
    return {i: inverse[np.ix_(rows, rows)] for i, rows in index_sets.items()}


def _positive_inverse(matrix: Floats, loose: Mask) -> Floats:
    """In the loose variables, and zero in the others."""
    inverse, block = np.zeros_like(matrix), np.ix_(loose, loose)
    values, vectors = np.linalg.eigh(matrix[block])
    sizes = np.abs(values)
    inverse[block] = vectors / np.maximum(sizes, 1e-8 * sizes.max(initial=0.0) or 1.0) @ vectors.T
    return inverse
