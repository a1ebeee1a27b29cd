"""What the final measurements say against a set of states."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from qvqa.method.states import WorkingState, beyond_noise
from qvqa.method.workbench import OVERLAP_LIMIT

_SPIN_LIMIT = 0.01


def measured_multiplicity(state: WorkingState, lowest: int) -> int:
    """The allowed multiplicity nearest to the state's <S^2>."""
    return lowest + 2 * max(round((math.sqrt(1 + 4 * max(state.s_squared.value, 0.0)) - lowest) / 2), 0)


def mixing_error(lower: WorkingState, upper: WorkingState, penalty: float) -> float:
    """What diagonalising H between two states would gain.

    At its minimum the upper state keeps an overlap of <lower|H|upper> / (penalty - gap), so the overlap
    measures a coupling that no circuit has to be run for.
    """
    gap = abs(upper.energy.value - lower.energy.value)
    coupling = math.sqrt(abs(upper.overlaps[lower.label].value)) * (penalty - gap)
    return math.hypot(gap / 2, coupling) - gap / 2


def faults(states: Sequence[WorkingState], wanted: int | None, lowest: int) -> Iterator[str]:
    for position, state in enumerate(states):
        multiplicity = (
            state.sector.multiplicity if state.sector else wanted or measured_multiplicity(state, lowest)
        )
        pure = (multiplicity**2 - 1) / 4
        if beyond_noise(state.s_squared, pure) > _SPIN_LIMIT:
            yield (
                f"State {position} is spin-contaminated: <S^2> is {state.s_squared.value:.3f} "
                f"instead of {pure:g}, so its energy may be too high or too low."
            )
    for (first, lower), (second, upper) in combinations(enumerate(states), 2):
        overlap = lower.overlaps.get(upper.label)
        if overlap is not None and beyond_noise(overlap) > OVERLAP_LIMIT:
            yield (
                f"States {first} and {second} are not orthogonal: their squared overlap is "
                f"{overlap.value:.2g}, so an energy may be too low. "
                "A higher method.penalty or a deeper ansatz may help."
            )
