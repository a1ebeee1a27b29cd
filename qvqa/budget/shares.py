"""How a run's shots and jobs are shared between its stages."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from qvqa.budget.limits import Cost
from qvqa.budget.meter import Meter
from qvqa.variational.objective import Objective
from qvqa.variational.queries import Backend, Estimate, Expectation, Query

Name = TypeVar("Name")

# Shares of what is left at the time.
DENSITIES = 0.4  # of the final measurement, where density matrices are asked for
SEARCH_STAGE = 0.1
SCREENING = 0.1  # for screening the pool once for each wanted state
SPOT_CHECK = 0.02  # likewise, where the ansatz has an angle for every direction and only gross faults remain
INSPECTION = 0.01
RANKING = (0.02, 0.04, 0.08)  # for each further look at states that noise leaves on both sides of the cut

_AIM = 5e-4  # hartree: the standard error that the default budget is for, a third of chemical accuracy
_MOST_ON_HARDWARE = 5_000_000  # shots by default, which is half an hour of a device
_FINAL_SHARES = np.linspace(0.25, 0.6, 8)  # the choices for the final measurement
_SEARCH_COST = 20  # per hartree: N shots leave this times variance * angles^2 / N above the minimum
_CHECKS = 0.05  # of an inspection's shots, for <S^2> and overlaps: they only have to pass a threshold
_LEAST_VARIANCE = 0.05  # of the largest
_DEFAULT_SAMPLES = 50  # for each angle and each state, at least, however large a sample is
_LEAST_SAMPLES = 10  # likewise, for a stage to get anywhere
_MOST_SHARE = 0.3  # that a stage or a screening may take, when its own share is too little to be of use


class Forecast(NamedTuple):
    """What shots will buy, from the variances that the backend expects before it has measured anything."""

    final: float  # over the final measurement's shots, this is the variance of each reported energy
    search: float  # over the search's shots, this is how far the states are left above their minima
    round_shots: int  # to sample every element once
    sweep_shots: int  # to sample each energy once for each of its angles, and once more

    @classmethod
    def of(cls, objective: Objective, backend: Backend) -> "Forecast":
        queries = {key: objective.query(key, objective.x0[own]) for key, own in objective.coords.items()}
        noises = {  # the variance that one sample of each element adds to the objective
            key: objective.weights[key] ** 2 * backend.variance(query) / max(backend.shots(query), 1)
            for key, query in queries.items()
        }
        final, search, sweep = 0.0, 0.0, 0
        for label, trial in objective.trials(objective.x0).items():
            angles, sample = len(trial.parameters), backend.shots(queries[label,])
            # An overlap counts for the later of its states, which is the one that it holds away.
            noise = sum(noise for key, noise in noises.items() if key[-1] == label)
            final += backend.variance(Expectation(trial, mitigated=True))
            search += _SEARCH_COST * angles**2 * sample * noise / objective.weights[label,] ** 2
            sweep += (angles + 1) * sample
        return cls(final, search, objective.shots_per_round, sweep)

    def default_shots(self, tolerance: float, capped: bool) -> int:
        """Enough for error bars of the aim, or of a looser tolerance, and angles within half of that."""
        aim = max(_AIM, tolerance)
        shots = max(self.final / aim**2 + 2 * self.search / aim, _DEFAULT_SAMPLES * self.sweep_shots)
        if capped:
            shots = min(shots, max(_MOST_ON_HARDWARE, _LEAST_SAMPLES * self.round_shots))
        # Two digits, so that another machine's rounding gives the same budget.
        return int(float(f"{shots:.1e}"))

    def final_reserve(self, shots: float, with_densities: bool) -> float:
        """The part of these shots that gives the least squared error when the final measurement has it."""
        final, search = _FINAL_SHARES * shots, (1 - _FINAL_SHARES) * shots
        errors = self.final / final + (self.search / search) ** 2
        is_enough = search >= _DEFAULT_SAMPLES * self.sweep_shots
        best = int(np.argmin(np.where(is_enough, errors, np.inf)))
        wanted = final[best] / (1 - DENSITIES * with_densities)
        return float(shots * wanted / (wanted + search[best]))


def can_optimise(shots: float | None, sample: float, angles: int) -> bool:
    """Whether a budget holds enough samples of this size for so many angles. None is the default budget."""
    return shots is None or shots >= _LEAST_SAMPLES * sample * (angles + 1)


def samples_for(queries: Sequence[Query], share: float, meter: Meter) -> int:
    """The samples of each query that this share of the remaining shots pays for, which may be none."""
    shots = meter.cost(queries).shots
    return int(share * meter.remaining.shots // shots) if shots else 1


def inspection_samples(
    queries: Mapping[Name, Query], energies: Mapping[Name, Estimate], share: float, meter: Meter
) -> dict[Name, int]:
    """The samples of each query, at least one, where `energies` has the last estimate of each that is one.

    Energies get shots in proportion to their variances, so that their error bars come out equal.
    """
    costs = {name: meter.cost([query]).shots for name, query in queries.items()}
    if not any(costs.values()):
        return dict.fromkeys(queries, 1)
    shots, others = share * meter.remaining.shots, sum(costs[name] for name in costs if name not in energies)
    samples = dict.fromkeys(queries, max(int(_CHECKS * shots // others), 1) if others else 1)
    variances = _variances({name: last for name, last in energies.items() if costs[name]})
    spare = shots - sum(cost * (1 if name in energies else samples[name]) for name, cost in costs.items())
    for name, variance in variances.items():
        samples[name] = 1 + int(max(spare, 0) * variance / sum(variances.values()) // costs[name])
    return samples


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


def final_share(meter: Meter, reserve: float) -> float:
    """The final measurement takes its reserve of shots, and leaves what the search did not need unspent."""
    return min(reserve / meter.remaining.shots, 1.0) if meter.backend.noisy else 1.0


def _variances(estimates: Mapping[Name, Estimate]) -> dict[Name, float]:
    """Of one shot, as far as these estimates tell. Few shots may have missed a rare outcome."""
    found = {name: estimate.std**2 * estimate.shots for name, estimate in estimates.items()}
    if not all(found.values()):
        return dict.fromkeys(found, 1.0)
    return {name: max(variance, _LEAST_VARIANCE * max(found.values())) for name, variance in found.items()}


def _shots_per_sample(blocks: Sequence[Objective]) -> int:
    """What it takes to sample every element once for each angle of its block, and once more."""
    return sum((len(block.x0) + 1) * block.shots_per_round for block in blocks)
