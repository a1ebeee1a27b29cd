"""Which states still matter, and what the measurements say against the final ones."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from qvqa.method.guess import Candidate
from qvqa.method.plan import Plan
from qvqa.method.search import Search, WorkingState, beyond_noise, key_of
from qvqa.optimizers.task import NOISY_SLACK
from qvqa.result import CHEMICAL_ACCURACY

OVERLAP_LIMIT = 1e-3  # squared
_AS_GOOD = 3  # tolerances; a spare state that cannot get further below a wanted one is no better
_PLATEAU = 5  # tolerances
_SPIN_LIMIT = 0.01


def matters(plan: Plan, search: Search, state: WorkingState) -> bool:
    """Whether it is, or may yet become, one of the wanted states."""
    lowest_possible = state.energy.value - 2 * state.energy.std - state.headroom
    is_in_reach = lowest_possible <= plan.cut(search.states, state.sector) - _AS_GOOD * search.tolerance
    return not state.is_measured or is_in_reach or state in plan.lowest(search.states)


def rival_of(plan: Plan, search: Search, state: WorkingState) -> Candidate:
    """The classical candidate with the state's place in its sector. It may have started from another."""
    own = [candidate for candidate in plan.candidates if candidate.sector == state.sector]
    place = len(search.below(state))
    return own[place] if place < len(own) and plan.method.references is None else state.guess


def is_on_plateau(plan: Plan, search: Search, state: WorkingState) -> bool:
    """Whether the classical start has a lower state in its place. Slopes cannot show that, at a saddle."""
    excess = state.energy.value - rival_of(plan, search, state).ceiling
    return not plan.backend.noisy and excess > _PLATEAU * search.tolerance


def contested(plan: Plan, search: Search, stds: float) -> list[WorkingState]:
    """With shots: the wanted and spare states that may be the wrong way round by more than matters."""
    wanted, labels = plan.lowest(search.states), set()
    for inside in wanted:
        for outside in search.states:
            a, b = inside.energy, outside.energy
            is_rival = outside not in wanted and plan.quota_of(outside.sector) == plan.quota_of(inside.sector)
            if (
                is_rival
                and a.value - b.value + stds * math.hypot(a.std, b.std) > NOISY_SLACK * search.tolerance
            ):
                labels |= {inside.label, outside.label}
    return [search.states[label] for label in sorted(labels)]


def mixing_error(search: Search, lower: WorkingState, upper: WorkingState) -> float:
    """What diagonalising H between two states would gain."""
    gap = abs(upper.energy.value - lower.energy.value)
    return math.hypot(gap / 2, search.coupling(lower, upper)) - gap / 2


def doubts(plan: Plan, search: Search) -> list[str]:
    """The reasons not to call a finished search converged."""
    wanted = plan.lowest(search.states)
    relevant = [state for state in search.states if matters(plan, search, state)]
    return [
        *search.doubts,
        *(state.doubt for state in relevant if state.doubt),
        *(() if plan.backend.noisy else _mixed(plan, search, relevant)),
        *_missed(plan, search, wanted),
        *_contaminated(plan, wanted),
        *_overlapping(search, wanted),
    ]


def cautions(plan: Plan, search: Search) -> Iterator[str]:
    """Warnings of what could not be checked."""
    wanted = plan.lowest(search.states)
    if (hidden := max(state.hidden for state in wanted)) > max(CHEMICAL_ACCURACY, search.tolerance):
        yield (
            f"Shot noise could hide about {1e3 * hidden:.1f} mHa that a deeper ansatz would gain. "
            "That falls in proportion as backend.max_shots rises."
        )
    biased = max((state.energy for state in wanted), key=lambda energy: energy.bias - energy.std)
    if biased.bias > max(biased.std, search.tolerance):
        yield (
            f"The device's errors may shift the energies by about {1e3 * biased.bias:.1f} mHa, "
            f"more than their error bars of {1e3 * biased.std:.1f} mHa. "
            "Use backend.resilience_level = 2, or shorter circuits."
        )


def _mixed(plan: Plan, search: Search, states: Sequence[WorkingState]) -> Iterator[str]:
    for upper in (state for state in states if state.sector and state.phase.is_optimised):
        for lower in search.below(upper):
            if (error := mixing_error(search, lower, upper)) > max(
                0.5 * CHEMICAL_ACCURACY, 5 * search.tolerance
            ):
                yield (
                    f"Two {plan.name(upper.guess.sector)} states are still mixed, which may shift each by "
                    f"{1e3 * error:.2g} mHa. Lower method.tolerance."
                )


def _missed(plan: Plan, search: Search, states: Sequence[WorkingState]) -> Iterator[str]:
    """The ceiling is a true bound only for the lowest state of a sector."""
    for position, state in enumerate(states):
        if state.sector and state.phase.is_final and not search.below(state):
            excess = state.energy.value - rival_of(plan, search, state).ceiling
            if excess > CHEMICAL_ACCURACY and is_on_plateau(plan, search, state):
                yield (
                    f"State {position} has stopped {1e3 * excess:.1f} mHa above a state that the classical "
                    "start knows. Lower method.tolerance."
                )


def _contaminated(plan: Plan, states: Sequence[WorkingState]) -> Iterator[str]:
    for position, state in enumerate(states):
        multiplicity = (
            state.sector.multiplicity if state.sector else plan.multiplicity or _nearest(plan, state)
        )
        pure = (multiplicity**2 - 1) / 4
        if beyond_noise(state.s_squared, pure) > _SPIN_LIMIT:
            yield (
                f"State {position} is spin-contaminated: <S^2> is {state.s_squared.value:.3f} "
                f"instead of {pure:g}, so its energy may be too high or too low."
            )


def _nearest(plan: Plan, state: WorkingState) -> int:
    """The allowed multiplicity nearest to the state's <S^2>."""
    lowest = plan.lowest_multiplicity
    return lowest + 2 * max(round((math.sqrt(1 + 4 * max(state.s_squared.value, 0.0)) - lowest) / 2), 0)


def _overlapping(search: Search, states: Sequence[WorkingState]) -> Iterator[str]:
    for (first, lower), (second, upper) in combinations(enumerate(states), 2):
        overlap = search.pair(key_of(lower, upper)).overlap
        if overlap is not None and beyond_noise(overlap) > OVERLAP_LIMIT:
            yield (
                f"States {first} and {second} are not orthogonal: their squared overlap is "
                f"{overlap.value:.2g}, so an energy may be too low. "
                "A higher method.penalty or a deeper ansatz may help."
            )
