"""The weights of the energies, and the penalties on overlaps and on the wrong spin."""

from collections.abc import Sequence
from dataclasses import replace

from qvqa.method.guess import Candidate
from qvqa.method.plan import Plan
from qvqa.method.search import Search, WorkingState, key_of
from qvqa.variational.objective import Key
from qvqa.variational.queries import ENERGY, Observable

_WEIGHT_RANGE = 8.0  # between the lowest and the highest state of a sector, at most
_PENALTY_SAFETY = 2.0  # times the least penalty at which the exact states are a minimum
_LEAST_GAP = 0.05  # hartree; added to each gap, so that degenerate states are kept apart too
_PENALTY_GROWTH = 3.0
_MAX_RAISES = 4
_RIVAL_GAP = 0.05  # hartree; another spin within this of a state, or below it, calls for a spin penalty
_LEAST_SPIN_RAISE, _SPIN_GROWTH, _MAX_SPIN_RAISES = 0.05, 4.0, 3


def set_penalties(plan: Plan, search: Search, moving: Sequence[WorkingState]) -> list[Key]:
    """Sets the weights and penalties for moving these states, and returns the overlaps that have one."""
    if plan.method.preset == "auto":
        for own in search.sectors().values():
            _weigh(plan, [state for state in own if state in moving])
    keys = []
    for upper in moving:
        for lower in search.below(upper):
            keys.append(key := key_of(lower, upper))
            value = overlap_penalty(plan, search, lower, upper, frozen=lower not in moving)
            search.set_pair(key, replace(search.pair(key), penalty=value))
    return keys


def overlap_penalty(
    plan: Plan, search: Search, lower: WorkingState, upper: WorkingState, frozen: bool
) -> float:
    """Above (E_j - E_i) w_i w_j / (w_i - w_j) the exact states are a minimum. Frozen means w_i = inf."""
    if (given := _given_penalty(plan, key := key_of(lower, upper))) is not None:
        return given
    gap = max(_best_guess(upper) - _best_guess(lower), 0.0) + _LEAST_GAP
    bound = gap / (1 / upper.weight - (0.0 if frozen else 1 / lower.weight))
    return _PENALTY_SAFETY * bound * _PENALTY_GROWTH ** search.pair(key).raises


def raise_penalty(plan: Plan, search: Search, key: Key) -> bool:
    """Says whether it could: a penalty that the user gave stays."""
    pair = search.pair(key)
    if pair.raises >= _MAX_RAISES or _given_penalty(plan, key) is not None:
        return False
    search.set_pair(key, replace(pair, penalty=pair.penalty * _PENALTY_GROWTH, raises=pair.raises + 1))
    return True


def spin_penalised(plan: Plan, weight: float, multiplicity: int) -> Observable:
    """H plus a term that is zero on this multiplicity and positive on all others."""
    if not weight:
        return ENERGY
    # S^2 cannot fall below its lowest value, so that one needs no square, which takes more circuits.
    power = 1 if multiplicity == plan.lowest_multiplicity else 2
    return Observable(1.0, weight, (multiplicity**2 - 1) / 4, power)


def spin_penalty(plan: Plan, candidate: Candidate, leak: bool = False) -> float:
    """Enough to lift every other spin that the ansatz can reach above this state.

    Shared angles keep the other spin-flip parity out only while they are small, so it can `leak` in.
    """
    if plan.method.spin_penalty is not None:
        return plan.method.spin_penalty
    own, weight = candidate.sector, 0.0
    power = 1 if own.multiplicity == plan.lowest_multiplicity else 2
    for rival in plan.candidates:
        difference = rival.sector.multiplicity - own.multiplicity
        is_kept_out = plan.spin_flip and difference % 4 and not leak
        if rival.sector.irrep == own.irrep and difference and not is_kept_out:
            distance = abs(rival.sector.s_squared - own.s_squared) ** power
            weight = max(weight, 2 * (candidate.estimate + _RIVAL_GAP - rival.floor) / distance)
    return weight


def raise_spin_penalty(plan: Plan, state: WorkingState, leak: bool) -> bool:
    if plan.method.spin_penalty is not None or state.spin_raises >= _MAX_SPIN_RAISES:
        return False
    state.spin_raises += 1
    least = max(spin_penalty(plan, state.guess, leak), _LEAST_SPIN_RAISE)
    weight = max(_SPIN_GROWTH * state.observable.spin_weight, least)
    state.observable = spin_penalised(plan, weight, state.guess.sector.multiplicity)
    return True


def _weigh(plan: Plan, states: list[WorkingState]) -> None:
    """Descending weights make each state of a sector an eigenstate, and not just their span right."""
    given = plan.method.weights
    if given is not None and len(states) <= len(given):
        weights = list(given[: len(states)])
    else:
        ratio = min(2.0, _WEIGHT_RANGE ** (1 / max(len(states) - 1, 1)))
        weights = [ratio**power for power in reversed(range(len(states)))]
    for state, weight in zip(states, weights, strict=True):
        state.weight = weight


def _given_penalty(plan: Plan, key: Key) -> float | None:
    given = {(min(i, j), max(i, j)): penalty for i, j, penalty in plan.method.pair_penalties}
    return given.get((key[0], key[1]), plan.method.penalty)


def _best_guess(state: WorkingState) -> float:
    return state.energy.value if state.is_measured else state.guess.estimate
