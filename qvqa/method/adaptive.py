"""The default method: deflation in each sector from its lowest state up, on circuits that grow."""

import math
from dataclasses import replace

from qvqa.budget import shares
from qvqa.method import insertion, pruning, selection
from qvqa.method.convergence import OVERLAP_LIMIT, is_on_plateau, matters, mixing_error, rival_of
from qvqa.method.growth import missing_angles
from qvqa.method.penalties import raise_penalty, raise_spin_penalty
from qvqa.method.plan import Plan
from qvqa.method.priors import prior_of
from qvqa.method.screening import interleave, next_layer
from qvqa.method.search import Phase, Search, Stage, WorkingState, beyond_noise, key_of
from qvqa.method.workbench import Workbench
from qvqa.variational.queries import Estimate

_SPIN_DRIFT = 3e-3  # in <S^2>; beyond it a final state's spin penalty is raised
_LOST_SPIN = 1.0  # a state so far off in <S^2> starts again from its reference
_LOST = 0.5  # likewise, for a squared overlap
_REFINING_RADIUS = 0.3  # of the first radius, for states that have been optimised before
_WARM_RADIUS = 0.1  # likewise, for angles from an earlier result
_LOOSEST = 3.0  # times the tolerance, for a stage that screening follows
_SPARE_PRECISION, _LOOSEST_SPARE = 0.1, 20.0  # of its height above the cut, up to so many tolerances
_MIXING = 3.0  # times the tolerance; two states that are mixed by more are optimised further
_ROUGH_MIXING = 15.0  # likewise, where the upper one is a spare that was dropped unfinished
_TIGHTENING = 0.2
_STRICTEST = 0.03
_MAX_STEPS = 1000  # for each wanted state
_REDUNDANCY = 8  # a layer may add one spare angle, and another for every so many that the state has
_WORTH_A_LAYER = 0.3  # of the tolerance, in the gain that screening predicts
_ESTIMATE_SAFETY = 2.0  # times its height above the classical estimate, which a state may always fall by
_UNSEEN_CORRECTION, _LEAST_HEADROOM = 0.3, 0.005  # before screening: a share of its correction, and hartree
_HEADROOM = 20  # times the gain of one more layer: what all further ones might gain


def grow(bench: Workbench) -> Stage:
    """Screens one state, or optimises those that are due, or takes up spare states, or prunes one."""
    plan, search = bench.plan, bench.search
    relevant = [state for state in search.states if matters(plan, search, state)]
    if search.step >= _MAX_STEPS * plan.count:
        search.doubts.append("The search for the lowest states did not come to rest.")
    elif state := next((state for state in relevant if state.phase is Phase.SCREEN), None):
        if not plan.inserts:
            _screen(bench, state)
        elif not insertion.grow(bench, state):
            _enforce(plan, search, state)
        return Stage.GROW
    elif _tighten(plan, search):
        return Stage.GROW
    elif moving := _due(plan, search, relevant):
        _optimise(bench, moving)
        return Stage.GROW
    elif _take_up_spares(bench) or pruning.prune(bench):
        return Stage.GROW
    return Stage.RANK if plan.backend.noisy else Stage.MEASURE


def _due(plan: Plan, search: Search, relevant: list[WorkingState]) -> list[WorkingState]:
    """Each sector's lowest state that is not final: alone or, on the joint schedule, with those above."""
    moving = []
    for own in search.sectors().values():
        states = [state for state in own if state in relevant]
        first = next((place for place, state in enumerate(states) if not state.phase.is_final), len(states))
        moving += states[first:] if plan.method.schedule == "joint" else states[first : first + 1]
    return moving


def _take_up_spares(bench: Workbench) -> bool:
    """Adds the next state of each sector that might lie below a wanted one."""
    plan, search = bench.plan, bench.search
    spares = [selection.take_up(plan, search, candidate) for candidate in selection.suspects(plan, search)]
    # A warm spare is near its minimum already, so one look may show that it is out of reach.
    if warm := [state for state in spares if state.phase is not Phase.COLD]:
        bench.inspect(warm, [], shares.INSPECTION)
    for state in warm:
        state.headroom = _first_headroom(state)
    return bool(spares)


def _optimise(bench: Workbench, moving: list[WorkingState]) -> None:
    plan, search, noisy = bench.plan, bench.search, bench.plan.backend.noisy
    activity = ", ".join(f"{plan.name(state.guess.sector)} layer {state.layers}" for state in moving)
    tolerances = {state.label: _stage_tolerance(plan, search, state) for state in moving}
    needs_priors = not noisy and plan.method.optimizer == "upoqa"
    priors = {state.label: prior_of(plan, state) for state in moving} if needs_priors else {}
    before = [state.energy for state in moving]
    # Screening follows, and would show a stop that came too early.
    outcome = bench.optimise(
        moving, activity, _radius(plan, moving), shares.SEARCH_STAGE, tolerances, priors, not noisy
    )
    # With shots a stage is meant to use up its share. Without, only the whole run's budget refuses.
    if outcome.refusal is not None and not noisy:
        raise outcome.refusal
    pairs = [key_of(lower, state) for state in moving for lower in search.below(state)]
    bench.inspect(moving, pairs, shares.INSPECTION)
    for state, earlier in zip(moving, before, strict=True):
        for upper in search.above(state):
            if upper not in moving:
                _disturb(upper)
                if abs(earlier.value - state.energy.value) > search.tolerance:  # their overlap is out of date
                    search.set_pair(key := key_of(state, upper), replace(search.pair(key), overlap=None))
        _review(plan, search, state, earlier)
    for own in search.sectors().values():
        _reorder(search, own)


def _stage_tolerance(plan: Plan, search: Search, state: WorkingState) -> float:
    """Loose while layers may follow: a shallow circuit crawls towards what one more layer gains at once."""
    if plan.inserts:
        return insertion.stage_tolerance(search, state)
    tolerance = search.tolerance * state.strictness
    if plan.backend.noisy or not _may_grow(plan, state):
        return tolerance
    expected = {Phase.COLD: math.inf, Phase.GROWN: state.promised}.get(state.phase, 0.0)
    # A spare state only has to show that it stays above the wanted ones.
    margin = min(state.energy.value, state.guess.estimate) - plan.cut(search.states, state.sector)
    spare = min(_SPARE_PRECISION * margin, _LOOSEST_SPARE * tolerance)
    return max(tolerance, min(expected, _LOOSEST * tolerance), spare)


def _may_grow(plan: Plan, state: WorkingState) -> bool:
    return plan.method.repetitions is None and state.layers < plan.method.max_layers


def _radius(plan: Plan, moving: list[WorkingState]) -> float:
    assert plan.method.radius is not None
    phases = {state.phase for state in moving}
    if Phase.COLD in phases or plan.backend.noisy:
        return plan.method.radius
    return plan.method.radius * (_WARM_RADIUS if phases <= {Phase.WARM, Phase.PROVEN} else _REFINING_RADIUS)


def _disturb(state: WorkingState) -> None:
    if state.phase.is_optimised:
        state.phase = Phase.DISTURBED if state.phase.is_final else Phase.RETRY


def _review(plan: Plan, search: Search, state: WorkingState, earlier: Estimate) -> None:
    """Decides the phase of a state that has just been optimised."""
    fall, noise = earlier.value - state.energy.value, 2 * math.hypot(state.energy.std, earlier.std)
    has_stood_still = abs(fall) < search.tolerance * state.strictness + noise
    # An ansatz that sufficed at the last geometry, and has an angle for every direction, still does.
    is_complete = state.phase is Phase.PROVEN and missing_angles(plan, state) <= 0
    is_settled = has_stood_still and state.phase in (Phase.GROWN, Phase.DISTURBED, Phase.FINAL)
    if (is_complete or is_settled) and not plan.inserts:
        state.phase, state.headroom = Phase.FINAL, 0.5 * _HEADROOM * search.tolerance
    else:
        state.phase = Phase.SCREEN
        if math.isinf(fall):
            # Without a first layer, nothing has yet put the classical estimate to the test.
            state.headroom = math.inf if plan.inserts else _first_headroom(state)
    _enforce(plan, search, state)


def _enforce(plan: Plan, search: Search, state: WorkingState) -> None:
    """Raises the penalties that have not kept the state's spin, or its distance from those below."""
    is_final, retry, is_lost = state.phase.is_final, False, False
    drift = beyond_noise(state.s_squared, state.guess.sector.s_squared)
    if drift > (_SPIN_DRIFT if is_final else _LOST_SPIN) and raise_spin_penalty(
        plan, state, drift > _LOST_SPIN
    ):
        retry, is_lost = True, drift > _LOST_SPIN
    for key in (key_of(lower, state) for lower in search.below(state)):
        overlap = beyond_noise(search.pair(key).overlap or Estimate(0.0))
        if overlap > (0.5 * OVERLAP_LIMIT if is_final else _LOST) and raise_penalty(plan, search, key):
            retry, is_lost = True, is_lost or overlap > _LOST
    if is_lost:
        selection.restart(plan, state)
    elif retry:
        state.phase = Phase.RETRY


def _reorder(search: Search, states: list[WorkingState]) -> None:
    """A state that came out below an earlier one is freed from it, and the earlier one gives way."""
    for place in reversed(range(1, len(states))):
        lower, upper = states[place - 1 : place + 1]
        excess = lower.energy.value - upper.energy.value - 3 * math.hypot(lower.energy.std, upper.energy.std)
        if math.isfinite(excess) and excess > 10 * search.tolerance and upper.phase.is_optimised:
            states[place - 1 : place + 1] = upper, lower
            search.swap(lower, upper)
            _disturb(lower)
            _disturb(upper)


def _tighten(plan: Plan, search: Search) -> bool:
    """Sends a final state on under a tighter tolerance, if it stopped on a plateau or in a flat valley."""
    for state in [] if plan.backend.noisy else search.states:
        can_go_on = state.phase.is_final and state.strictness > _STRICTEST and matters(plan, search, state)
        if can_go_on and (_is_mixed(plan, search, state) or is_on_plateau(plan, search, state)):
            if state.strictness < 1 and _may_grow(plan, state) and not plan.inserts:
                interleave(plan, state)
            state.strictness, state.phase = state.strictness * _TIGHTENING, Phase.RETRY
            return True
    return False


def _is_mixed(plan: Plan, search: Search, state: WorkingState) -> bool:
    """With a state above it that will move no more."""
    for upper in search.above(state):
        if upper.phase.is_final or not matters(plan, search, upper):
            limit = _MIXING if upper.phase.is_final else _ROUGH_MIXING
            if mixing_error(search, state, upper) > limit * search.tolerance:
                return True
    return False


def _screen(bench: Workbench, state: WorkingState) -> None:
    """Adds a layer, or makes the state final if none would gain the tolerance."""
    plan, search, name = bench.plan, bench.search, bench.plan.name(state.guess.sector)
    tolerance = search.tolerance * state.strictness
    if (layer := next_layer(plan, search, state, bench.meter)) is None:
        state.phase = Phase.FINAL
        state.doubt = (
            f"The budget {bench.meter.keys[1]} is too small to check whether the ansatz of a {name} state "
            "is deep enough."
        )
        return
    state.phase, state.doubt, state.hidden, state.promised = Phase.FINAL, None, layer.hidden, layer.gain
    screened = min(state.headroom, _HEADROOM * (layer.gain + tolerance) / state.strictness)
    state.headroom = max(
        screened, _ESTIMATE_SAFETY * (state.energy.value - rival_of(plan, search, state).estimate)
    )
    if not is_worth_a_layer(search, state):
        _enforce(plan, search, state)
    elif _may_grow(plan, state):
        # Angles beyond the free directions only widen the flat valleys.
        room = max(missing_angles(plan, state), 0) + 1 + state.ansatz.n_parameters // _REDUNDANCY
        state.extend(layer.generators[:room], layer.scales[:room])
        state.screened = layer.measured and (layer.measured[0][:room], layer.measured[1][:room])
        state.layers, state.phase = state.layers + 1, Phase.GROWN
    elif layer.gain > search.tolerance:
        limit = "max_layers" if plan.method.repetitions is None else "repetitions"
        state.doubt = (
            f"The ansatz of a {name} state is too shallow: one more layer would lower it by about "
            f"{1e3 * layer.gain:.2g} mHa. Raise method.{limit}."
        )


def is_worth_a_layer(search: Search, state: WorkingState) -> bool:
    """By what its last screening promised."""
    return state.promised >= _WORTH_A_LAYER * search.tolerance * state.strictness


def _first_headroom(state: WorkingState) -> float:
    """How far a state that has not been screened may still fall."""
    above = _ESTIMATE_SAFETY * (state.energy.value - state.guess.estimate)
    return max(_UNSEEN_CORRECTION * state.guess.correction, above) + _LEAST_HEADROOM
