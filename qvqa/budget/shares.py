"""How a run's shots and jobs are shared between its stages."""

from collections.abc import Sequence

from qvqa.budget.meter import Cost, Meter
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Query

# Shares of what is left at the time.
FINAL_MEASUREMENT = 0.25
DENSITIES = 0.4  # of the final measurement, where density matrices are asked for
SEARCH_STAGE = 0.1
SCREENING = 0.1  # for screening the pool once for each wanted state
INSPECTION = 0.01
RANKING = (0.02, 0.04, 0.08)  # for each further look at states that noise leaves on both sides of the cut

_DEFAULT_SAMPLES = 200  # for each angle and each state
_LEAST_SAMPLES = 10  # likewise, for a stage to get anywhere
_MOST_SHARE = 0.3  # that a stage or a screening may take, when its own share is too little to be of use


def default_shots(objective: Objective) -> int:
    """The budget of a run that starts from this objective, unless the config sets one."""
    return _DEFAULT_SAMPLES * sum(
        (len(coords) + 1) * objective.shots(key) for key, coords in objective.coords.items() if len(key) == 1
    )


def samples_for(queries: Sequence[Query], share: float, meter: Meter) -> int:
    """The samples of each query that this share of the remaining shots pays for, which may be none."""
    shots = meter.cost(queries).shots
    return int(share * meter.remaining.shots // shots) if shots else 1


def screening_samples(queries: Sequence[Query], states: int, meter: Meter) -> int:
    """The samples of each of a screening's queries; none if even one would starve the rest of the run."""
    return samples_for(queries, SCREENING / states, meter) or min(samples_for(queries, _MOST_SHARE, meter), 1)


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


def polish_share(stages: Sequence[Objective]) -> float:
    """The first of these stages' share of the shots that they have between them."""
    sizes = [_shots_per_sample(stage.blocks()) for stage in stages]
    return sizes[0] / max(sum(sizes), 1)


def final_reserve(meter: Meter, with_densities: bool) -> float:
    """The shots that are set aside for the final measurement."""
    share = FINAL_MEASUREMENT / (1 - DENSITIES) if with_densities else FINAL_MEASUREMENT
    return share * meter.remaining.shots if meter.backend.noisy else 0.0


def final_share(meter: Meter, reserve: float) -> float:
    """The final measurement takes its reserve of shots, and leaves what the search did not need unspent."""
    return min(reserve / meter.remaining.shots, 1.0) if meter.backend.noisy else 1.0


def _shots_per_sample(blocks: Sequence[Objective]) -> int:
    """What it takes to sample every element once for each angle of its block, and once more."""
    return sum((len(block.x0) + 1) * block.shots_per_round for block in blocks)
