"""How a run's shots and jobs are shared between its stages."""

from collections.abc import Sequence

from qvqa.budget.meter import Cost, Meter
from qvqa.config import Config
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Query

# Shares of what is left at the time.
FINAL_MEASUREMENT = 0.25
SEARCH_STAGE = 0.1
PROBES = 0.1  # for a round of probes, over all the wanted states
INSPECTION = 0.01
RANKING = (0.02, 0.04, 0.08)  # for each further look at states that noise leaves on both sides of the cut
POLISH = 1.0

_DEFAULT_SAMPLES = 200  # for each angle and each state
_LEAST_SAMPLES = 10  # likewise, for a stage to get anywhere
_MOST_SHARE = 0.3  # that a stage or a probe may take, when its own share is too little to be of use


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


def probe_samples(queries: Sequence[Query], states: int, meter: Meter) -> int:
    """The samples of each of a probe's queries; none if even one would starve the rest of the run."""
    return samples_for(queries, PROBES / states, meter) or min(samples_for(queries, _MOST_SHARE, meter), 1)


def stage_allowance(blocks: Sequence[Objective], share: float, meter: Meter) -> Cost:
    if not meter.backend.noisy:
        return Cost()
    left = meter.remaining
    least = min(_LEAST_SAMPLES * _shots_per_sample(blocks), _MOST_SHARE * left.shots)
    # Jobs go further: a solver's batches grow geometrically, so their number hardly depends on its shots.
    return Cost(shots=max(share * left.shots, least), batches=max(max(share, _MOST_SHARE) * left.batches, 3))


def rounds_for(blocks: Sequence[Objective], meter: Meter) -> list[int | None]:
    """The samples of each block's elements that the remaining shots pay for, in proportion to its angles."""
    if not meter.backend.noisy:
        return [None] * len(blocks)
    unit = _shots_per_sample(blocks)
    return [max(int(meter.remaining.shots * (len(block.x0) + 1) / unit), 1) for block in blocks]


def polish_shares(stages: Sequence[Objective]) -> list[float]:
    """Each stage's share of what the stages before it leave."""
    sizes = [_shots_per_sample(stage.blocks()) for stage in stages]
    return [size / max(sum(sizes[position:]), 1) for position, size in enumerate(sizes)]


def final_share(meter: Meter, total_shots: float) -> float:
    """The final measurement takes its reserve, and leaves what the search did not need unspent."""
    return min(FINAL_MEASUREMENT * total_shots / meter.remaining.shots, 1.0) if meter.backend.noisy else 1.0


def _shots_per_sample(blocks: Sequence[Objective]) -> int:
    """What it takes to sample every element once for each angle of its block, and once more."""
    return sum((len(block.x0) + 1) * block.shots_per_round for block in blocks)
