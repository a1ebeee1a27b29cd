"""How a search begins, advances by one stage, and goes on under other settings."""

from collections import defaultdict

from qvqa.budget import shares
from qvqa.budget.limits import Budget, Cost
from qvqa.errors import BudgetSpentError, InputError
from qvqa.method import adaptive, convergence, pruning, selection
from qvqa.method.paper import paper_states
from qvqa.method.plan import Plan
from qvqa.method.search import Phase, Search, Settings, Stage, WorkingState, pairs_among
from qvqa.method.workbench import Observer, Workbench
from qvqa.result import Result
from qvqa.variational.objective import Objective

_RANKING_STDS, _DOUBTING_STDS = 3.0, 1.5


def first_states(plan: Plan, previous: Result | None = None) -> Search:
    """The states that a run starts from, within the limits that the config sets. Nothing is measured.

    `previous` warm-starts them; its orbitals must have this system's order, signs and irreps.
    """
    search = Search(Settings.of(plan.config), _first_stage(plan))
    if plan.method.preset == "paper":
        for state in paper_states(plan, previous):
            search.add(state)
    else:
        search.starts = selection.starts_from(previous) if previous else []
        for candidate in selection.first_choice(plan):
            selection.take_up(plan, search, candidate)
    return search


def whole_objective(plan: Plan, search: Search) -> Objective:
    bench = Workbench(plan, search)
    return bench.objective(bench.search.states)


def first_budget(plan: Plan, search: Search) -> Budget:
    budget, shots = search.settings.budget, None
    if plan.backend.noisy:
        is_capped = plan.tariff.hardware and budget.max_minutes is None
        forecast = shares.Forecast.of(whole_objective(plan, search), plan.backend)
        shots = forecast.default_shots(search.tolerance, is_capped)
    return budget.with_defaults(shots, plan.tariff)


def begin(plan: Plan, previous: Result | None = None) -> Search:
    """The first states with their budget, which must pay for measuring them once."""
    search = first_states(plan, previous)
    search.settings = search.settings._replace(budget=first_budget(plan, search))
    return _funded(plan, search)


def continued(plan: Plan, result: Result, settings: Settings) -> Search:
    """A search that goes on from a finished result, and counts on from it."""
    search = first_states(plan, result)
    search.settings, search.spent, search.history = settings, result.evaluations, list(result.history)
    search.by_element = {str((state.label,)): result.evaluations.worst_element for state in search.states}
    return _funded(plan, search)


def _funded(plan: Plan, search: Search) -> Search:
    if shortfall := _shortfall(bench := Workbench(plan, search)):
        raise InputError(shortfall)
    search.reserve = _reserve(bench)
    return search


def _reserve(bench: Workbench) -> float:
    plan = bench.plan
    if not plan.backend.noisy:
        return 0.0
    forecast = shares.Forecast.of(whole_objective(plan, bench.search), plan.backend)
    return forecast.final_reserve(bench.meter.remaining.shots, plan.method.density_matrices > 0)


def advance(plan: Plan, search: Search, observer: Observer | None = None) -> Search:
    """The search after its next stage."""
    bench = Workbench(plan, search, observer)
    if search.stage is Stage.MEASURE:
        following = _measure(bench)
    else:
        try:
            with bench.meter.allowing(_search_allowance(bench)):
                following = {Stage.GROW: adaptive.grow, Stage.RANK: _rank, Stage.POLISH: _polish}[
                    search.stage
                ](bench)
        except BudgetSpentError as refusal:
            bench.search.doubts.append(
                f"The run stopped early: {refusal}. These may not be the lowest states."
            )
            following = Stage.MEASURE
    advanced = bench.counted()
    advanced.stage, advanced.step = following, search.step + 1
    return advanced


def with_settings(plan: Plan, search: Search, settings: Settings) -> Search:
    """The search under other settings, reopened if they can improve it."""
    changed = search.copy()
    changed.settings = settings
    is_tighter, has_more = settings.tolerance < search.tolerance, settings.budget != search.settings.budget
    is_ending = search.stage in (Stage.MEASURE, Stage.DONE)
    is_doubted = bool(search.doubts) or (
        search.stage is Stage.DONE and bool(convergence.doubts(plan, search))
    )
    may_improve = is_tighter or is_doubted or (has_more and plan.backend.noisy)
    if not may_improve and settings.density_matrices == search.settings.density_matrices:
        return changed
    bench = Workbench(plan, changed)
    if is_ending and _shortfall(bench):
        raise InputError(f"What is left of the budget is too little to go on: {_shortfall(bench)}.")
    if has_more or search.stage is Stage.DONE:
        changed.reserve = max(_reserve(bench), 0 if is_ending else search.reserve)
    if is_ending and not may_improve:
        changed.stage = Stage.MEASURE
    elif is_tighter or is_ending:
        changed.stage, changed.doubts = _first_stage(plan), []
        for state in changed.states:
            is_too_shallow = is_tighter and (
                plan.inserts or state.phase is Phase.PRUNED or adaptive.is_worth_a_layer(changed, state)
            )
            _reopen(state, is_too_shallow or bool(state.doubt or state.hidden > changed.tolerance))
    return changed


def _reopen(state: WorkingState, may_grow: bool) -> None:
    if state.phase.is_final and may_grow and state.candidate:
        state.phase = Phase.SCREEN
    elif state.phase is Phase.POLISHED:  # a pruned state stays so, or it would be pruned twice
        state.phase = Phase.FINAL


def _first_stage(plan: Plan) -> Stage:
    return Stage.POLISH if plan.method.preset == "paper" else Stage.GROW


def _final_cost(bench: Workbench) -> Cost:
    """That of measuring the wanted states once: whichever they are, as the search may swap them."""
    states = bench.search.states[: bench.plan.count]
    pairs = [(i, j) for j in range(len(states)) for i in range(j)]
    densities = bench.density_queries(states)
    cost = bench.meter.cost([*bench.inspection(states, pairs).values(), *densities.values()])
    return cost._replace(batches=2 if densities else 1)


def _shortfall(bench: Workbench) -> str | None:
    meter = bench.meter
    for key, needed, spent, left in zip(
        meter.keys, _final_cost(bench), meter.spent, meter.remaining, strict=True
    ):
        if needed > left:
            least = int(needed + spent) if key in ("method.max_evaluations", "backend.max_shots") else None
            return f"{key} must be {f'at least {least}' if least else 'higher'}, to measure the states once"
    return None


def _search_allowance(bench: Workbench) -> Cost:
    """What is left, less what the final measurement needs."""
    left, final = bench.meter.remaining, _final_cost(bench)
    reserve = max(final.shots, bench.search.reserve) if bench.plan.backend.noisy else 0
    return Cost(left.evaluations - final.evaluations, left.shots - reserve, left.batches - final.batches)


def _rank(bench: Workbench) -> Stage:
    plan, search = bench.plan, bench.search
    for share in shares.RANKING:
        if contested := convergence.contested(plan, search, _RANKING_STDS):
            bench.inspect(contested, [], share)
    if convergence.contested(plan, search, _DOUBTING_STDS):
        search.doubts.append(
            f"Shot noise hides whether a spare state is among the lowest. Raise {bench.meter.keys[1]}, "
            "or states.count if the next state is degenerate with the last."
        )
    return Stage.POLISH


def _polish(bench: Workbench) -> Stage:
    """Moves the lowest tier of wanted states. They go before those above, whose noise would disturb them."""
    plan, search, tiers = bench.plan, bench.search, defaultdict(list)
    wanted = plan.lowest(search.states)
    for own in search.sectors().values():
        for place, state in enumerate(state for state in own if state in wanted):
            if state.phase is not Phase.POLISHED:
                tiers[place if plan.method.schedule == "sequential" else 0].append(state)
    moving, *later = (tiers[place] for place in sorted(tiers))
    share = shares.polish_share([bench.objective(tier) for tier in (moving, *later)])
    tolerances = {state.label: search.tolerance * state.strictness for state in moving}
    assert plan.method.radius is not None
    outcome = bench.optimise(moving, "polishing", plan.method.radius, share, tolerances)
    if outcome.refusal is not None and not later:
        raise outcome.refusal
    if not outcome.converged and not later:
        search.doubts.append(
            f"The shot budget was spent before the energies had settled. Raise {bench.meter.keys[1]}."
            if plan.backend.noisy
            else "The optimizer stopped before it converged."
        )
    for state in moving:
        state.phase = Phase.POLISHED
        pruning.trim(plan, search, state)
    return Stage.POLISH if later else Stage.MEASURE


def _measure(bench: Workbench) -> Stage:
    wanted = bench.plan.lowest(bench.search.states)
    share, meter = shares.final_share(bench.meter, bench.search.reserve), bench.meter
    if queries := bench.density_queries(wanted):
        samples = max(shares.samples_for([*queries.values()], shares.DENSITIES * share, meter), 1)
        found = meter.measure([*queries], [query._replace(samples=samples) for query in queries.values()])
        for state in wanted:
            state.densities = tuple(
                e.value for name, e in zip(queries, found, strict=True) if name[0] == state.label
            )
    bench.inspect(wanted, pairs_among(wanted), share)
    return Stage.DONE
