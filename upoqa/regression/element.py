"""One noisy element: its measurements, the regression around the iterate, and where to measure next."""

import numpy as np

from upoqa.regression.design import candidate_offsets, pick_pairs
from upoqa.regression.fourier import Fourier
from upoqa.regression.posterior import Regression
from upoqa.regression.terms import Polynomials, Terms
from upoqa.request import Floats, Ints

_WINDOW = 2.0  # points within this multiple of the widest recent offset enter the regression
_NARROWING, _WIDENING = 0.25, 1.5  # the most that a batch's radii go beyond those of the last
_RADII = 6  # tried for each direction
_LENGTH = 5.0  # an element is first expected to be quadratic over this many initial radii
_LEAST_CURVATURE = 0.2  # of the mean, for the prior: a curvature that looks like zero may not be
_FIRST_PHASE = 1.0  # radians of the strongest harmonic, for a periodic element's first points
_PHASES = (0.4, 5.0)  # and the range for later ones
_OUTLIER = 1e5  # times the values so far
LARGEST_VALUE = 1e100  # beyond it, the regression overflows
MANY_FAILURES = 0.25  # a larger share of failed points suggests a region of failure, and not bad luck


class NoisyElement:
    """`value`, `gradient` and `hessian` are those of the last `fit`."""

    def __init__(self, size: int, radius: float, least_radius: float) -> None:
        self.size = size
        self.radius = radius  # the typical distance of the last batch from its centre
        self._narrowest = self._widest = radius
        self._length = _LENGTH * radius
        self._least_radius = least_radius
        self.failed_share = 0.0  # of the last batch
        self._points = np.empty((0, size))
        self._values = np.empty(0)
        self._variances = np.empty(0)  # of one sample
        self._samples = np.empty(0)
        self._single_errors = False  # whether a single sample has come with an error
        self._log_variances: Floats | None = None
        self.hessian = np.zeros((size, size))

    @property
    def measured(self) -> bool:
        """Whether any value was finite."""
        return len(self._values) > 0

    @property
    def exact(self) -> bool:
        """Whether no value had an error."""
        return not self._variances.any()

    def screened(self, values: Floats) -> Floats:
        """NaN in the place of values that are not finite, or so far above the rest that they mean failure."""
        sizes = np.abs(np.append(self._values, values))
        sizes = np.sort(sizes[sizes < LARGEST_VALUE])
        usual = sizes[sizes.size // 4] if sizes.size else 0.0
        ceiling = _OUTLIER * np.abs(self._values).max(initial=max(usual, 1.0))
        return np.where((np.abs(values) < LARGEST_VALUE) & (values < ceiling), values, np.nan)

    def add(self, points: Floats, values: Floats, stds: Floats, samples: Ints) -> None:
        """Keep a batch's measurements, but for the failures, which are NaN."""
        usable = ~np.isnan(values)
        variances = stds**2 * samples
        # Errors that are estimated from the samples' spread are zero for a single sample, which says nothing.
        self._single_errors |= bool((usable & (samples == 1) & (stds > 0)).any())
        if not self._single_errors:
            seen = np.append(self._variances[self._samples > 1], variances[usable & (samples > 1)])
            variances[samples == 1] = seen.mean() if seen.size else 0.0
        self._points = np.vstack([self._points, points[usable]])
        self._values = np.append(self._values, values[usable])
        self._variances = np.append(self._variances, variances[usable])
        self._samples = np.append(self._samples, samples[usable])
        self.failed_share = 1.0 - float(usable.mean())

    def fit(self, centre: Floats, step: float = 0.0) -> None:
        """Fit the model around `centre`, taking in the neighbourhood of a point `step` away."""
        # The latest points have the most samples, and the cost is cubic in the number of points.
        self._near = near = self._within_reach(centre, step)[-max(300, 10 * self.size) :]
        self.model = Regression(
            self._terms(step),
            self._points[near] - centre,
            self._values[near],
            self._floored_variances() / self._samples[near],
            self._log_variances,
        )
        self._log_variances = self.model.log_variances
        self.value, self.gradient, self.hessian = self.model.taylor()

    def sample_variance(self, values: Floats | float) -> Floats:
        """The variance of one sample where the element has the given values.

        It is interpolated as a function of the value, which suits counts, probabilities and relative noise.
        """
        seen, variances = self._values[self._near], self._floored_variances()
        groups = np.array_split(np.argsort(seen, kind="stable"), min(len(seen), 8))
        curve = [seen[group].mean() for group in groups], [variances[group].mean() for group in groups]
        return np.asarray(self.model.noise_factor * np.interp(values, *curve))

    def first_plan(self) -> tuple[Floats, Ints]:
        """Offsets along the axes, with a sample each."""
        axes = self.radius * np.eye(self.size)
        return np.vstack([axes, -axes]), np.ones(2 * self.size, dtype=np.int64)

    def plan(
        self, metric: Floats, samples: int, step: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """Offsets from the next centre, which is `step` away, and their shares of at most `samples` samples.

        The first offset is zero. `metric` is the objective's inverse Hessian in this element's variables.
        """
        count = min((samples - 1) // 2, self.size if self.exact else max(2 * self.size, 4))
        each = 1 if self.exact else samples // (2 * count + 1)
        offsets, oblique = candidate_offsets(metric, self._next_radii(float(np.linalg.norm(step))), rng)
        heights = self.value + self.model.changes(np.vstack([step + offsets, step - offsets]))
        variances = self.sample_variance(heights).reshape(2, -1).sum(axis=0) / (4 * each)
        picks = pick_pairs(self.model, offsets, oblique, variances, metric, count)
        offsets, picks = offsets[picks > 0], picks[picks > 0]
        radii = np.linalg.norm(offsets, axis=1)
        self._narrowest, self._widest = float(radii.min()), float(radii.max())
        self.radius = float(np.exp(np.average(np.log(radii), weights=picks)))
        if not self.exact:  # what rounding left over is shared out too
            picks = np.diff(np.cumsum(picks) * ((samples - each) // 2) // count, prepend=0)
        return np.vstack([np.zeros(self.size), offsets, -offsets]), np.concatenate([[each], picks, picks])

    def _terms(self, step: float) -> Terms:
        return Polynomials(self._stretch(), max(self.radius, step / 2), self._length)

    def _within_reach(self, centre: Floats, step: float) -> Ints:
        distances = np.linalg.norm(self._points - centre, axis=1)
        enough = np.sort(distances)[: 2 * self.size + 1][-1]
        return np.flatnonzero(distances <= max(_WINDOW * self._widest, _WINDOW * step, enough))

    def _next_radii(self, step: float) -> Floats:
        # Curvature is learnt by comparing batches, which needs them not to be tiny beside the step.
        least = max(self._least_radius, step / 10)
        widest = self._widest * (0.5 if self.failed_share > MANY_FAILURES else _WIDENING)
        # A flat element would widen for ever, into places that the user never meant to visit.
        widest = max(min(widest, max(self._length, step)), least)
        return np.geomspace(np.clip(_NARROWING * self._narrowest, least, widest), widest, _RADII)

    def _stretch(self) -> Floats:
        """A variable of large curvature tends to have large mixed and higher derivatives too."""
        curvatures = np.abs(self.hessian.diagonal())
        relative = curvatures / curvatures.mean() if curvatures.any() else np.ones(self.size)
        return np.asarray(np.sqrt((relative + _LEAST_CURVATURE) / (1 + _LEAST_CURVATURE)))

    def _floored_variances(self) -> Floats:
        # A variance that was itself estimated can be zero by luck, which would give its point all the weight.
        variances = self._variances[self._near]
        return np.asarray(np.maximum(variances, 0.05 * variances.mean()))


class PeriodicElement(NoisyElement):
    """An element that is a Fourier series of known frequencies along each variable."""

    def __init__(self, frequencies: Floats, radius: float, least_radius: float) -> None:
        super().__init__(len(frequencies), radius, least_radius)
        self._frequencies = frequencies

    def first_plan(self) -> tuple[Floats, Ints]:
        """Offsets of a fixed phase along the axes, with a sample each."""
        offsets, samples = super().first_plan()
        return offsets / self.radius * _FIRST_PHASE / self._frequencies[:, 0], samples

    def _terms(self, step: float) -> Terms:
        return Fourier(self._stretch(), self._frequencies)

    def _within_reach(self, centre: Floats, step: float) -> Ints:
        return np.arange(len(self._values))

    def _next_radii(self, step: float) -> Floats:
        main = self._frequencies[:, 0]
        return np.geomspace(_PHASES[0] / main.max(), _PHASES[1] / main.min(), 2 * _RADII)
