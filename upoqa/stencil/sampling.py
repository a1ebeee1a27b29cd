"""Measures slopes and curvatures on stencils along the axes, and recovers the signs of roots."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Asking, Batch, Floats, Ints
from upoqa.result import Progress
from upoqa.stencil.models import ElementModel

_SPACING = 0.01  # of radius_final
_ROOT_EPSILON = math.sqrt(np.finfo(float).eps)
_CLEARANCE = 20  # spacings by which a root's stencil keeps clear of its change of sign

Reading = tuple[Floats, Callable[[Floats], None]]
"""Points of one element as rows, and what to do with the values there."""


class Stencils:
    """Builds batches for several elements at once. No point lies outside the bounds."""

    def __init__(self, progress: Progress) -> None:
        self._problem: Problem = progress.problem
        self._options, self._rng = progress.options, progress.rng
        self.has_failed = False  # whether a point of the last stencils had no finite value

    def slopes(self, x: Floats, wanted: Mapping[ElementModel, Ints]) -> Asking[None]:
        """Measure these entries of each gradient. Where a point fails, the other side is tried."""
        self.has_failed = False
        for model, axes in wanted.items():
            model.note_measured(axes)
        for side in (1.0, -1.0):
            yield from _read(
                {m: self._one_sided(m, x, axes, side) for m, axes in wanted.items() if axes.size}
            )
            wanted = {m: np.flatnonzero(np.isnan(m.gradient)) for m in wanted if np.isnan(m.gradient).any()}
            self.has_failed |= bool(wanted)
        for model, axes in wanted.items():
            model.gradient[axes] = 0.0

    def parabolas(self, x: Floats, wanted: Mapping[ElementModel, Ints]) -> Asking[None]:
        """Measure the slopes and curvatures along these axes. Slopes stay NaN where a point fails."""
        yield from _read({m: self._two_sided(m, x, axes) for m, axes in wanted.items() if axes.size})

    def signs(self, x: Floats, roots: Mapping[ElementModel, float]) -> Asking[dict[ElementModel, float]]:
        """Give each root's size at `x` the sign under which the root rises along its model's gradient."""
        signed = dict(roots)

        def reading(model: ElementModel, size: float) -> Reading:
            centre, slope = x[model.coords], np.nan_to_num(model.gradient)
            ahead = self._inside(model, centre + _CLEARANCE * self._spacings(model, x).max() * _unit(slope))
            rise = float(slope @ (ahead - centre))

            def take(values: Floats) -> None:
                further = _root(values)[0]
                # If it grew, it may still have crossed zero on the way.
                if further < size or abs(further + size - rise) < abs(further - size - rise):
                    signed[model] = -size

            return ahead[None], take

        yield from _read(
            {m: reading(m, r) for m, r in roots.items() if r and np.nan_to_num(m.gradient).any()}
        )
        return signed

    def _one_sided(self, model: ElementModel, x: Floats, axes: Ints, side: float) -> Reading:
        centre, spacings = x[model.coords], self._spacings(model, x)
        base = self._clear_of_zero(model, centre, spacings.max()) if model.is_root else centre
        ahead, behind = (self._inside(model, base + sign * side * spacings) for sign in (1, -1))
        ends = np.where(abs(ahead - base) >= 0.5 * abs(behind - base), ahead, behind)[axes]
        offsets = ends - base[axes]
        bends = 0.5 * offsets * model.hessian[axes, axes]

        def take(values: Floats) -> None:
            model.gradient[axes] = (values - model.value) / offsets - bends

        def take_roots(values: Floats) -> None:
            roots, earlier = math.copysign(1.0, model.value) * _root(values), np.nan_to_num(model.gradient)
            model.gradient[axes] = (roots[1:] - roots[0]) / offsets - bends
            # The base may lie across zero after all, if the gradient was unknown or far off.
            at_centre = roots[0] + np.nan_to_num(model.gradient) @ (centre - base)
            if axes.size == centre.size and at_centre * model.value < 0:
                model.gradient *= -1
            if axes.size == centre.size and earlier @ np.nan_to_num(model.gradient) < 0:
                model.value, model.gradient = -model.value, -model.gradient

        points = _along_axes(base, axes, ends)
        return (np.vstack([base, points]), take_roots) if model.is_root else (points, take)

    def _two_sided(self, model: ElementModel, x: Floats, axes: Ints) -> Reading:
        centre = x[model.coords]
        widths = np.sqrt(self._spacings(model, x) * self._options.radius_init)
        ahead, behind = (self._inside(model, centre + sign * widths) - centre for sign in (1, -1))
        far, near = np.where(ahead >= -behind, (ahead, behind), (behind, ahead))
        near = np.where(abs(near) < 0.5 * abs(far), 0.5 * far, near)  # beside a bound, both lie on one side
        ends = [self._inside(model, centre + offsets)[axes] for offsets in (far, near)]

        def take(values: Floats) -> None:
            offsets = ends - centre[axes]
            chords = (values.reshape(2, -1) - model.value) / offsets
            curvatures = 2 * (chords[0] - chords[1]) / (offsets[0] - offsets[1])
            model.gradient[axes] = chords[0] - 0.5 * curvatures * offsets[0]
            _set_diagonal(model, axes, curvatures, self._options.radius_init)
            model.note_measured(axes)

        return np.vstack([_along_axes(centre, axes, own) for own in ends]), take

    def _clear_of_zero(self, model: ElementModel, centre: Floats, spacing: float) -> Floats:
        """A point nearby, around which the root keeps its sign. Without a gradient, any direction must do."""
        direction = _unit(np.nan_to_num(model.gradient))
        if not direction.any():
            direction = self._rng.standard_normal(centre.size)
        return self._inside(model, centre + math.copysign(_CLEARANCE * spacing, model.value) * direction)

    def _spacings(self, model: ElementModel, x: Floats) -> Floats:
        """Well below the accuracy wanted, but wide enough for the rounding of x and of the values."""
        radius, curvatures = self._options.radius_init, np.abs(np.diag(model.hessian))
        lengths = np.maximum(np.abs(x[model.coords]), radius)
        if not model.is_root and (curvatures > 0).all():
            lengths = np.clip(np.sqrt(abs(model.value) / curvatures), lengths, 1e4 * lengths)
        return np.maximum(_ROOT_EPSILON * lengths, _SPACING * self._options.radius_final)

    def _inside(self, model: ElementModel, point: Floats) -> Floats:
        return np.clip(point, self._problem.lower[model.coords], self._problem.upper[model.coords])


def _set_diagonal(model: ElementModel, axes: Ints, curvatures: Floats, radius: float) -> None:
    """Scale rows and columns to the measured curvatures, which keeps what is known of the correlations."""
    slopes, hessian = np.nan_to_num(model.gradient[axes]), model.hessian
    curvatures = np.where(np.isnan(curvatures), hessian[axes, axes], curvatures)
    # Secant updates work best from a convex start. Negative curvature is kept where no slope leads away.
    is_sloping = abs(slopes) > 0.01 * radius * abs(curvatures)
    curvatures = np.where(is_sloping, np.maximum(abs(curvatures), 0.1 * abs(slopes) / radius), curvatures)
    factors, agrees = np.ones(len(hessian)), curvatures * hessian[axes, axes] > 0
    factors[axes] = np.sqrt(agrees * curvatures / np.where(agrees, hessian[axes, axes], 1.0))
    hessian *= np.outer(factors, factors)
    hessian[axes, axes] = curvatures


def _read(readings: Mapping[ElementModel, Reading]) -> Asking[None]:
    if not readings:
        return
    counts = [len(points) for points, _ in readings.values()]
    elements = np.repeat([model.position for model in readings], counts)
    answers = yield Batch(elements, np.concatenate([points.ravel() for points, _ in readings.values()]))
    values = np.where(np.isfinite(answers.values), answers.values, np.nan)
    for (_, take), own in zip(readings.values(), np.split(values, np.cumsum(counts)), strict=False):
        take(own)


def _along_axes(base: Floats, axes: Ints, ends: Floats) -> Floats:
    points = np.tile(base, (axes.size, 1))
    points[np.arange(axes.size), axes] = ends
    return points


def _root(squares: Floats) -> Floats:
    return np.sqrt(np.maximum(squares, 0.0))


def _unit(vector: Floats) -> Floats:
    return vector / (float(np.linalg.norm(vector)) or 1.0)
