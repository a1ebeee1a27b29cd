"""How a run's shots and jobs are shared between its stages."""

from collections.abc import Sequence

from qvqa.config import Config
from qvqa.measurements import Query
from qvqa.meter import Cost, Meter
from qvqa.objective import Objective
from qvqa.optimizers import round_shots

# Shares of what is left at the time.
FINAL_MEASUREMENT = 0.25
SEARCH_STAGE = 0.2
PROBE = 0.05
INSPECTION = 0.01
POLISH = 1.0

_DEFAULT_SAMPLES = 200  # for each angle and each state


def shot_budget(objective: Objective, config: Config) -> int:
    """The most shots that a run starting from this objective will take; 0 without shots."""
    if config.backend.max_shots is not None:
        return config.backend.max_shots
    return _DEFAULT_SAMPLES * sum(
        (len(coords) + 1) * objective.shots(key) for key, coords in objective.coords.items() if len(key) == 1
    )


def samples_for(queries: Sequence[Query], share: float, meter: Meter) -> int:
    """The samples of each query that this share of the remaining shots pays for, which may be none."""
    shots = meter.cost(queries).shots
    return int(share * meter.remaining.shots // shots) if shots else 1


def stage_allowance(share: float, meter: Meter) -> Cost:
    if not meter.backend.noisy:
        return Cost()
    return Cost(shots=share * meter.remaining.shots, batches=max(share * meter.remaining.batches, 3))


def rounds_for(blocks: Sequence[Objective], meter: Meter) -> list[int | None]:
    """The samples of each block's elements that the remaining shots pay for, in proportion to its angles."""
    if not meter.backend.noisy:
        return [None] * len(blocks)
    unit = sum((len(block.x0) + 1) * round_shots(block) for block in blocks)
    return [max(int(meter.remaining.shots * (len(block.x0) + 1) / unit), 1) for block in blocks]


def final_share(meter: Meter, total_shots: float) -> float:
    """The final measurement takes its reserve, and leaves what the search did not need unspent."""
    return min(FINAL_MEASUREMENT * total_shots / meter.remaining.shots, 1.0) if meter.backend.noisy else 1.0
