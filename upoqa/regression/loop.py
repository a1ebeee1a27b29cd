"""The main loop under noise: one batch for each step, which both tests the step and refines the models."""

import math
from typing import Any

import numpy as np

from upoqa.problem import offsets
from upoqa.regression.allocation import Allocation
from upoqa.regression.element import LARGEST_VALUE, MANY_FAILURES, NoisyElement, PeriodicElement
from upoqa.regression.proposal import LARGEST_INVERSE, Proposal, expand
from upoqa.request import Answers, Asking, Batch, Floats, Ints
from upoqa.result import Progress, Status, Stop
from upoqa.trust_region.overall import OverallModel
from upoqa.trust_region.walls import learn_walls, most_evaluations

_SIGNIFICANT = 2.0  # standard errors
_HIDDEN = 4.0  # a gain below this multiple of the expected gap could be due to noise
_DEFAULT_TOLERANCE = 0.01  # of the standard deviation of one sample of the objective
_POOR, _GOOD = 0.1, 0.7  # of the predicted decrease
_UNBOUNDED = 1e15  # times the initial radius
_DEAD = 4  # batches in a row in which an element gives no value at all


def run_regression(progress: Progress, batch: Batch, answers: Answers) -> Asking[Status]:
    """Minimise from `progress.x`. The batch is the first whose answers had a standard error."""
    progress.noisy = True
    return _Run(progress, batch, answers).run()


class _Run:
    def __init__(self, progress: Progress, batch: Batch, answers: Answers) -> None:
        self.progress, self.objective, self.problem = progress, progress.objective, progress.problem
        self.coords, options = progress.problem.coords, progress.options
        radii, frequencies = (options.radius_init, options.radius_final), progress.frequencies
        if frequencies is not None:
            # A box far shorter than a period holds a polynomial, which a shorter period describes as well.
            phases = frequencies[:, :1] * (self.problem.upper - self.problem.lower)[:, None]
            frequencies = frequencies / np.where(phases > 0, np.minimum(phases, 1.0), 1.0)
        self.elements = {
            i: NoisyElement(len(indices), *radii)
            if frequencies is None
            else PeriodicElement(frequencies[indices], *radii)
            for i, indices in enumerate(self.coords)
            if len(indices)
        }
        self.overall = OverallModel(self.objective, options)
        self._keep(batch, answers)
        self.allocation = Allocation(progress, self.elements)
        self.radii = np.full(progress.problem.q, 2.0 * options.radius_init)
        self.failures = np.zeros(progress.problem.q, dtype=np.int64)  # batches in a row without any value
        self.walled = False  # whether failures have cut a radius that has not grown since
        self.last_length = math.inf  # of the last step that a batch tested
        self.fallback = progress.x  # the last iterate at which every element was seen to be finite
        funs, stds = progress.funs.copy(), np.zeros(progress.problem.q)
        known = np.isfinite(funs[batch.elements]) & (self.problem.sizes[batch.elements] > 0)
        funs[batch.elements[~known]] = answers.values[~known]
        samples = 1 if batch.samples is None else batch.samples
        stds[batch.elements] = answers.stds * np.where(known, np.sqrt(samples), 1.0)
        progress.start_at(progress.x, funs)
        self._publish(progress.x, funs, stds)
        progress.fields["gap"] = math.inf

    def run(self) -> Asking[Status]:
        progress = self.progress
        if not self.elements:
            return Status.CONVERGED
        if progress.options.maxiter == 0:
            return Status.MAXITER
        if not self.allocation.affords_first_batch():
            return Status.MAXFEV
        yield from self._sample(progress.x, {i: element.first_plan() for i, element in self.elements.items()})
        if not all(element.measured for element in self.elements.values()):
            return Status.NOT_FINITE
        self._move_to(progress.x)
        if not math.isfinite(progress.fun):
            return Status.NOT_FINITE
        try:
            status, x = yield from self._iterate()
        except Stop as stop:
            if stop.status is Status.CALLBACK:
                raise
            status, x = stop.status, progress.x
        if status is Status.NOT_FINITE or not (yield from self._measure_afresh(x)):
            status = Status.NOT_FINITE
        if status in (Status.NOT_FINITE, Status.UNBOUNDED, Status.BLOCKED):
            progress.fields["gap"] = math.inf
        return status

    def _iterate(self) -> Asking[tuple[Status, Floats]]:
        """Returns why the search ended, and where."""
        progress, options, settled = self.progress, self.progress.options, 0
        history = []
        while True:
            progress.end_iteration()
            history.append(progress.decrease)
            proposal = Proposal(self.overall, self.elements, progress.x, progress.funs, self.radii)
            cut_short = proposal.confined or self.overall.region.obstructed
            self.walled &= cut_short
            blocked = self.walled or self.overall.region.obstructed
            progress.fields["gap"] = self._gap(proposal, cut_short)
            hidden = proposal.gain < _HIDDEN * proposal.gap
            within_tolerance = progress.fields["gap"] <= self._tolerance() and not proposal.confined
            resolved = proposal.longest < options.radius_final and not hidden
            settled = settled + 1 if within_tolerance or resolved else 0
            if self.failures.max() >= _DEAD:
                return Status.NOT_FINITE, progress.x
            if proposal.longest > _UNBOUNDED * options.radius_init or self._runs_away():
                return Status.UNBOUNDED, progress.x
            if settled == 2 and within_tolerance:  # one look can be lucky
                return Status.WITHIN_TOLERANCE, self._last_point(proposal)
            if settled == 2:
                return (
                    Status.BLOCKED if blocked else Status.STALLED if cut_short else Status.CONVERGED,
                    self._last_point(proposal),
                )
            samples = self.allocation.next_batch(proposal.gaps, hidden)
            if samples is None:
                if progress.frequencies is None and self._still_falling(history):
                    progress.fields["gap"] = math.inf
                at_noise = (hidden or settled) and progress.fields["gap"] < math.inf
                status = Status.BLOCKED if blocked else Status.WITHIN_NOISE if at_noise else Status.MAXFEV
                return status, self._last_point(proposal)
            yield from self._try_step(proposal, samples)

    def _gap(self, proposal: Proposal, cut_short: bool) -> float:
        """How far the objective is likely to be above its minimum."""
        expected = proposal.gap + max(proposal.gain, 0.0)
        # A Fourier series has no long gentle slopes, and a large problem's Hessian is not diagonalised.
        whole_picture = self.progress.frequencies is not None or self.problem.n > LARGEST_INVERSE
        return expected if whole_picture and not cut_short else max(expected, proposal.remainder)

    def _still_falling(self, decreases: list[float]) -> bool:
        """Whether the last quarter of the iterations gained too much for the models' gap to be believed."""
        fields, lately = self.progress.fields, decreases[-1] - decreases[3 * len(decreases) // 4]
        return bool(lately > max(0.05 * decreases[-1], 10 * (fields["gap"] + fields["fun_std"])))

    def _runs_away(self) -> bool:
        progress = self.progress
        return -progress.fun > max(1e-20 * LARGEST_VALUE, 1e10 * abs(progress.fun + progress.decrease))

    def _try_step(self, proposal: Proposal, samples: Ints) -> Asking[None]:
        """Sample around the trial point, and stay there unless it is worse by more than noise."""
        progress, step = self.progress, proposal.step
        x, before, self.last_length = progress.x, progress.funs, proposal.longest
        plans = {
            i: element.plan(proposal.metrics[i], int(samples[i]), step[self.coords[i]], progress.rng)
            for i, element in self.elements.items()
        }
        trial = self.problem.moved(x, step)
        if self.overall.region.obstructed:  # a step keeps a share of the radius clear of a wall
            walled = [wall.element for wall in self.overall.walls]
            self._shrink(
                np.array([i for i in walled if proposal.lengths[i] < self.radii[i] / 4], int),
                proposal.lengths,
            )
        failed = yield from self._sample(trial, plans)
        if walled := [i for i in failed if self.elements[i].failed_share > MANY_FAILURES]:
            yield from self._back_off(np.array(walled), trial, proposal.lengths)
            return
        # Both ends of the step are judged by the new models, so no lucky sample of the old one has a say.
        there, back, variances = before.copy(), np.zeros(len(before)), np.zeros(len(before))
        for i, element in self.elements.items():
            element.fit(trial[self.coords[i]], proposal.lengths[i])
            there[i] = element.value
            back[i] = element.model.changes(-step[None, self.coords[i]]).item()
            variances[i] = element.model.change_variance(-step[self.coords[i]])
        terms = self.objective.terms
        surprises = terms(there) - terms(there + back) - (terms(proposal.funs) - terms(before))
        gain = proposal.gain - surprises.sum()
        margin = _SIGNIFICANT * math.sqrt(self.objective.slopes(there)[0] ** 2 @ variances)
        if not gain + margin >= _POOR * proposal.gain:
            blamed = ~(surprises < np.nanmean(np.append(np.maximum(surprises, 0.0), 0.0)))
            self._shrink(np.flatnonzero(blamed), proposal.lengths)
        elif gain > _GOOD * proposal.gain:
            self.radii = np.maximum(self.radii, 2 * proposal.lengths)
        if gain + margin >= 0:
            self._adopt(trial)
            self.fallback = self.fallback if failed else progress.x
        else:
            self._move_to(x)

    def _back_off(self, failed: Ints, trial: Floats, lengths: Floats) -> Asking[None]:
        """Measure the walls that these elements met, for later steps to follow; or else cut their radii."""
        progress, problem = self.progress, self.problem
        for i in failed[self.failures[failed] > 0]:
            if progress.nfev[i] + 2 < progress.budgets[i]:
                values = yield from self._probe(problem.at(progress.x, np.arange(problem.q) == i))
                self.failures[i] *= np.isnan(values[0])  # it is alive if it still answers at the iterate
        affordable = progress.budgets - progress.nfev > 4 * most_evaluations(problem.sizes)
        sought = np.isin(np.arange(problem.q), failed) & affordable & (self.failures == 0)
        if not (yield from learn_walls(self.overall.walls, problem, self._probe, sought, progress.x, trial)):
            self._shrink(failed, lengths)
            self.walled = True
        self._move_to(progress.x)

    def _probe(self, batch: Batch) -> Asking[Floats]:
        """The values of a batch of one element, which only serve to tell where it fails."""
        if not batch.elements.size:
            return np.empty(0)
        return self.elements[batch.elements[0]].screened((yield batch).values)

    def _shrink(self, elements: Ints, lengths: Floats) -> None:
        shorter = np.clip(lengths[elements] / 2, self.radii[elements] / 4, self.radii[elements] / 2)
        self.radii[elements] = np.maximum(shorter, self.progress.options.radius_final / 2)

    def _sample(self, centre: Floats, plans: dict[int, tuple[Floats, Ints]]) -> Asking[list[int]]:
        """Measure each element at its offsets. Returns the elements whose first point failed."""
        points = [
            self.problem.around(centre[self.coords[i]], shifts, self.coords[i]).ravel()
            for i, (shifts, _) in plans.items()
        ]
        samples = [counts for _, counts in plans.values()]
        batch = Batch(
            np.repeat(list(plans), list(map(len, samples))), np.concatenate(points), np.concatenate(samples)
        )
        values = self._keep(batch, (yield batch))
        for i in plans:
            self.failures[i] = self.failures[i] + 1 if np.isnan(values[i]).all() else 0
        return [i for i in plans if np.isnan(values[i][0])]

    def _keep(self, batch: Batch, answers: Answers) -> dict[int, Floats]:
        """Hand each element its part of a batch. Returns their values, with NaN for failures."""
        starts, values = offsets(self.problem.sizes[batch.elements])[:-1], {}
        samples = np.ones_like(batch.elements) if batch.samples is None else batch.samples
        for i, element in self.elements.items():
            if (rows := np.flatnonzero(batch.elements == i)).size:
                values[i] = element.screened(answers.values[rows])
                points = batch.points[starts[rows, None] + np.arange(element.size)]
                element.add(points, values[i], answers.stds[rows], samples[rows])
        return values

    def _move_to(self, x: Floats) -> None:
        for i, element in self.elements.items():
            element.fit(x[self.coords[i]])
        self._adopt(x)

    def _adopt(self, x: Floats) -> None:
        """Make `x`, around which the models are fitted, the iterate."""
        progress = self.progress
        funs, stds = progress.funs.copy(), self.stds.copy()
        for i, element in self.elements.items():
            funs[i], stds[i] = element.value, math.sqrt(element.model.value_variance())
        self._publish(x, funs, stds)
        progress.resolution = min(element.radius for element in self.elements.values())
        expansion = expand(self.elements, self.overall)

        def derivatives() -> tuple[Floats, Any]:
            model = self.overall.quadratic(expansion, x, funs)
            return model.gradient, model.hessian()

        progress.derivatives = derivatives

    def _publish(self, x: Floats, funs: Floats, stds: Floats) -> None:
        progress = self.progress
        progress.x, progress.funs, self.stds = x, funs, stds
        progress.fields["funs_std"] = progress.problem.labelled(stds)
        progress.fields["fun_std"] = self._objective_std(stds)

    def _objective_std(self, stds: Floats) -> float:
        first, second = self.objective.slopes(self.progress.funs)
        return math.sqrt(np.sum((first * stds) ** 2 + (second * stds**2) ** 2 / 2))

    def _tolerance(self) -> float:
        if (given := self.progress.options.f_tolerance) is not None:
            return given
        stds = np.zeros(len(self.coords))
        for i, element in self.elements.items():
            stds[i] = math.sqrt(element.sample_variance(element.value))
        return _DEFAULT_TOLERANCE * self._objective_std(stds)

    def _last_point(self, proposal: Proposal) -> Floats:
        """The models' minimiser. No batch will test the step there, so it stays among the sampled points."""
        beyond = max(proposal.lengths[i] / element.radius for i, element in self.elements.items())
        # A sudden promise, far beyond noise and the last step, is more likely a misfit than a discovery.
        if proposal.gain > _HIDDEN * proposal.gap:
            beyond = max(beyond, proposal.longest / max(self.last_length, np.finfo(float).eps))
        return self.problem.moved(self.progress.x, proposal.step / max(beyond, 1.0))

    def _measure_afresh(self, x: Floats) -> Asking[bool]:
        """Report samples that had no part in choosing `x`, and so are unbiased. False if not finite."""
        for point in (x, self.fallback):
            samples = self.allocation.final_batch()
            if not samples.all():
                break
            answers = yield self.progress.problem.at(point)._replace(samples=samples)
            values = answers.values.copy()
            for i, element in self.elements.items():
                values[i] = element.screened(values[[i]])[0]
            if math.isfinite(self.objective.value(point, values)):
                self._publish(point, values, answers.stds)
                return True
        self._move_to(self.fallback)
        return math.isfinite(self.progress.fun) and not self.failures.any()
