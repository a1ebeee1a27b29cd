"""Growth by gain per gate: the pool is screened at several places in a circuit, and the best are inserted.

A generator that gains little after the circuit often gains much inside it, where it acts on another state.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.circuits.gates import added_gates
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.pools import Generator, inserted, usual_gates
from qvqa.method.growth import free_directions, parabola_depths, scales_for
from qvqa.method.penalties import overlap_penalty
from qvqa.method.plan import Plan
from qvqa.method.search import Phase, Search, WorkingState, key_of
from qvqa.method.workbench import Workbench
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation, Overlap

_ENOUGH = 0.1  # of the tolerance: growth stops once screening finds less, and pruning then cuts back
_SHALLOW = 0.5  # likewise: so much left at method.max_layers draws a warning
_HEADROOM = 4  # times what screening finds: what all further layers might gain
_LOOSENESS = 0.2  # of a layer's predicted gain
_PLACES = 8  # the end of the circuit, and one in each of seven equal stretches
_MOST_SCREENED = 600  # generators at the first two places, until they have nothing left to offer
_SHORTLIST = 60  # the best of those, at the other places
_STEP = 0.2  # radians, times tolerance^(1/4): the false gain from a cubic term grows as its fourth power
_FLATTEST = 0.05  # hartree per squared radian; a flatter angle would do too little for its range
_HOPELESS = 0.01  # of the gain that is worth a layer
_JOINING_GATES = 4  # what a coupled exchange adds to one on the same spin orbitals
_GROWTH = 1 / 3  # new angles in a layer, for each that the state has
_REDUNDANCY = 3  # angles for each independent way to change the state, at most
_LEAST_MERIT = 0.25  # of the best gain per gate, to join its layer


class Insertion(NamedTuple):
    """A generator after so many rotations, with the parabola that was measured along its angle."""

    place: int
    generator: Generator
    slope: float  # of the state's observable alone
    curvature: float  # likewise
    gain: float  # the depth of the parabola, with the penalties on overlaps


def grow(bench: Workbench, state: WorkingState) -> bool:
    """Inserts a layer and says so, or makes the state final."""
    plan, search = bench.plan, bench.search
    tolerance, rng = (
        search.tolerance * state.strictness,
        np.random.default_rng([plan.method.seed, search.step]),
    )
    found = _Screening(bench, state).screen(_ENOUGH * tolerance, rng)
    gain = _total_gain(found)
    state.phase, state.doubt = Phase.FINAL, None
    state.headroom = _HEADROOM * (gain + search.tolerance)
    if gain < _ENOUGH * tolerance:
        return False
    if (remedy := _limit(plan, state)) is None:
        _insert(state, _best_layer(state.ansatz, found))
    elif gain > _SHALLOW * search.tolerance:
        state.doubt = (
            f"The ansatz of a {plan.name(state.guess.sector)} state is too shallow: further layers would "
            f"lower it by about {1e3 * gain:.2g} mHa. {remedy}"
        )
    return state.phase is Phase.GROWN


def stage_tolerance(search: Search, state: WorkingState) -> float:
    """While layers are still to come, what the optimizer leaves need only be small beside a layer's gain."""
    last = _ENOUGH * search.tolerance * state.strictness
    return _LOOSENESS * state.promised if state.phase is Phase.GROWN else last


def _limit(plan: Plan, state: WorkingState) -> str | None:
    """What to do about it, if the state may grow no further."""
    if state.layers >= plan.method.max_layers:
        return "Raise method.max_layers."
    if len(state.angles) > _REDUNDANCY * (free_directions(plan.pool, state.guess) + 3):
        return "It has angles to spare, which were not optimised well enough: try another method.optimizer."
    return None


def _insert(state: WorkingState, layer: list[Insertion]) -> None:
    places, generators, slopes, curvatures, gains = zip(*layer, strict=True)
    state.insert(places, generators, scales_for(np.array(curvatures)))
    state.screened, state.promised = (np.array(slopes), np.array(curvatures)), sum(gains)
    state.layers, state.phase = state.layers + 1, Phase.GROWN


class _Screening:
    def __init__(self, bench: Workbench, state: WorkingState) -> None:
        plan, search = bench.plan, bench.search
        self._pool, self._state, self._meter = plan.pool, state, bench.meter
        self._step = _STEP * (search.tolerance * state.strictness) ** 0.25
        self._below = [
            (lower, overlap_penalty(plan, search, lower, state, frozen=True) / state.weight)
            for lower in search.below(state)
        ]

    def screen(self, enough: float, rng: np.random.Generator) -> list[Insertion]:
        """The insertions that gain anything. If they total less than `enough`, the whole pool was tried."""
        ansatz, ranked = self._state.ansatz, self._by_activity()
        places = _places(ansatz, rng)
        found = self._measure([(p, g) for p in places[:2] for g in ranked[:_MOST_SCREENED]], enough)
        best = sorted(found, key=_usual_merit, reverse=True)
        shortlist = list(dict.fromkeys(insertion.generator for insertion in best))[:_SHORTLIST]
        further = [(place, generator) for place in places[2:] for generator in shortlist]
        found += self._measure(further + self._partners(), enough)
        if _total_gain(found) < enough:
            found += self._measure([(places[0], generator) for generator in ranked[_MOST_SCREENED:]], enough)
        return found

    def _by_activity(self) -> list[Generator]:
        """Those that move the first-order wavefunction, or the determinants that it lists without weight."""
        guess = self._state.guess
        activities = self._pool.activities(guess.determinants, guess.amplitudes + 1e-4).round(12)
        order = np.argsort(-activities, kind="stable")[: np.count_nonzero(activities)]
        return [self._pool.generators[index] for index in order]

    def _partners(self) -> list[tuple[int, Generator]]:
        """Beside each lone coupled exchange, the others on its spin orbitals, which share its gates."""
        alike: dict[int, list[Generator]] = {}
        for generator in self._pool.generators:
            alike.setdefault(generator[0].moved, []).append(generator)
        partners, place = [], 0
        for moved, group in groupby(self._state.ansatz.rotations, lambda rotation: rotation.moved):
            own = tuple(rotation._replace(parameter=0) for rotation in group)
            place += len(own)
            if own in alike.get(moved, ()):
                partners += [(place, generator) for generator in alike[moved] if generator != own]
        return partners

    def _measure(self, placed: list[tuple[int, Generator]], enough: float) -> list[Insertion]:
        state = self._state
        sides = [np.append(state.angles, step) for step in (self._step, -self._step)]
        longer = [inserted(state.ansatz, [placement]) for placement in placed]
        trials = [[Trial(ansatz, angles) for angles in sides] for ansatz in longer]
        own = self._parabolas(None, trials)
        # Overlaps are nearly zero, so their penalties can only take gain away.
        hopeful = np.flatnonzero(_gains(own) > (_HOPELESS * enough if self._below else 0.0))
        penalised = own[hopeful]
        for lower, penalty in self._below:
            penalised += penalty * self._parabolas(lower, [trials[row] for row in hopeful])
        return [
            Insertion(*placed[row], own[row, 0], own[row, 1], gain)
            for row, gain in zip(hopeful, _gains(penalised).tolist(), strict=True)
            if gain > 0
        ]

    def _parabolas(self, lower: WorkingState | None, pairs: list[list[Trial[Ansatz]]]) -> Floats:
        """A row for each pair: the slope and curvature of the observable, or of the overlap with `lower`."""
        state = self._state
        trials = [state.trial, *(trial for pair in pairs for trial in pair)] if pairs else []
        queries = [Overlap(lower.trial, t) if lower else Expectation(t, state.observable) for t in trials]
        name = key_of(lower, state) if lower else (state.label,)
        values = np.array(
            [estimate.value for estimate in self._meter.measure([name] * len(queries), queries)]
        )
        ahead, behind = (values[1:] - values[:1]).reshape(-1, 2).T
        return np.column_stack([(ahead - behind) / (2 * self._step), (ahead + behind) / self._step**2])


def _total_gain(insertions: Sequence[Insertion]) -> float:
    """Of the best on each set of spin orbitals. Further growth gains up to about four times as much."""
    best: dict[int, float] = {}
    for insertion in insertions:
        moved = insertion.generator[0].moved
        best[moved] = max(best.get(moved, 0.0), insertion.gain)
    return sum(best.values())


def _best_layer(ansatz: Ansatz, insertions: Sequence[Insertion]) -> list[Insertion]:
    """Those that gain most for their gates, at most one on each set of spin orbitals."""
    room = 1 + int(_GROWTH * ansatz.n_parameters)
    contenders = sorted(insertions, key=_usual_merit, reverse=True)
    contenders = contenders[: 2 * _PLACES * room + _SHORTLIST]
    # Early in a circuit a generator has fewer controls, but those after it then need more. So price it last.
    gates = added_gates(ansatz, [insertion.generator for insertion in contenders])
    merits = [
        insertion.gain / (min(count, _JOINING_GATES) if _joins(ansatz, insertion) else count)
        for insertion, count in zip(contenders, np.maximum(gates, 2).tolist(), strict=True)
    ]
    layer: dict[int, Insertion] = {}
    for index in np.argsort(-np.array(merits), kind="stable"):
        if len(layer) == room or merits[index] < _LEAST_MERIT * max(merits):
            break
        layer.setdefault(contenders[index].generator[0].moved, contenders[index])
    return list(layer.values())


def _places(ansatz: Ansatz, rng: np.random.Generator) -> list[int]:
    """The end, then other places in random order. None parts rotations that share their gates."""
    moved = [rotation.moved for rotation in ansatz.rotations]
    starts = [place for place in range(len(moved)) if place == 0 or moved[place] != moved[place - 1]]
    stretches = [part for part in np.array_split(starts, _PLACES - 1) if len(part)]
    return [len(moved), *rng.permutation([int(rng.choice(part)) for part in stretches]).tolist()]


def _joins(ansatz: Ansatz, insertion: Insertion) -> bool:
    neighbours = ansatz.rotations[max(insertion.place - 1, 0) : insertion.place + 1]
    return any(rotation.moved == insertion.generator[0].moved for rotation in neighbours)


def _usual_merit(insertion: Insertion) -> float:
    return insertion.gain / sum(usual_gates(rotation, False) for rotation in insertion.generator)


def _gains(parabolas: Floats) -> Floats:
    """Rounded, so that equivalent generators tie on every machine."""
    slopes, curvatures = abs(parabolas[:, 0]), parabolas[:, 1]
    # Where a symmetry makes the slope vanish, a negative curvature is the only sign of a way down.
    curvatures = np.where(curvatures < -_FLATTEST, curvatures, np.maximum(curvatures, _FLATTEST))
    return parabola_depths(slopes, curvatures).round(14)
