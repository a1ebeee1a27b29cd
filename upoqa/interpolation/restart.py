"""Soft restarts, after Py-BOBYQA: widen the search again, keep the models, and jump to a random neighbour."""

import numpy as np

from upoqa.interpolation.search import Search
from upoqa.interpolation.updates import ANY_POINT
from upoqa.request import Asking

NEW_POINTS = 3
FRUITLESS_UNDER_NOISE, FRUITLESS_IN_GLOBAL_SEARCH = 3, 10
MOST_RUNS = 50
WIDENING = 1.3  # of the radius, after each fruitless run of a global search


class Restarts:
    """Decides whether a search that has reached its final resolution starts again."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self._coarse: list[np.ndarray] = []
        self._best = (search.x, search.funs)
        self._fruitless = 0

    def remember_models(self) -> None:
        """Keep the run's coarsest models. Those of its end fit the noise, on points too close to reuse."""
        if not self._coarse:
            self._coarse = [array.copy() for array in self._state()]

    def restart(self) -> Asking[bool]:
        """Begin the next run, or return False."""
        search, progress, options = self.search, self.search.progress, self.search.options
        before = search.objective.value(*self._best)
        self._fruitless = 0 if progress.fun < before - 1e-8 * max(abs(before), 1.0) else self._fruitless + 1
        self._best = (progress.x, progress.funs)
        patience = FRUITLESS_IN_GLOBAL_SEARCH if options.seek_global_minimum else FRUITLESS_UNDER_NOISE
        if self._fruitless >= patience or progress.nrun >= MOST_RUNS:
            return False
        progress.nrun += 1
        for array, saved in zip(self._state(), self._coarse, strict=True):
            array[:] = saved
        self._coarse = []
        radius = options.radius_init * (WIDENING**self._fruitless if options.seek_global_minimum else 1.0)
        search.resolution = progress.resolution = max(float(radius), search.finest())
        search.radii[:] = search.resolution
        search.x, search.funs = self._best
        search.forget_walls()
        yield from self._jump()
        return True

    def _jump(self) -> Asking[None]:
        """Add a few random points around the best one, and go on from the lowest of them."""
        search, problem = self.search, self.search.problem
        used, found = problem.sizes > 0, []
        for _ in range(NEW_POINTS):
            step = search.progress.rng.standard_normal(problem.n) * problem.read_by(used)
            step *= search.resolution / (np.median(problem.norms(step)[used]) if used.any() else 1.0)
            trial, values = yield from search.sampler.jump((search.x, search.funs), step, used)
            search.learn(problem.at(trial, used), values[used], np.full(used.sum(), ANY_POINT))
            if np.isfinite(search.objective.value(trial, values)):
                found.append((trial, values))
        if found:
            search.move_to(*min(found, key=lambda point: search.objective.value(*point)))

    def _state(self) -> tuple[np.ndarray, ...]:
        models = self.search.models
        return models.storage, models.held, models.age, self.search.broken
