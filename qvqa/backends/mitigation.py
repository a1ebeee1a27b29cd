"""What an Estimator's error mitigation adds to a job's shots and to its variance."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qvqa.errors import InputError

_NOISE_FACTORS = (1, 3, 5)  # IBM Runtime's default


class Mitigation:
    """Read from the options of IBM Runtime's Estimator. Any other is taken to run each circuit as asked."""

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator
        self._twirling = None
        self._factors: tuple[float, ...] = (1.0,)
        self._calibrates = False
        self.known = hasattr(estimator, "finalize_options")
        if self.known:
            self._read(estimator.finalize_options())

    @property
    def active(self) -> bool:
        return self._twirling is not None or len(self._factors) > 1

    @property
    def variance_factor(self) -> float:
        """That of a straight line's value at zero noise. Any curved extrapolation has a larger one."""
        if len(self._factors) == 1:
            return 1.0
        return float(np.sum(np.linalg.pinv(np.vander(self._factors, 2))[1] ** 2))

    def query_shots(self, bases: int, shots: int) -> int:
        """For planning: as if the query bore a job's whole readout calibration."""
        return (bases * len(self._factors) + self._calibrates) * math.prod(self._split(shots)) if bases else 0

    def job_shots(self, circuits: int, shots: int, repeats: int) -> int:
        twirls, each = self._split(shots)
        calibration = self._calibration(shots, repeats) if self._calibrates else 0
        return (circuits * len(self._factors) * twirls + calibration) * each

    @contextmanager
    def calibrating(self, shots: int, repeats: int) -> Iterator[None]:
        """All of a job's circuits share one readout calibration, so it must grow with their repeats."""
        if not self._calibrates:
            yield
            return
        learning = self._estimator.options.resilience.measure_noise_learning
        given = learning.num_randomizations
        learning.num_randomizations = self._calibration(shots, repeats)
        try:
            yield
        finally:
            learning.num_randomizations = given

    def _read(self, options: Any) -> None:
        resilience, twirling = options.resilience, options.twirling
        if resilience.pec_mitigation:
            raise InputError(
                "estimator: probabilistic error cancellation chooses its own shots, so no budget would hold. "
                "Turn pec_mitigation off."
            )
        if twirling.enable_gates or twirling.enable_measure:
            if "auto" not in (twirling.num_randomizations, twirling.shots_per_randomization):
                raise InputError(
                    "estimator: twirling's num_randomizations and shots_per_randomization together fix the "
                    'shots. Leave one at "auto", and set backend.shots.'
                )
            self._twirling = twirling
        if resilience.zne_mitigation:
            factors = resilience.zne.noise_factors
            self._factors = _NOISE_FACTORS if factors == "auto" else tuple(factors)
        self._calibrates = bool(resilience.measure_mitigation)

    def _calibration(self, shots: int, repeats: int) -> int:
        given = self._estimator.options.resilience.measure_noise_learning.num_randomizations
        return self._split(shots)[0] * repeats if given == "auto" else int(given)

    def _split(self, shots: int) -> tuple[int, int]:
        """A circuit's twirls and the shots of each, which Runtime rounds up."""
        if self._twirling is None:
            return 1, shots
        twirls, each = self._twirling.num_randomizations, self._twirling.shots_per_randomization
        if twirls != "auto":
            return twirls, math.ceil(shots / twirls)
        each = max(64, math.ceil(shots / 32)) if each == "auto" else each
        return math.ceil(shots / each), each
