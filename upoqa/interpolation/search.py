"""The state of a trust-region search, and the moves that the main loop is made of."""

import math
from typing import Any, NamedTuple

import numpy as np

from upoqa.interpolation import warm
from upoqa.interpolation.geometry import farthest_points, geometry_points
from upoqa.interpolation.memory import allocate_memory, remember, sharpen
from upoqa.interpolation.models import allocate, expand
from upoqa.interpolation.sampling import RETREATS, Sampler
from upoqa.interpolation.start import RETREAT, best_known_point, closed_elements, point_counts, sample_sets
from upoqa.interpolation.units import better_units
from upoqa.interpolation.updates import ANY_POINT, learn, load
from upoqa.kernel import compile_from_now
from upoqa.problem import offsets
from upoqa.request import Asking, Batch, Floats, Ints, Mask, Point
from upoqa.result import Status, Stop
from upoqa.trust_region.overall import OverallModel, allocate_expansion
from upoqa.trust_region.radii import adjust, score
from upoqa.trust_region.walls import learn_walls
from upoqa.variables import ROUNDING

LARGEST_RADIUS = 1e50
MOST_INTERPRETED = 50  # entries of the elements' Hessians; with more, a whole run in Python takes seconds
WALLS_FOR_EACH_VARIABLE = 5  # the most that are measured at one resolution


class Outcome(NamedTuple):
    """How a trial step went."""

    ratio: float  # actual over predicted decrease
    exhausted: bool  # whether smaller radii are no remedy at this resolution


class Search:
    """The iterate `x` with its element values `funs`, the models, the radii and the resolution."""

    def __init__(self, sampler: Sampler, final: float, start: Point) -> None:
        """Begin at `start`, and stop refining at the resolution `final`."""
        self.sampler, self.final, progress = sampler, final, sampler.progress
        self.progress, self.problem, self.objective = progress, progress.problem, progress.objective
        self.options = progress.options
        self.x, self.funs = start
        self.units = np.ones(self.x.size)  # the factors by which this search has scaled stiff variables down
        self.paper = self.options.algorithm == "paper"
        if np.sum(self.problem.sizes**2) > MOST_INTERPRETED:
            compile_from_now()
        self.first_counts, capacity = point_counts(progress)
        self.models = allocate(self.problem, self.first_counts, capacity, not self.paper)
        # Higher derivatives and units would be fitted to noise, and a restart returns to coarser models.
        self.refined = not (self.paper or self.options.restarts)
        self.memory = allocate_memory(self.problem, self.refined)
        self.overall = OverallModel(self.objective, self.options)
        self.resolution = progress.resolution = float(self.options.radius_init)
        self.radii = np.full(self.problem.q, self.resolution)
        self.broken = np.ones(self.problem.q, dtype=np.bool_)  # the elements that need a new set
        self._closed = closed_elements(self.problem)
        self._step_failed, self._walls_met = False, 0
        self._coarsen_large_variables()

    @property
    def blocked(self) -> bool:
        """Whether failures stood in the way of the last step."""
        return self._step_failed or self.overall.region.obstructed

    def finest(self) -> float:
        """The resolution below which steps would be lost in the rounding of `x`."""
        return ROUNDING * float(np.abs(self.x[self.problem.variables]).max(initial=0.0))

    def renew_broken_sets(self) -> Asking[None]:
        """Give each broken element a stencil around the iterate, and move to the best point on them."""
        if self.broken.all() and not self.progress.nit and self.progress.known.elements:
            yield from self._start_warm()
        self.broken |= self.sampler.polluted
        if not self.broken.any():
            return
        elements, problem = np.flatnonzero(self.broken), self.problem
        radii = np.maximum(self.radii, self.finest())
        batch, values = yield from sample_sets(self.sampler, elements, self.first_counts, self.x, radii)
        x, funs = self.x, self.funs
        self.move_to(*best_known_point(self.progress, x, funs, batch, values))
        self.memory.held[elements] = 0
        remember(self.memory, self.models, *problem.at(x, self.broken)[:2], funs[elements], x)
        remember(self.memory, self.models, batch.elements, batch.points, values, x)
        rows = offsets(np.bincount(batch.elements, minlength=problem.q))
        starts = offsets(problem.sizes[batch.elements])[rows]
        for i in elements.tolist():
            points = np.concatenate((x[problem.coords[i]], batch.points[starts[i] : starts[i + 1]]))
            known = np.concatenate((funs[i : i + 1], values[rows[i] : rows[i + 1]]))
            if known.size < self.first_counts[i] or not load(self.models, i, points, known):
                self.progress.derivatives = self.progress.models = None
                spent = (self.progress.budgets - self.progress.nfev)[i] < self.first_counts[i]
                raise Stop(Status.MAXFEV if spent else Status.NOT_FINITE)
        self.broken[:] = self.sampler.polluted[:] = False
        self.progress.derivatives, self.progress.models = self.derivatives, self.flat_models

    def _start_warm(self) -> Asking[None]:
        """Give sets to the known elements, at the resolution that their models suggest."""
        progress, known = self.progress, warm.known_models(self.progress)
        self.resolution = progress.resolution = max(
            warm.first_resolution(progress, known, self.overall), self.finest()
        )
        self.radii[:] = self.resolution
        yield from warm.load_sets(self.sampler, known, self.models, self.broken, self.learn)
        if not self.broken.any():
            progress.derivatives, progress.models = self.derivatives, self.flat_models

    def move_to(self, x: Floats, funs: Floats) -> None:
        """Make this the iterate."""
        self.x, self.funs = x, funs
        self.progress.offer(x, funs)

    def propose(self) -> tuple[Floats, Floats]:
        """The trust-region step, and each element's predicted change."""
        self._step_failed = False
        expand(self.models, self.x, self.overall.expansion)
        sharpen(self.overall.expansion, self.memory, self.models, self.x, self.funs, self.radii)
        return self.overall.step(self.x, self.funs, self.radii)

    def derivatives(self) -> tuple[Floats, Any]:
        """The models' gradient and sparse Hessian at the best point."""
        x, expansion = self.progress.x, allocate_expansion(self.problem)
        expand(self.models, x, expansion)
        model = self.overall.quadratic(expansion, x, self.progress.funs)
        return model.gradient, model.hessian()

    def flat_models(self) -> tuple[Floats, Floats]:
        """The elements' gradients and Hessians at the best point. Those of a square's root are not known."""
        expansion, squares = allocate_expansion(self.problem), np.array(self.progress.squares)
        expand(self.models, self.progress.x, expansion)
        expansion.gradients[squares[self.problem.owners]] = np.nan
        expansion.hessians[np.repeat(squares, self.problem.sizes**2)] = 0.0
        return expansion.gradients, expansion.hessians

    def is_short(self, step: Floats) -> bool:
        """Whether a step is too short for this resolution to be worth an evaluation."""
        problem = self.problem
        if problem.bounded and self.resolution <= self.final:
            trial = problem.moved(self.x, step)
            if ((trial != self.x) & ((trial == problem.lower) | (trial == problem.upper))).any():
                return False  # a variable should end on its bound, not beside it
        if self.options.tr_shape == "spherical":
            return bool(np.linalg.norm(step) <= self.resolution / 2)
        return bool(max(self.problem.norms(step).max(), np.abs(step).max()) <= self.resolution / 2)

    def halve_radii(self) -> None:
        """Halve every radius, down to the resolution."""
        self.radii = np.maximum(self.radii / 2, self.resolution)

    def try_step(self, step: Floats, changes: Floats) -> Asking[Outcome]:
        """Evaluate a step, take it if it is lower, and update the radii and the models."""
        problem, objective, x, funs = self.problem, self.objective, self.x, self.funs
        trial, values = problem.moved(x, step), funs.copy()
        asked = problem.sizes > 0 if self.paper else problem.readers(trial != x)
        values[asked] = yield from self.sampler.evaluate(problem.at(trial, asked))
        if np.isnan(values).any():
            if (yield from self._back_off(trial, values)):
                return Outcome(1.0, exhausted=False)  # the models are not to blame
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

    def _back_off(self, trial: Floats, values: Floats) -> Asking[bool]:
        """Shorten a step that has failed, or return True on finding a new wall, for the next to follow."""
        # A failure that outlasts two small retreats is hardly chance.
        yield from self.sampler.retreat(self.x, trial, values, RETREATS[:2])
        if (failed := np.isnan(values)).any() and self._walls_met < WALLS_FOR_EACH_VARIABLE * self.x.size:
            self._walls_met += 1
            if (yield from learn_walls(self.overall.walls, self.problem, self._probe, failed, self.x, trial)):
                return True
        yield from self.sampler.retreat(self.x, trial, values, RETREATS[2:])
        self._step_failed = bool(np.isnan(values).any())
        return False

    def _probe(self, batch: Batch) -> Asking[Floats]:
        """Points beside a wall suit no model, but one of them may be the best so far."""
        values = yield from self.sampler.evaluate(batch)
        self.progress.offer(*best_known_point(self.progress, self.x, self.funs, batch, values))
        return values

    def forget_walls(self) -> None:
        """A wall may be curved, so at another resolution it is measured again."""
        self.overall.walls.clear()
        self._walls_met = 0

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
        """Offer each element of a batch its new point."""
        remember(self.memory, self.models, batch.elements, batch.points, values, self.x)
        learn(self.models, *batch[:2], values, leaving, self.x, self.radii, self.resolution, self.broken)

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
        problem = self.problem
        batch = Batch(elements, np.empty(problem.sizes[elements].sum()))
        box = np.array([problem.lower, problem.upper])
        geometry_points(self.models, elements, leaving, self.x, lengths, box, batch.points)
        if problem.bounded:
            variables = problem.variables_of(elements)
            batch.points[:] = problem.moved(self.x[variables], batch.points - self.x[variables], variables)
        for _ in range(4):
            values = yield from self.sampler.evaluate(batch)
            if self._closed[batch.elements].any():
                self.move_to(*best_known_point(self.progress, self.x, self.funs, batch, values))
            self.learn(batch, values, leaving)
            if not (failed := np.isnan(values)).any():
                return
            points = batch.points[np.repeat(failed, problem.sizes[batch.elements])]
            elements, leaving = batch.elements[failed], leaving[failed]
            variables = problem.variables_of(elements)
            centres = self.x[variables]
            batch = Batch(elements, problem.around(centres, RETREAT * (points - centres), variables))
        self.broken[elements] = True

    def refine(self) -> bool:
        """Lower the resolution, unless it is final already."""
        if not self.options.restarts:  # which return to earlier models
            self._coarsen_large_variables()
        final = max(self.final, self.finest())
        if self.resolution <= final:
            return False
        finer = self.resolution / 10
        self.resolution = self.progress.resolution = finer if finer > 1.5 * final else final
        self.radii = np.maximum(self.radii / 2, self.resolution)
        self.forget_walls()
        if self.refined and self.objective.extra_fun is None:
            self._rescale_stiff_variables()
        return True

    def _coarsen_large_variables(self) -> None:
        """Scale up the variables whose rounding would keep the others from the next resolution."""
        excess = ROUNDING * np.abs(self.x) / self.final
        if self.finest() > max(self.resolution / 10, self.final):
            self._rescale(
                self.progress.variables.fitting(np.where(excess > 1, 4 * excess, 1.0), self.resolution)
            )

    def _rescale_stiff_variables(self) -> None:
        problem, x = self.problem, self.x
        expand(self.models, x, self.overall.expansion)
        weights = self.objective.slopes(self.funs)[0]
        confined = self.progress.variables.narrow | (x <= problem.lower) | (x >= problem.upper)
        units = better_units(self.units, problem, self.overall.expansion, weights, confined)
        # No variable goes back to where its rounding matters.
        factors = np.where(ROUNDING * np.abs(x) * self.units / units < self.final, units / self.units, 1.0)
        self.units = self.units * factors
        self._rescale(factors)

    def _rescale(self, factors: Floats) -> None:
        """The readers of the variables that change start new sets, which suit the new scales."""
        if (changed := factors != 1).any():
            self.progress.rescale(factors)
            self.x = self.x / factors
            self.forget_walls()
            self.broken |= self.problem.readers(changed)
