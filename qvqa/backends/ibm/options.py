"""What the options of a Runtime primitive add to a job's shots and to its variance."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qvqa.errors import InputError

# Runtime's defaults.
_NOISE_FACTORS = (1, 3, 5)
_LEAST_TWIRL_SHOTS, _MOST_TWIRLS = 64, 32

_ROWS_PER_CALIBRATION = 8  # all of a job's rows share one readout calibration, so it must grow with them


class Overhead:
    """Any primitive but Runtime's is taken to run each circuit as asked."""

    def __init__(self, primitive: Any) -> None:
        self._primitive = primitive
        self._twirling: Any = None
        self._factors: tuple[float, ...] = (1.0,)
        self.calibrates = False
        self.known = hasattr(primitive, "finalize_options")
        if self.known:
            self._read(primitive.finalize_options())

    @property
    def extrapolates(self) -> bool:
        return len(self._factors) > 1

    @property
    def active(self) -> bool:
        return self._twirling is not None or self.extrapolates

    @property
    def factor(self) -> int:
        """A bound on the shots taken for each that is asked."""
        return len(self._factors) + self.calibrates

    @property
    def stretch(self) -> float:
        """How much longer a circuit can get."""
        return max(self._factors)

    @property
    def granule(self) -> int:
        """Runtime rounds a row's shots up to a multiple of this."""
        if self._twirling is None:
            return 1
        given = (self._twirling.num_randomizations, self._twirling.shots_per_randomization)
        return next((int(number) for number in given if number != "auto"), _LEAST_TWIRL_SHOTS)

    @property
    def variance_factor(self) -> float:
        """That of a straight line's value at zero noise. Any curved extrapolation has a larger one."""
        if not self.extrapolates:
            return 1.0
        return float(np.sum(np.linalg.pinv(np.vander(self._factors, 2))[1] ** 2))

    def check_fits(self, most_shots: int) -> None:
        if self.granule > most_shots:
            raise InputError(f"backend.max_shots_per_circuit: twirling needs at least {self.granule} shots.")

    def query_shots(self, bases: int, shots: int) -> int:
        """For planning: as if the query were alone in its job."""
        calibration = math.ceil(bases / _ROWS_PER_CALIBRATION) + 1 if self.calibrates and bases else 0
        return (bases * len(self._factors) + calibration) * shots

    def job_shots(self, rows: int, shots: int) -> int:
        twirls, each = self._split(shots)
        calibration = self._calibration(rows, shots) if self.calibrates else 0
        return (rows * len(self._factors) * twirls + calibration) * each

    @contextmanager
    def calibrating(self, rows: int, shots: int) -> Iterator[None]:
        """Inside the block, the Estimator's readout calibration suits a job of this size."""
        if not self.calibrates:
            yield
            return
        learning = self._primitive.options.resilience.measure_noise_learning
        given = learning.num_randomizations
        learning.num_randomizations = self._calibration(rows, shots)
        try:
            yield
        finally:
            learning.num_randomizations = given

    def _read(self, options: Any) -> None:
        resilience, twirling = getattr(options, "resilience", None), options.twirling
        if twirling.enable_gates or twirling.enable_measure:
            if "auto" not in (twirling.num_randomizations, twirling.shots_per_randomization):
                raise InputError(
                    "estimator: twirling's num_randomizations and shots_per_randomization together fix the "
                    'shots. Leave one at "auto", and set backend.shots.'
                )
            self._twirling = twirling
        if resilience is None:
            return
        if resilience.pec_mitigation:
            raise InputError(
                "estimator: probabilistic error cancellation chooses its own shots, so no budget would hold. "
                "Turn pec_mitigation off."
            )
        if resilience.zne_mitigation:
            factors = resilience.zne.noise_factors
            self._factors = _NOISE_FACTORS if factors == "auto" else tuple(factors)
        self.calibrates = bool(resilience.measure_mitigation)

    def _calibration(self, rows: int, shots: int) -> int:
        given = self._primitive.options.resilience.measure_noise_learning.num_randomizations
        return (
            self._split(shots)[0] * max(rows // _ROWS_PER_CALIBRATION, 1) if given == "auto" else int(given)
        )

    def _split(self, shots: int) -> tuple[int, int]:
        """A row's twirls and the shots of each, which Runtime rounds up."""
        if self._twirling is None:
            return 1, shots
        twirls, each = self._twirling.num_randomizations, self._twirling.shots_per_randomization
        if twirls != "auto":
            return twirls, math.ceil(shots / twirls)
        each = max(_LEAST_TWIRL_SHOTS, math.ceil(shots / _MOST_TWIRLS)) if each == "auto" else each
        return math.ceil(shots / each), each
