"""Each element's quadratic model at the iterate, their sum, and the secant update of their Hessians."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from upoqa.objective import Objective
from upoqa.request import Floats, Ints
from upoqa.trust_region.dense import dense_extra_derivatives

_LEAST_CURVATURE = 0.2  # of the model's own along a step, that an update leaves (Powell's damping)
_SIGN_MARGIN = 0.1  # of the most that a root could have changed: the error that its model is allowed


@dataclass(eq=False)
class ElementModel:
    """It models the element, or the signed root of one that is a square. NaN marks what is not yet known."""

    position: int
    coords: Ints
    is_root: bool
    value: float
    gradient: Floats
    hessian: Floats
    is_measured: bool = False  # the whole gradient, at the iterate
    drift: float = 0.0  # an estimate of the gradient's squared error
    predicted_gradient: Floats = field(init=False)  # at the iterate, before any value there was known

    def outer_derivatives(self, objective: Objective) -> tuple[float, float]:
        """The first and second derivatives of the element's term by the modelled value."""
        own = self.value**2 if self.is_root else self.value
        first, second = (objective.term(self.position, own, order) for order in (1, 2))
        return (2 * self.value * first, 2 * first + 4 * own * second) if self.is_root else (first, second)

    def shift(self, step: Floats) -> None:
        """Move the model's centre by its own part of `step`."""
        own = step[self.coords]
        bend = self.hessian @ own
        self.value += float(own @ (self.gradient + 0.5 * bend))
        self.gradient = self.predicted_gradient = self.gradient + bend
        self.is_measured = self.is_measured and not own.any()

    def is_sure_of_sign(self, size: float, step: Floats) -> bool:
        """Whether a root of this size, after `step`, is so near its prediction that it has the same sign."""
        reach = float(np.linalg.norm(self.gradient) * np.linalg.norm(step[self.coords]))
        return abs(size - abs(self.value)) + _SIGN_MARGIN * reach < 0.5 * abs(self.value)

    def interpolate(self, value: float, step: Floats) -> None:
        """Take the true value at the end of `step`, by the least change of the gradient (Broyden)."""
        own = step[self.coords]
        if own.any():
            slope = (value - self.value) / float(own @ own)
            # If the gradient was exact, the error is all curvature, which by now has twice the mean slope.
            self.gradient = self.gradient + (1 if self.drift else 2) * slope * own
            # The error was seen along one direction. It is taken to be as large along all others.
            self.drift += own.size * (2 * slope) ** 2 * float(own @ own)
        self.value = value

    def note_measured(self, axes: Ints) -> None:
        if axes.size == self.coords.size:
            self.is_measured, self.drift = True, 0.0

    def is_worn(self, objective: Objective, gain: float) -> bool:
        """Whether the gradient's error may cost more than the last step has gained.

        A term near a minimum of its own, such as a penalty that is nearly met, needs only a rough gradient.
        """
        if self.is_measured:
            return False
        first, second = self.outer_derivatives(objective)
        if second <= 0:
            return first != 0 or second != 0
        size = float(self.gradient @ self.gradient)
        return first**2 / (2 * second) * min(self.drift, size) >= gain * size


def overall(models: Sequence[ElementModel], objective: Objective, x: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian of f_0 + sum_i w_i h_i(m_i) at `x`."""
    gradient, hessian = dense_extra_derivatives(objective, x)
    for coords, group in _by_coords(models).items():
        first, second = np.transpose([model.outer_derivatives(objective) for model in group])
        slopes = np.array([model.gradient for model in group])
        block = (slopes.T * second) @ slopes
        for model, weight in zip(group, first, strict=True):
            block += weight * model.hessian
        gradient[list(coords)] += first @ slopes
        hessian[np.ix_(coords, coords)] += block
    return gradient, hessian


def learn_curvature(
    errors: Mapping[ElementModel, Floats], objective: Objective, step: Floats, hessian: Floats
) -> None:
    """Change each Hessian so that it explains the error of its predicted gradient after `step`.

    Elements of the same variables change least in one metric, so that together they make the BFGS update of
    their block of the overall `hessian` (Dennis, Martinez and Tapia's structured secant method). No element
    need be convex by itself.
    """
    for coords, group in _by_coords(list(errors)).items():
        own = step[list(coords)]
        if not own.any():
            continue
        bend = hessian[np.ix_(coords, coords)] @ own
        error = sum(model.outer_derivatives(objective)[0] * errors[model] for model in group)
        expected, excess = float(own @ bend), float(own @ error)
        share, direction = 1.0, own
        if expected > 0:
            if excess < (_LEAST_CURVATURE - 1) * expected:
                share = (_LEAST_CURVATURE - 1) * expected / excess
            direction = bend + share * error + np.sqrt(1 + share * excess / expected) * bend
        direction = direction / (direction @ own)
        for model in group:
            change = np.outer(share * (errors[model] - 0.5 * (errors[model] @ own) * direction), direction)
            model.hessian += change + change.T


def _by_coords(models: Sequence[ElementModel]) -> dict[tuple[int, ...], list[ElementModel]]:
    groups = defaultdict(list)
    for model in models:
        if model.coords.size:
            groups[tuple(model.coords.tolist())].append(model)
    return groups
