"""Pool screening, as in ADAPT-VQE: which generators would lower a state if they were applied to it last."""

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.budget import shares
from qvqa.budget.meter import Meter
from qvqa.fermions.pools import extended
from qvqa.method.analytic_screening import analytic_layer
from qvqa.method.growth import FLATTEST, Layer, distinct, missing_angles, novel, parabola_depths, scales_for
from qvqa.method.penalties import overlap_penalty
from qvqa.method.plan import Plan
from qvqa.method.priors import guessed_hessian, pool_rows
from qvqa.method.search import Search, WorkingState, key_of
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Estimate, Expectation, Overlap, Query

_MOST_SCREENED = 1000
_LEAST_SCREENED = 40  # whatever their activity, since the first-order wavefunction can be poor
_MIN_ACTIVITY = 1e-3  # a generator that moves less of the state than this is not screened
_SLOPE_STEP, _NOISY_STEP = 1e-5, 0.4  # radians
_RIDGE = 2e-3  # hartree per squared radian; the model may not buy a gain with a huge angle
_DISTRUST = 0.5  # of each curvature: the state is not the first-order one, and old angles act earlier
_COUPLED = 0.05  # hartree; a squared coupling below this times the tolerance hardly matters
_LEAST_GAIN = 0.005  # of the tolerance, or of the best generator's gain
_LEAST_INTERLEAVED = 10  # or a quarter of the angles that there are
_LAYER_LIMIT = 120  # new angles at a time, or half as many as there are


def next_layer(plan: Plan, search: Search, state: WorkingState, meter: Meter) -> Layer | None:
    """The generators that promise a gain, or None if the budget cannot pay for screening."""
    tolerance = search.tolerance * state.strictness
    below = {
        lower: overlap_penalty(plan, search, lower, state, frozen=True) / state.weight
        for lower in search.below(state)
    }
    if plan.method.optimizer == "gradient":
        return analytic_layer(plan.pool, state, [*below.items()], tolerance, meter)
    rows = _worth_screening(plan, state)
    if plan.backend.noisy:
        return _by_parabolas(plan, state, meter, rows, below, tolerance)
    slopes = own = _slopes(plan, state, meter, rows, None)
    for lower, penalty in below.items():
        # An overlap's slope only cancels the energy's pull towards that state, their coupling.
        if search.coupling(lower, state) ** 2 > _COUPLED * tolerance:
            slopes = slopes + penalty * _slopes(plan, state, meter, rows, lower)
    return _by_slopes(plan, state, rows, slopes, own, tolerance)


def interleave(plan: Plan, state: WorkingState) -> None:
    """Spreads further generators through the circuit, at zero angles.

    Turning one coupling of four or more spins into another takes a three-body operator, so every slope at the
    end of a circuit can vanish far from an eigenstate. Inside it, a generator acts as such an operator.
    """
    rows = _worth_screening(plan, state)[: max(_LEAST_INTERLEAVED, state.ansatz.n_parameters // 4)]
    rotations = state.ansatz.rotations
    starts = [
        0,
        *(at for at in range(1, len(rotations)) if rotations[at].parameter != rotations[at - 1].parameter),
    ]
    places = [starts[place * len(starts) // len(rows)] for place in range(len(rows))]
    state.insert(places, [plan.pool.generators[row] for row in rows], np.ones(len(rows)))
    state.layers += 1


def _worth_screening(plan: Plan, state: WorkingState) -> Integers:
    pool, guess = plan.pool, state.guess
    activities = pool.activities(guess.determinants, guess.amplitudes).round(9)
    # The first-order wavefunction lists nearby determinants even where it gives them no weight.
    acts = pool.activities(guess.determinants, np.ones(len(guess.amplitudes))) > 0
    order = np.argsort(-activities, kind="stable")[:_MOST_SCREENED]
    order = order[acts[order]][: max(np.count_nonzero(activities > _MIN_ACTIVITY), _LEAST_SCREENED)]
    return distinct(pool.tangents(guess.determinants, guess.amplitudes)[0], order)


def _queries(
    plan: Plan, state: WorkingState, rows: Integers, steps: tuple[float, ...], lower: WorkingState | None
) -> list[Query]:
    """The state's observable, or its overlap with `lower`: as it is, then with each generator and step."""
    trials = [state.trial] if len(rows) else []
    for row in rows:
        longer = extended(state.ansatz, [plan.pool.generators[row]])
        trials += [Trial(longer, np.append(state.angles, step)) for step in steps]
    return [
        Overlap(lower.trial, trial) if lower else Expectation(trial, state.observable) for trial in trials
    ]


def _rises(
    queries: list[Query], state: WorkingState, lower: WorkingState | None, meter: Meter, samples: int = 1
) -> tuple[Floats, Floats]:
    """How far each query lies above the first, and its variance."""
    name = key_of(lower, state) if lower else (state.label,)
    asked = [query._replace(samples=samples) for query in queries]
    found = np.reshape(meter.measure([name] * len(asked), asked), (-1, len(Estimate._fields)))
    return found[1:, 0] - found[:1, 0], found[1:, 1] ** 2


def _slopes(
    plan: Plan, state: WorkingState, meter: Meter, rows: Integers, lower: WorkingState | None
) -> Floats:
    return _rises(_queries(plan, state, rows, (_SLOPE_STEP,), lower), state, lower, meter)[0] / _SLOPE_STEP


def _by_slopes(
    plan: Plan, state: WorkingState, rows: Integers, slopes: Floats, own: Floats, tolerance: float
) -> Layer:
    """Takes generators one by one, by their gain per gate once the old angles and those taken have adjusted.

    A generator may gain little alone, and much together with one that undoes its side effects. So the gains
    come from a quadratic model in all angles, with the measured slopes and the classical start's curvature.
    """
    old = pool_rows(plan, state)
    old = np.empty(0, dtype=np.int64) if old is None else old
    hessian = guessed_hessian(
        plan, state, np.append(old, rows), state.guess.determinants, state.guess.amplitudes
    )
    alone = np.diag(hessian)[len(old) :].copy()
    hessian += np.diag(_RIDGE + _DISTRUST * np.diag(hessian))
    old_part, new_part = slice(len(old)), slice(len(old), None)
    cross = hessian[old_part, new_part]
    hessian = hessian[new_part, new_part] - cross.T @ np.linalg.solve(hessian[old_part, old_part], cross)
    slopes, curvatures, chosen = slopes.copy(), np.diag(hessian).copy(), []
    gains: list[float] = []
    factor = np.zeros((min(max(_LAYER_LIMIT, len(old) // 2), len(rows)), len(rows)))  # pivoted Cholesky
    for step, column in enumerate(factor):
        promises = (slopes**2 / (2 * curvatures)).round(14)
        is_worthwhile = promises > _LEAST_GAIN * max([tolerance, *gains[:1]])
        if not is_worthwhile.any():
            break
        best = int((is_worthwhile * promises / plan.pool.gates[rows]).argmax())
        chosen.append(best)
        gains.append(promises[best])
        column[:] = (hessian[best] - factor[:step, best] @ factor[:step]) / np.sqrt(curvatures[best])
        slopes -= column * slopes[best] / np.sqrt(curvatures[best])
        curvatures -= column**2
        curvatures[best] = np.inf
    generators = [plan.pool.generators[row] for row in rows[chosen]]
    return Layer(
        generators,
        scales_for(alone[chosen]),
        float(sum(gains)),
        0.0,
        (own[chosen], np.full(len(chosen), np.nan)),
    )


def _by_parabolas(
    plan: Plan,
    state: WorkingState,
    meter: Meter,
    rows: Integers,
    below: dict[WorkingState, float],
    tolerance: float,
) -> Layer | None:
    """With shots: each generator is measured a long step to either side, where its effect stands out."""
    steps = (_NOISY_STEP, -_NOISY_STEP)
    queries = _queries(plan, state, rows, steps, None)
    # A state with an angle for every direction can hardly be too shallow, and gets only a spot check.
    if is_complete := missing_angles(plan, state) <= 0:
        samples = shares.samples_for(queries, shares.SPOT_CHECK / plan.count, meter)
    else:
        samples = shares.screening_samples(queries, plan.count, meter)
    if not samples:
        return Layer([], np.empty(0)) if is_complete else None
    rises, variances = (part.reshape(-1, 2) for part in _rises(queries, state, None, meter, samples))
    bends = np.maximum(rises.sum(axis=1), FLATTEST * _NOISY_STEP**2)
    hidden = 0.0 if is_complete else float((_noise(variances) ** 2 / (8 * bends)).max(initial=0.0))
    # The penalties are at their minimum and can only lessen a gain, so hopeless generators need no overlaps.
    hopeful = _gains(rises, variances) > 0.002 * tolerance
    rows, rises, variances = rows[hopeful], rises[hopeful], variances[hopeful]
    for lower, penalty in below.items():
        extra, spread = _rises(_queries(plan, state, rows, steps, lower), state, lower, meter, samples)
        rises += penalty * extra.reshape(-1, 2)
        variances += penalty**2 * spread.reshape(-1, 2)
    gains = _gains(rises, variances)
    order = np.argsort(-gains.round(12) / plan.pool.gates[rows], kind="stable")
    order = order[gains[order] > 0.01 * gains.max(initial=tolerance)]
    tangents, _ = plan.pool.tangents(state.guess.determinants, state.guess.amplitudes)
    chosen = novel(tangents[rows], order)
    curvatures = rises[chosen].sum(axis=1) / _NOISY_STEP**2
    return Layer(
        [plan.pool.generators[row] for row in rows[chosen]],
        scales_for(curvatures),
        float(gains[chosen].sum()),
        hidden,
    )


def _gains(rises: Floats, variances: Floats) -> Floats:
    """The depth of each parabola, counting only what stands out from the noise."""
    noise = _noise(variances)
    slopes = np.maximum(abs(rises[:, 0] - rises[:, 1]) - noise, 0.0) / (2 * _NOISY_STEP)
    curvatures = (rises.sum(axis=1) + 2 * noise) / _NOISY_STEP**2
    return parabola_depths(slopes, curvatures)


def _noise(variances: Floats) -> Floats:
    """Three standard errors of the sum or the difference of each pair of measurements."""
    return np.asarray(3 * np.sqrt(variances.sum(axis=1)))
