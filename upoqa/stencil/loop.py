"""The main loop for a few large elements.

Replacing one interpolation point at a time costs O(n^2) or more for each evaluation, and leaves the gradient
resting on distant points. This loop replaces all of an element's points at once, by a small stencil, and only
when its model needs that. A trial costs one evaluation and a stencil n, so each step is searched well.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from upoqa.interpolation.handover import MOST_SEARCHES, conclude
from upoqa.interpolation.loop import LATE_CHANGES
from upoqa.interpolation.search import LARGEST_RADIUS
from upoqa.interpolation.start import finite_start
from upoqa.request import Asking, Floats, Ints
from upoqa.result import Progress, Status, Stop
from upoqa.stencil.models import ElementModel, learn_curvature, overall
from upoqa.stencil.sampling import Stencils
from upoqa.trust_region.dense import boxed_step

_GOOD_RATIO = 0.7
_LONGEST_STRETCH = 3.0  # of a step along its own direction, at a time
_WORTHWHILE_STRETCH = 0.2
_MOST_TRIALS = 8  # for each of the two searches of one step


class _Trial(NamedTuple):
    x: Floats
    funs: Floats
    gain: float  # -inf where an element fails


def run_stencil(progress: Progress) -> Asking[Status]:
    """Minimise from `progress.x`. Where failures or doubts remain, the interpolation loop takes over."""
    yield from finite_start(progress)
    progress.check_limits()
    if not progress.variables.free.any():
        return Status.CONVERGED
    status, searches = Status.RUNNING, 0
    while status is Status.RUNNING:
        status, searches = (yield from _iterate(_Search(progress), progress)), searches + 1
        status = yield from conclude(status, progress, may_repeat=searches < MOST_SEARCHES)
    return status


def _iterate(search: "_Search", progress: Progress) -> Asking[Status]:
    yield from search.start()
    late_changes = 0
    while True:
        trial = yield from search.find_step()
        if trial is None and (yield from search.look_again()):
            continue
        if trial is not None:
            yield from search.move_to(trial)
        progress.resolution = search.last_length if trial else progress.options.radius_final
        version = progress.objective.version
        progress.end_iteration()
        if trial is not None:
            yield from search.renew_worn_models(trial.gain)
        elif progress.objective.version != version and late_changes < LATE_CHANGES:
            late_changes += 1
            search.radius = progress.options.radius_init
        else:
            return Status.BLOCKED if search.is_blocked else Status.CONVERGED
        if progress.options.maxiter is None and progress.nit >= max(200 * search.x.size, 2000):
            return Status.MAXITER


class _Search:
    """The iterate `x` with its element values `funs`, the models and one radius for them all."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._problem, self._objective = progress, progress.problem, progress.objective
        self._stencils = Stencils(progress)
        self.x, self.funs = progress.x.copy(), progress.funs.copy()
        self.radius = self.last_length = float(progress.options.radius_init)
        self.is_blocked = False  # whether an element failed at the shortest trial step
        self._models = [self._first_model(i) for i in range(self._problem.q)]
        self._step = np.zeros(self.x.size)
        self._exact: list[ElementModel] = []  # those whose gradient was exact before the last step

    def start(self) -> Asking[None]:
        """Measure what was not known."""
        yield from self._take_values(self.funs, np.zeros(self.x.size))
        yield from self._stencils.parabolas(self.x, {m: self._unknown_curvatures(m) for m in self._models})
        yield from self._fill_gradients()
        self._progress.derivatives, self._progress.models = self._derivatives, self._flat_models

    def find_step(self) -> Asking[_Trial | None]:
        """A lower point, or None if the models lead to none that is worth a step."""
        gradient, hessian = overall(self._models, self._objective, self.x)
        room = (self._problem.lower - self.x, self._problem.upper - self.x)
        best, rises, self.is_blocked = None, 0, False
        while rises < _MOST_TRIALS:
            step = boxed_step(gradient, hessian, self.radius, *room)
            length = float(np.linalg.norm(step))
            expected = -float(step @ (gradient + 0.5 * hessian @ step))
            if not length > 0 or (self._is_negligible(length, expected) and self.radius < 2 * length):
                break
            trial = yield from self._evaluate(step)
            self.is_blocked = trial.gain == -np.inf
            if best is not None and trial.gain <= best.gain:
                self.radius /= 2
                break
            if trial.gain > 0:
                best, rises = trial, rises + 1
                if trial.gain < _GOOD_RATIO * expected or length < 0.95 * self.radius:
                    break
                self.radius *= 2
            elif all(model.is_measured for model in self._models) or length > 0.1 * self.last_length:
                self.radius = 0.4 * length
            else:
                break
        if best is None:
            return None
        best = yield from self._stretch(best, gradient)
        length = float(np.linalg.norm(best.x - self.x))
        self.radius = max(self.radius, length)
        if self.radius > LARGEST_RADIUS:
            raise Stop(Status.UNBOUNDED)
        return None if self._is_negligible(length, best.gain) else best

    def look_again(self) -> Asking[bool]:
        """Before the run ends, measure the gradients that were only inferred. Says whether there was any."""
        self.radius = max(self.radius, self.last_length)
        inferred = [model for model in self._models if not model.is_measured]
        yield from self._stencils.slopes(self.x, {model: np.arange(model.coords.size) for model in inferred})
        return bool(inferred)

    def move_to(self, trial: _Trial) -> Asking[None]:
        self._step = trial.x - self.x
        self._exact = [model for model in self._models if model.drift == 0]
        self.x, self.funs, self.last_length = trial.x, trial.funs, float(np.linalg.norm(self._step))
        for model in self._models:
            model.shift(self._step)
        yield from self._take_values(trial.funs, self._step)

    def renew_worn_models(self, gain: float) -> Asking[None]:
        """Measure the gradients that need it, and learn curvature from those that were exact a step ago."""
        worn = [model for model in self._models if model.is_worn(self._objective, gain)]
        predicted = {model: model.predicted_gradient for model in worn if model in self._exact}
        yield from self._stencils.slopes(self.x, {model: np.arange(model.coords.size) for model in worn})
        if predicted and not self._stencils.has_failed:
            errors = {model: model.gradient - gradient for model, gradient in predicted.items()}
            learn_curvature(
                errors, self._objective, self._step, overall(self._models, self._objective, self.x)[1]
            )

    def _stretch(self, best: _Trial, gradient: Floats) -> Asking[_Trial]:
        """Move along the step to the minimum of the parabola through its values, while that helps."""
        for _ in range(_MOST_TRIALS):
            step = best.x - self.x
            slope = float(gradient @ step)
            curvature = -2 * (best.gain + slope)
            factor = min(-slope / curvature, _LONGEST_STRETCH) if curvature > 0 else _LONGEST_STRETCH
            if abs(factor - 1) < _WORTHWHILE_STRETCH or np.array_equal(
                self._problem.moved(self.x, factor * step), best.x
            ):
                break
            if (trial := (yield from self._evaluate(factor * step))).gain <= best.gain:
                break
            best = trial
        return best

    def _evaluate(self, step: Floats) -> Asking[_Trial]:
        x, funs, objective = self._problem.moved(self.x, step), self.funs.copy(), self._objective
        if (asked := self._problem.readers(x != self.x)).any():
            funs[asked] = (yield self._problem.at(x, asked)).values
        self._progress.offer(x, funs)
        gain = float((objective.terms(self.funs) - objective.terms(funs)).sum())
        gain += objective.extra(self.x) - objective.extra(x)
        return _Trial(x, funs, gain if np.isfinite(gain) else -np.inf)

    def _take_values(self, funs: Floats, step: Floats) -> Asking[None]:
        """Make each model exact at the iterate. A root's sign is measured where its model leaves a doubt."""
        values = {
            m: max(funs[m.position], 0.0) ** 0.5 if m.is_root else funs[m.position] for m in self._models
        }
        roots = {m: size for m, size in values.items() if m.is_root}
        clear = {m: np.copysign(size, m.value) for m, size in roots.items() if m.is_sure_of_sign(size, step)}
        values |= clear | (
            yield from self._stencils.signs(self.x, {m: r for m, r in roots.items() if m not in clear})
        )
        for model, value in values.items():
            model.interpolate(float(value), step)

    def _fill_gradients(self) -> Asking[None]:
        unknown = {model: np.flatnonzero(np.isnan(model.gradient)) for model in self._models}
        yield from self._stencils.slopes(
            self.x, {model: axes for model, axes in unknown.items() if axes.size}
        )

    def _first_model(self, i: int) -> ElementModel:
        coords, is_root = self._problem.coords[i], bool(self._progress.squares[i])
        model = ElementModel(
            i, coords, is_root, 0.0, np.full(coords.size, np.nan), np.zeros(2 * coords.shape)
        )
        model.is_measured = not coords.size
        if (known := self._progress.known.model(i, self.x, self.funs[i], is_root)) is not None:
            model.gradient, model.hessian = known.gradient, known.hessian
            model.drift = np.inf if is_root else 0.0
        return model

    def _unknown_curvatures(self, model: ElementModel) -> Ints:
        """A term that curves by itself, such as a square, starts as Gauss and Newton would start it."""
        curves = model.is_root or model.outer_derivatives(self._objective)[1] > 0
        return np.flatnonzero((np.diag(model.hessian) == 0) & (not curves))

    def _is_negligible(self, length: float, gain: float) -> bool:
        """In a narrow valley, a step shorter than `radius_final` can still gain more than `f_tolerance`."""
        options = self._progress.options
        is_small = options.f_tolerance is None or gain <= options.f_tolerance
        return (length < options.radius_final and is_small) or length < 1e-14 * np.abs(self.x).max()

    def _derivatives(self) -> tuple[Floats, Any]:
        gradient, hessian = overall(self._models, self._objective, self.x)
        return gradient + hessian @ (self._progress.x - self.x), sparse.csr_array(hessian)

    def _flat_models(self) -> tuple[Floats, Floats]:
        way = self._progress.x - self.x
        gradients = [model.gradient + model.hessian @ way[model.coords] for model in self._models]
        return np.concatenate(gradients), np.concatenate([model.hessian.ravel() for model in self._models])
