"""One block of the objective, as every optimizer sees it."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from qvqa.arrays import Floats
from qvqa.optimizers.models import Prior, StateModel
from qvqa.optimizers.stall import Stall, StalledError
from qvqa.variational.objective import Key, Objective

# Hears of each new iterate's element values and, from UPOQA, its resolution. Returns the weights to change.
Watch = Callable[[Objective, Mapping[Key, float], float | None], Mapping[Key, float]]

NOISY_SLACK = 16  # with shots, an error of this many tolerances still counts as converged: 1.6 mHa by default


@dataclass
class Task:
    """Optimizers move `x`, which is the angles divided by `scales`, and keep their best point in it."""

    block: Objective
    scales: Floats
    radius: float  # the size of the first steps
    tolerance: float  # on the objective
    rounds: int | None  # with shots: how often each element may be sampled
    rng: np.random.Generator
    watch: Watch
    stop_on_stall: bool = False  # without shots: also converged once the objective has stopped falling
    priors: Mapping[int, Prior] = field(default_factory=dict)  # by state label
    models: dict[int, StateModel] = field(default_factory=dict)  # likewise; the optimizer renews them
    x: Floats = field(init=False)
    samples: int = 1  # the backend's, in one of the optimizer's
    _lowest: float = math.inf

    def __post_init__(self) -> None:
        self.x = self.block.x0 / self.scales
        self._stall = Stall(len(self.x), self.tolerance)
        self._asked: Counter[Key] = Counter()

    @property
    def final_radius(self) -> float:
        """Near a minimum of unit curvature, such a step is worth a hundredth of the tolerance."""
        return min(0.1 * math.sqrt(self.tolerance), self.radius)

    def share_samples(self, points_per_angle: int) -> None:
        """With shots: a larger budget buys more precise values, and not more of them."""
        if self.rounds is not None:
            self.samples = max(self.rounds // (points_per_angle * (len(self.x) + 1)), 1)

    def series(self) -> list[tuple[float, int]]:
        """Along each variable, every element is a Fourier series: its base frequency, and its order."""
        trials = self.block.trials(self.block.x0).values()
        series = [own for trial in trials for own in trial.ansatz.fourier_series()]
        return [(base * scale, order) for (base, order), scale in zip(series, self.scales, strict=True)]

    def request(self, key: Key, variables: Floats, samples: int = 1) -> tuple[Key, Floats, int]:
        self._asked[key] += 1
        return key, variables * self.scales[self.block.coords[key]], samples * self.samples

    def values(self, points: list[Floats], keys: list[Key] | None = None) -> list[dict[Key, float]]:
        """The elements' values, all by default, at each point, from one batch."""
        coords = self.block.coords
        keys = keys or list(coords)
        requests = [self.request(key, x[coords[key]]) for x in points for key in keys]
        estimates = iter(self.block.measure(requests))
        return [{key: next(estimates).value for key in keys} for _ in points]

    def totals(self, points: list[Floats]) -> Floats:
        """The objective at each point, keeping the lowest so far as `x`."""
        totals = []
        for point, values in zip(points, self.values(points), strict=True):
            totals.append(self.block.combine(values))
            if totals[-1] < self._lowest:
                self._lowest = totals[-1]
                self.accept(point, values)
        return np.array(totals)

    def total(self, point: Floats) -> float:
        return float(self.totals([point])[0])

    def model_based_total(self, point: Floats) -> float:
        """`total`, for an optimizer whose first 2n + 1 points only build its model."""
        total = self.total(point)
        if max(self._asked.values()) > 2 * len(self.x) + 1:
            self.check_stall()
        return total

    def accept(self, point: Floats, values: Mapping[Key, float]) -> None:
        self.x = point.copy()
        self.watch(self.block, values, None)

    def report(self, values: Mapping[Key, float], resolution: float) -> Mapping[Key, float]:
        """Shows one of UPOQA's iterates to the watcher. Returns the weights to change."""
        if raised := self.watch(self.block, values, resolution):
            self._stall.forget()
        else:
            self.check_stall(self.block.combine(values))
        return raised

    def check_stall(self, lowest: float | None = None) -> None:
        """After each iteration. Raises StalledError once the lowest objective so far has stopped falling."""
        lowest = self._lowest if lowest is None else lowest
        is_wanted = self.stop_on_stall and self.rounds is None
        if is_wanted and self._stall.has_stalled(max(self._asked.values()), lowest):
            raise StalledError
