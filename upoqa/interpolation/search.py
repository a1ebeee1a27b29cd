"""The state of a trust-region search, and the moves that the main loop is made of."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from upoqa.interpolation.geometry import farthest_points, geometry_points
from upoqa.interpolation.memory import allocate_memory, remember, sharpen
from upoqa.interpolation.models import allocate, expand
from upoqa.interpolation.sampling import evaluate, evaluate_step
from upoqa.interpolation.start import RETREAT, best_known_point, sample_sets
from upoqa.interpolation.units import better_units
from upoqa.interpolation.updates import ANY_POINT, learn, load
from upoqa.problem import Problem, offsets
from upoqa.request import Batch, Floats, Ints, Mask
from upoqa.result import Asking, Progress, Status, Stop
from upoqa.trust_region.overall import OverallModel, allocate_expansion
from upoqa.trust_region.radii import adjust, score

LARGEST_RADIUS = 1e50


class Outcome(NamedTuple):
    """How a trial step went."""

    ratio: float  # actual over predicted decrease
    exhausted: bool  # whether smaller radii are no remedy at this resolution


class Search:
    """The iterate `x` with its element values `funs`, the models, the radii and the resolution."""

    def __init__(self, progress: Progress, x: Floats, funs: Floats) -> None:
        self.progress, self.problem, self.objective = progress, progress.problem, progress.objective
        self.options = progress.options
        self.x, self.funs = x, funs
        self.units = np.ones(x.size)  # `x`, the models and the batches are in these units
        self.paper = self.options.algorithm == "paper"
        self.first_counts, capacity = _point_counts(progress)
        self.models = allocate(self.problem, self.first_counts, capacity, not self.paper)
        # Higher derivatives and units would be fitted to noise, and a restart returns to coarser models.
        self.refined = not (self.paper or self.options.restarts)
        self.memory = allocate_memory(self.problem, self.refined)
        self.overall = OverallModel(self.objective, self.options)
        self.resolution = max(float(self.options.radius_init), self.finest())
        self.radii = np.full(self.problem.q, self.resolution)
        self.broken = np.ones(self.problem.q, dtype=np.bool_)  # the elements that need a new set
        self._closed = _closed_elements(self.problem)

    def finest(self) -> float:
        """The resolution below which steps would be lost in the rounding of `x`."""
        return 1e-14 * float(np.abs(self.x[self.problem.variables]).max(initial=0.0))

    def renew_broken_sets(self) -> Asking[None]:
        """Give each broken element a stencil around the iterate, and move to the best point on them."""
        if not self.broken.any():
            return
        elements, problem = np.flatnonzero(self.broken), self.problem
        radii = np.maximum(self.radii, self.finest())
        batch, values = yield from sample_sets(self.progress, elements, self.first_counts, self.x, radii)
        x, funs = self.x, self.funs
        self.memory.held[elements] = 0
        remember(self.memory, self.models, *problem.at(x, self.broken)[:2], funs[elements], x)
        remember(self.memory, self.models, batch.elements, batch.points, values, x)
        self.move_to(*best_known_point(self.progress, x, funs, batch, values))
        rows = offsets(np.bincount(batch.elements, minlength=problem.q))
        starts = offsets(problem.sizes[batch.elements])[rows]
        for i in elements.tolist():
            points = np.concatenate((x[problem.coords[i]], batch.points[starts[i] : starts[i + 1]]))
            known = np.concatenate((funs[i : i + 1], values[rows[i] : rows[i + 1]]))
            if known.size < self.first_counts[i] or not load(self.models, i, points, known):
                self.progress.derivatives = None
                spent = (self.progress.budgets - self.progress.nfev)[i] < self.first_counts[i]
                raise Stop(Status.MAXFEV if spent else Status.NOT_FINITE)
        self.broken[:] = False
        self.progress.derivatives = self.derivatives

    def move_to(self, x: Floats, funs: Floats) -> None:
        self.x, self.funs = x, funs
        self.progress.offer(x * self.units, funs)

    def propose(self) -> tuple[Floats, Floats]:
        """The trust-region step, and each element's predicted change."""
        expand(self.models, self.x, self.overall.expansion)
        sharpen(self.overall.expansion, self.memory, self.models, self.x, self.funs, self.radii)
        return self.overall.step(self.x, self.funs, self.radii)

    def derivatives(self) -> tuple[Floats, Any]:
        """The models' gradient and sparse Hessian at the best point, in the user's units."""
        x, expansion = self.progress.x / self.units, allocate_expansion(self.problem)
        expand(self.models, x, expansion)
        gradient, data, indices, indptr = self.overall.quadratic(expansion, x, self.progress.funs)
        data = data / (np.repeat(self.units, np.diff(indptr)) * self.units[indices])
        return gradient / self.units, sparse.csr_array((data, indices, indptr), (x.size, x.size), copy=True)

    def is_short(self, step: Floats) -> bool:
        if self.options.tr_shape == "spherical":
            return bool(np.linalg.norm(step) <= self.resolution / 2)
        return bool(max(self.problem.norms(step).max(), np.abs(step).max()) <= self.resolution / 2)

    def halve_radii(self) -> None:
        self.radii = np.maximum(self.radii / 2, self.resolution)

    def try_step(self, step: Floats, changes: Floats) -> Asking[Outcome]:
        """Evaluate a step, take it if it is lower, and update the radii and the models."""
        problem, objective, x, funs = self.problem, self.objective, self.x, self.funs
        asked = problem.sizes > 0 if self.paper else problem.readers(x + step != x)
        trial, values = yield from evaluate_step(problem, x, funs, step, asked)
        if not np.array_equal(trial, x + step):
            step = trial - x
            changes = self.overall.changes(step)
        terms, extra = objective.terms(funs), objective.extra(x) - objective.extra(trial)
        predicted, actual = terms - objective.terms(funs + changes), terms - objective.terms(values)
        expected, gain = float(predicted.sum()) + extra, float(actual.sum()) + extra
        ratio = gain / expected if expected > 0 and math.isfinite(gain) else -1.0
        if 0 < gain < math.inf:
            self.move_to(trial, values)
        lengths = np.minimum(problem.norms(step), self.radii)
        self._adjust_radii(step, predicted, actual, ratio)
        exhausted = not gain > 0 and np.maximum(lengths, self.radii).max() <= self.resolution
        batch = problem.at(trial, asked)
        self.learn(batch, values[asked], np.full(batch.elements.size, ANY_POINT))
        return Outcome(ratio, bool(exhausted))

    def _adjust_radii(self, step: Floats, predicted: Floats, actual: Floats, ratio: float) -> None:
        if self.options.tr_shape == "spherical":
            scores = np.full(self.problem.q, 4 if ratio >= 0.7 else 2 if ratio >= 0.1 else 0)
            lengths = np.full(self.problem.q, np.linalg.norm(step))
        else:
            scores = score(predicted, actual, ratio, self.radii, self.resolution)
            lengths = self.problem.norms(step)
        adjust(self.radii, scores, lengths, self.resolution)
        if max(self.radii.max(), np.abs(step).max()) > LARGEST_RADIUS:
            raise Stop(Status.UNBOUNDED)

    def learn(self, batch: Batch, values: Floats, leaving: Ints) -> None:
        remember(self.memory, self.models, batch.elements, batch.points, values, self.x)
        learn(
            self.models,
            batch.elements,
            batch.points,
            values,
            leaving,
            self.x,
            self.radii,
            self.resolution,
            self.broken,
        )

    def poorly_poised(self) -> Mask:
        """The elements that rely on a point far outside their trust region."""
        distances = farthest_points(self.models, self.x)[1]
        far: Mask = distances > np.maximum(2 * self.radii, 5 * self.resolution)
        return far

    def improve_geometry(self, chosen: Mask) -> Asking[None]:
        """Replace the farthest point of each chosen element."""
        elements = np.flatnonzero(chosen & ~self.broken)
        if not elements.size:
            return
        farthest, distances = farthest_points(self.models, self.x)
        leaving, distances = farthest[elements], distances[elements]
        lengths = np.maximum(np.minimum(0.1 * distances, self.radii[elements] / 2), self.resolution)
        for _ in range(4):
            batch = Batch(elements, np.empty(self.problem.sizes[elements].sum()))
            geometry_points(self.models, elements, leaving, self.x, lengths, batch.points)
            values = yield from evaluate(batch)
            if self._closed[elements].any():
                self.move_to(*best_known_point(self.progress, self.x, self.funs, batch, values))
            self.learn(batch, values, leaving)
            failed = np.isnan(values)
            if not failed.any():
                return
            elements, leaving, lengths = elements[failed], leaving[failed], RETREAT * lengths[failed]
        self.broken[elements] = True

    def refine(self) -> bool:
        """Lower the resolution, unless it is final already."""
        final = max(self.options.radius_final, self.finest())
        if self.resolution <= final:
            return False
        finer = self.resolution / 10
        self.resolution = self.progress.resolution = finer if finer > 1.5 * final else final
        self.radii = np.maximum(self.radii / 2, self.resolution)
        return True

    def revise_units(self) -> None:
        """Give much stiffer variables smaller units. Their readers start new sets, which suit those units."""
        if not self.refined or self.objective.extra_fun is not None:
            return
        expand(self.models, self.x, self.overall.expansion)
        weights = self.objective.slopes(self.funs)[0]
        units = better_units(self.units, self.problem, self.overall.expansion, weights)
        if (changed := units != self.units).any():
            self.x, self.units = self.x * self.units / units, units
            self.broken |= self.problem.readers(changed)
            self.progress.derivatives = None


def _closed_elements(problem: Problem) -> Mask:
    """Those that share variables with their twins alone, so that their own point can be a whole point."""
    readers = problem.readers_of
    mixed = np.array([any(readers[j] != readers[c[0]] for j in c) for c in problem.coords])
    return ~problem.readers(problem.read_by(mixed))


def _point_counts(progress: Progress) -> tuple[Ints, Ints]:
    """How many points each set starts with, and how many it may grow to."""
    n, options = progress.problem.sizes, progress.options
    full = (n + 1) * (n + 2) // 2
    first = (2 * n + 1, np.minimum(full, 3 * n + 1), full)[int(options.noise_level)]
    # A full quadratic up to ten variables. Beyond that, an update's O(npt^2) limits the set.
    grown = np.minimum(full, np.clip(6 * n + 1, 66, 150))
    capacity = first if options.algorithm == "paper" else np.maximum(first, grown)
    given = progress.point_counts
    return np.where(given, given, first), np.where(given, given, capacity)
