"""The subproblem: minimise a quadratic within the trust region, the bounds and the known walls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from upoqa.options import Options
from upoqa.problem import Problem
from upoqa.request import Floats, Mask
from upoqa.trust_region.barrier import interior_point
from upoqa.trust_region.envelope import find_envelope
from upoqa.trust_region.projection import Region, inner_products, worst_violation
from upoqa.trust_region.subproblem import SMALL_GAIN, Quadratic, curve, projected_gradient, spherical_step
from upoqa.trust_region.walls import Wall

MOST_FILL = 20  # a factorisation's work for each entry of the Hessian; beyond it, conjugate gradients run
TIGHT_GAIN = 1e-3  # their stopping rule
GAP = 1e-2  # the interior-point method's
MOST_FACES = 10  # of the box, searched for one step
CLEARANCE = 0.05  # of the radius: how far a step stays from a wall, whose normal is known to about half that
STIFFNESS = 300.0  # of the penalty for crossing a wall, over the quadratic's own curvature and slope


class TrustRegion:
    """The intersection of the elements' cylinders, or one ball.

    A variable that no element reads gets a cylinder of its own: only f_0 can move it.
    `confined` tells whether a radius limited the last step, and `obstructed` whether a wall deflected it.
    """

    def __init__(self, problem: Problem, options: Options, pattern: Any) -> None:
        self._problem, self._options = problem, options
        self._pattern, self._envelope = pattern, find_envelope(pattern)
        self._unread = np.setdiff1d(np.arange(problem.n), problem.variables)
        self._starts = np.append(problem.starts, problem.starts[-1] + 1 + np.arange(self._unread.size))
        self._variables = np.append(problem.variables, self._unread)
        self._unread_radius = 0.0
        self.confined = self.obstructed = False

    def minimiser(self, model: Quadratic, x: Floats, radii: Floats, walls: Sequence[Wall]) -> Floats:
        """A step from `x`. It lands exactly on the bounds that stop it."""
        region, model = self._region(radii), _in_range(model)
        low, high = self._problem.lower - x, self._problem.upper - x
        step = self._within_box(model, region, low, high, 1.0)
        rooms = {wall: wall.distance(x) - CLEARANCE * radii[wall.element] for wall in walls}
        crossed: dict[Wall, float] = {}
        while new := {w: room for w, room in rooms.items() if w not in crossed and w.advance(step) > room}:
            crossed |= new
            # The penalty counts as a gain, so the solvers must stop later to find the same step.
            step = self._within_box(_penalised(model, crossed, radii), region, low, high, 0.01)
        self.confined, self.obstructed = bool(worst_violation(region, step) > 0.9), bool(crossed)
        return step if np.isfinite(step).all() else np.zeros(x.size)

    def follow(self, step: Floats) -> None:
        """Let the variables that only f_0 reads go twice as far as in this step."""
        self._unread_radius = 2 * np.abs(step[self._unread]).max(initial=0.0)

    def _region(self, radii: Floats) -> Region:
        widest, n = max(radii.max(), self._unread_radius), self._problem.n
        if self._options.tr_shape == "spherical":
            return Region(np.array([0, n]), np.arange(n), np.array([widest]))
        return Region(self._starts, self._variables, np.append(radii, np.full(self._unread.size, widest)))

    def _within_box(
        self, model: Quadratic, region: Region, low: Floats, high: Floats, slack: float
    ) -> Floats:
        """An active-set method: solve on a face of the box, search along the projected path, and repeat."""
        if not self._problem.bounded:
            return self._solve(model, region, slack)
        step, slope, searched = np.zeros(low.size), model.gradient, set[bytes]()
        held, value = _pressed(step, slope, low, high), 0.0
        while (
            len(searched) < MOST_FACES
            and not held.all()
            and (face := (held * (2 + np.sign(step))).tobytes()) not in searched
        ):
            searched.add(face)
            target = self._on_face(model, region, step, held, slack)
            outside = (target < low) | (target > high)
            for point in _projected_path(step, target, low, high):
                curved = curve(model, point)
                if (lower := float(point @ (model.gradient + curved / 2))) < value:
                    step, slope, value = point, model.gradient + curved, lower
            if outside.any():
                held = held | (outside & ((step == low) | (step == high)))
            else:
                held = _pressed(step, slope, low, high)
        return step

    def _on_face(self, model: Quadratic, region: Region, step: Floats, held: Mask, slack: float) -> Floats:
        """The minimiser among the steps that agree with `step` in the held variables."""
        if not held.any():
            return self._solve(model, region, slack)
        fixed = np.where(held, step, 0.0)
        rows = np.repeat(np.arange(step.size), np.diff(model.indptr))
        # A held variable keeps a positive diagonal, so that Newton's step can still be found.
        diagonal = np.where(rows == model.indices, np.abs(model.data).max(initial=0.0), 0.0)
        face = model._replace(
            gradient=np.where(held, 0.0, model.gradient + curve(model, fixed)),
            data=np.where(held[rows] | held[model.indices], diagonal, model.data),
        )
        shares = np.sqrt(np.maximum(1 - inner_products(region, fixed, fixed), 1e-12))
        target = np.where(held, step, self._solve(face, region._replace(radii=region.radii * shares), slack))
        return target if worst_violation(region, target) <= 1 + 1e-10 else step

    def _solve(self, model: Quadratic, region: Region, slack: float) -> Floats:
        if self._options.tr_shape == "spherical":
            return spherical_step(model, region.radii[0])
        if self._options.algorithm == "paper":
            return projected_gradient(model, region, slack * SMALL_GAIN)
        self._widen_pattern(model)
        if self._envelope.work > MOST_FILL * model.data.size:
            return projected_gradient(model, region, slack * TIGHT_GAIN)
        return interior_point(model, region, self._envelope, slack * GAP)

    def _widen_pattern(self, model: Quadratic) -> None:
        """Make room in the envelope for entries that are in no element's Hessian, such as f_0's."""
        if np.array_equal(model.indptr, self._pattern.indptr) and np.array_equal(
            model.indices, self._pattern.indices
        ):
            return
        pattern = self._pattern + model._replace(data=np.ones(model.data.size)).hessian()
        if pattern.nnz > self._pattern.nnz:
            self._pattern, self._envelope = pattern, find_envelope(pattern)


def _in_range(model: Quadratic) -> Quadratic:
    """The same problem, with numbers whose squares neither overflow nor underflow."""
    size = np.abs(model.gradient).max(initial=0.0) + np.abs(model.data).max(initial=0.0)
    if 1e-30 < size < 1e30 or not 0 < size < np.inf:
        return model
    return model._replace(gradient=model.gradient / size, data=model.data / size)


def _pressed(step: Floats, slope: Floats, low: Floats, high: Floats) -> Mask:
    """The variables that the slope presses against a bound."""
    return ((step <= low) & (slope >= 0)) | ((step >= high) & (slope <= 0))


def _projected_path(start: Floats, target: Floats, low: Floats, high: Floats) -> list[Floats]:
    """Points of the way to `target`, projected into the box, back to where it first meets a bound."""
    end, direction = np.clip(target, low, high), target - start
    if not (outside := end != target).any():
        return [target]
    shares = np.ones(start.size)
    shares[outside] = (end - start)[outside] / direction[outside]
    first = shares.min()
    tried = [share for share in (1.0, 0.5, 0.25, 0.1) if share > first] + [first]
    return [np.where(shares <= share, end, start + share * direction) for share in tried]


def _penalised(model: Quadratic, rooms: dict[Wall, float], radii: Floats) -> Quadratic:
    """The quadratic, plus a penalty that holds the step's advance towards each wall at its room."""
    gradient, hessian = model.gradient.copy(), model.hessian()
    sizes = abs(hessian).sum(axis=1)
    for wall, room in rooms.items():
        own = wall.variables
        weight = STIFFNESS * (np.abs(model.gradient[own]).max() / radii[wall.element] + sizes[own].max())
        normal = sparse.csr_array((wall.normal, own, [0, own.size]), shape=(1, gradient.size))
        gradient[own] -= weight * room * wall.normal
        hessian = hessian + weight * (normal.T @ normal)
    return Quadratic.of(gradient, hessian)
