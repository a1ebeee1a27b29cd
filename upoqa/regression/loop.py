"""The main loop under noise: one batch for each step, which both tests the step and refines the models."""

import math

import numpy as np

from upoqa.regression.allocation import Allocation
from upoqa.regression.element import MANY_FAILURES, NoisyElement, PeriodicElement
from upoqa.regression.proposal import Proposal, derivatives
from upoqa.request import Answers, Batch, Floats, Ints
from upoqa.result import Asking, Progress, Status, Stop

_SIGNIFICANT = 2.0  # standard errors
_HIDDEN = 4.0  # a gain below this multiple of the expected gap could be due to noise
_DEFAULT_TOLERANCE = 0.01  # of the standard deviation of one sample of the objective
_POOR, _GOOD = 0.1, 0.7  # of the predicted decrease
_UNBOUNDED = 1e15  # times the initial radius


def run_regression(progress: Progress, first: Answers) -> Asking[Status]:
    """Minimise from `progress.x`, where one sample of each element gave `first`."""
    return _Run(progress, first).run()


class _Run:
    def __init__(self, progress: Progress, first: Answers) -> None:
        self.progress, self.objective = progress, progress.objective
        self.coords, options = progress.problem.coords, progress.options
        radii, frequencies = (options.radius_init, options.radius_final), progress.frequencies
        self.elements = {
            i: NoisyElement(len(indices), *radii)
            if frequencies is None
            else PeriodicElement(frequencies[indices], *radii)
            for i, indices in enumerate(self.coords)
            if len(indices)
        }
        for i, element in self.elements.items():
            element.add(progress.x[None, self.coords[i]], first.values[[i]], first.stds[[i]], np.ones(1, int))
        self.allocation = Allocation(progress, self.elements)
        # The last radius is for the variables that only f_0 reads.
        self.radii = np.full(progress.problem.q + 1, 2.0 * options.radius_init)
        self.last_length = math.inf  # of the last step that a batch tested
        self.fallback = progress.x  # the last iterate at which every element was seen to be finite
        self._publish(progress.x, first.values, first.stds)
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
        return status if (yield from self._measure_afresh(x)) else Status.NOT_FINITE

    def _iterate(self) -> Asking[tuple[Status, Floats]]:
        """Returns why the search ended, and where."""
        progress, options, settled = self.progress, self.progress.options, 0
        while True:
            progress.end_iteration()
            proposal = Proposal(self.objective, self.elements, progress.x, progress.funs, self.radii)
            progress.fields["gap"] = proposal.gap + max(proposal.gain, 0.0)
            hidden = proposal.gain < _HIDDEN * proposal.gap
            within_tolerance = progress.fields["gap"] <= self._tolerance() and not proposal.confined
            resolved = proposal.lengths.max() < options.radius_final and not hidden
            settled = settled + 1 if within_tolerance or resolved else 0
            if settled == 2:  # one look can be lucky
                return Status.WITHIN_TOLERANCE if within_tolerance else Status.CONVERGED, self._last_point(
                    proposal
                )
            if proposal.lengths.max() > _UNBOUNDED * options.radius_init:
                return Status.UNBOUNDED, progress.x
            samples = self.allocation.next_batch(proposal.gaps, hidden)
            if samples is None:
                return Status.WITHIN_NOISE if hidden or settled else Status.MAXFEV, self._last_point(proposal)
            yield from self._try_step(proposal, samples)

    def _try_step(self, proposal: Proposal, samples: Ints) -> Asking[None]:
        """Sample around the trial point, and stay there unless it is worse by more than noise."""
        progress, step = self.progress, proposal.step
        x, before, self.last_length = progress.x, progress.funs, float(proposal.lengths.max())
        plans = {
            i: element.plan(proposal.metrics[i], int(samples[i]), step[self.coords[i]], progress.rng)
            for i, element in self.elements.items()
        }
        failed = yield from self._sample(x + step, plans)
        if walled := [i for i in failed if self.elements[i].failed_share > MANY_FAILURES]:
            self._shrink(np.array(walled), proposal.lengths)
            self._move_to(x)
            return
        # Both ends of the step are judged by the new models, so no lucky sample of the old one has a say.
        there, back, variances = before.copy(), np.zeros(len(before)), np.zeros(len(before))
        for i, element in self.elements.items():
            element.fit((x + step)[self.coords[i]], proposal.lengths[i])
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
            self._adopt(x + step)
            self.fallback = self.fallback if failed else progress.x
        else:
            self._move_to(x)

    def _shrink(self, elements: Ints, lengths: Floats) -> None:
        shorter = np.clip(lengths[elements] / 2, self.radii[elements] / 4, self.radii[elements] / 2)
        self.radii[elements] = np.maximum(shorter, self.progress.options.radius_final / 2)

    def _sample(self, centre: Floats, plans: dict[int, tuple[Floats, Ints]]) -> Asking[list[int]]:
        """Measure each element at its offsets. Returns the elements whose first point failed."""
        points = {i: centre[self.coords[i]] + offsets for i, (offsets, _) in plans.items()}
        counts = [len(rows) for rows in points.values()]
        answers = yield Batch(
            np.repeat(list(plans), counts),
            np.concatenate([rows.ravel() for rows in points.values()]),
            np.concatenate([samples for _, samples in plans.values()]),
        )
        values, stds = (np.split(column, np.cumsum(counts)[:-1]) for column in answers)
        for k, (i, (_, samples)) in enumerate(plans.items()):
            self.elements[i].add(points[i], values[k], stds[k], samples)
        return [i for k, i in enumerate(plans) if not np.isfinite(values[k][0])]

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
        progress.derivatives = lambda: derivatives(self.objective, self.elements, x, funs)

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
            beyond = max(beyond, proposal.lengths.max() / max(self.last_length, np.finfo(float).eps))
        return np.asarray(self.progress.x + proposal.step / max(beyond, 1.0))

    def _measure_afresh(self, x: Floats) -> Asking[bool]:
        """Report samples that had no part in choosing `x`, and so are unbiased. False if not finite."""
        for point in (x, self.fallback):
            samples = self.allocation.final_batch()
            if not samples.all():
                break
            answers = yield self.progress.problem.at(point)._replace(samples=samples)
            if math.isfinite(self.objective.value(point, answers.values)):
                self._publish(point, *answers)
                return True
        self._move_to(self.fallback)
        return math.isfinite(self.progress.fun)
