"""The lowest states of one operator on one circuit: each minimises its energy plus penalties on overlaps.

This is the penalised objective with the lower states frozen, as in variational quantum deflation.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qvqa.arrays import Floats
from qvqa.budget.meter import Cost, Meter
from qvqa.circuits.readout import Readout
from qvqa.errors import BudgetSpentError
from qvqa.interop.user_circuit import UserCircuit
from qvqa.optimizers import Outcome, minimise
from qvqa.optimizers.stall import StalledError
from qvqa.optimizers.task import Task
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Key, Member, Objective
from qvqa.variational.queries import Estimate, Expectation

_RADIUS = 1.0  # radians: the first steps from a start
_REFINING_RADIUS = 0.1  # likewise, from angles that were optimised before
_PENALTY = 1.5  # times the distance from the lower state up to a typical energy
_RAISE = 4.0
_MAX_RAISES = 3
_COLLAPSED = 0.5  # a squared overlap from which a state starts again
ORTHOGONAL = 1e-3  # a squared overlap that counts as none
_SLACK = 10.0  # an error of so many tolerances is worth another start, or a warning
_GAP = 0.2  # of the spread: the distance to the next level, until that is known
_SLOW = (
    10.0  # tolerances gained in as many iterations as there are angles, below which the variance is watched
)
_MAX_STARTS = 3  # for each state
_MAX_SQUARED_TERMS = 300  # in an operator whose square is measured
_INSPECTION = 0.02  # of the shots of a stage, to see where it ended
_STAGE = 0.7  # of a state's share of the shots, so that some are left to mend it

Listener = Callable[[int, Floats, float], None]  # hears a state's number, its angles and its objective


@dataclass(eq=False)
class Level:
    """A state, with what was last measured on it and what it has cost."""

    angles: Floats
    energy: Estimate = field(default=Estimate(math.inf))
    overlaps: dict["Level", Estimate] = field(default_factory=dict)  # squared, with the states below
    penalties: dict["Level", float] = field(default_factory=dict)
    variance: float | None = None  # of the energy: zero in an eigenstate
    gap: float = math.inf  # to the next state, where that is close
    unfinished: str = ""  # why its optimizer did not converge
    evaluations: int = 0  # of its objective
    seconds: float = 0.0

    @property
    def objective(self) -> float:
        return self.energy.value + sum(self.penalties[k] * seen.value for k, seen in self.overlaps.items())

    @property
    def worst_overlap(self) -> float:
        """The largest that noise does not explain."""
        return max((seen.value - 3 * seen.std for seen in self.overlaps.values()), default=0.0)


class Deflation:
    def __init__(
        self,
        circuit: UserCircuit,
        operator: Readout,
        meter: Meter,
        tolerance: float,
        rng: np.random.Generator,
        listener: Listener | None = None,
    ) -> None:
        self._circuit, self._meter, self._tolerance, self._rng = circuit, meter, tolerance, rng
        self._operator: Any = operator
        self._listener = listener
        paulis = operator.operator
        weights = paulis.coeffs.real[(paulis.paulis.x | paulis.paulis.z).any(axis=1)]
        self._spread = math.hypot(*weights) or 1.0  # the standard deviation of the whole spectrum
        self._square: Any = None
        if not meter.backend.noisy and len(paulis) <= _MAX_SQUARED_TERMS:
            self._square = _squared_deviation(operator)
        self._due = 1  # states that still have a claim on the budget

    def lowest(self, starts: Sequence[Floats]) -> list[Level]:
        """A state for each start. Where the budget ends, the rest stay at their starts, unconverged."""
        levels: list[Level] = []
        for number, start in enumerate(starts):
            self._due = len(starts) - number
            levels.append(self._best_of_starts(start, levels))
            self._restore_order(levels)
            self._separate(levels)
        return levels

    def is_eigenstate(self, level: Level) -> bool:
        """False where the variance shows an error: it is that error times the distance to other levels."""
        return (level.variance or 0.0) <= _SLACK * self._tolerance * self._spread

    def _best_of_starts(self, start: Floats, below: list[Level]) -> Level:
        """What is no eigenstate may be a local minimum. If it is found twice, the circuit is the cause."""
        tried = [self._settled(Level(start), below, _RADIUS)]
        while len(tried) < _MAX_STARTS and not tried[-1].unfinished and not self.is_eigenstate(tried[-1]):
            tried.append(self._settled(Level(self._random_angles()), below, _RADIUS))
            lowest, second = sorted(level.objective for level in tried)[:2]
            if second - lowest < _SLACK * self._tolerance:
                break
        best = min(tried, key=lambda level: level.objective)
        best.evaluations, best.seconds = sum(t.evaluations for t in tried), sum(t.seconds for t in tried)
        return best

    def _restore_order(self, levels: list[Level]) -> None:
        """A state that came out below earlier ones is freed from them, and they give way to it."""
        new = levels[-1]
        place = next((place for place, old in enumerate(levels) if self._lies_below(new, old)), None)
        if place is None:
            return
        levels.insert(place, levels.pop())
        for number, level in enumerate(levels[place:], place):
            if level.variance is None or not self.is_eigenstate(level):
                self._settled(level, levels[:number], _REFINING_RADIUS)

    def _separate(self, levels: list[Level]) -> None:
        """An energy errs by up to its variance over the gap, so a close pair may have to be refined."""
        if len(levels) < 2 or any(level.unfinished for level in levels[-2:]):
            return
        lower, upper = levels[-2:]
        gap, enough = upper.energy.value - lower.energy.value, _SLACK * self._tolerance
        if enough < gap < min(_GAP * self._spread, (lower.variance or 0.0) / enough):
            lower.gap = upper.gap = gap
            self._settled(lower, levels[:-2], _REFINING_RADIUS)
            self._settled(upper, levels[:-1], _REFINING_RADIUS)

    def _lies_below(self, new: Level, old: Level) -> bool:
        noise = 3 * math.hypot(new.energy.std, old.energy.std)
        return new.energy.value < old.energy.value - _SLACK * self._tolerance - noise

    def _settled(self, level: Level, below: list[Level], radius: float) -> Level:
        """Optimised, with penalties raised for as long as it overlaps a lower state."""
        level.penalties = {lower: self._first_penalty(lower) for lower in below}
        for raises in range(_MAX_RAISES + 1):
            if not self._optimise(level, radius) or level.worst_overlap < ORTHOGONAL or raises == _MAX_RAISES:
                break
            for lower, seen in level.overlaps.items():
                if seen.value - 3 * seen.std >= ORTHOGONAL:
                    level.penalties[lower] *= _RAISE
            collapsed = level.worst_overlap > _COLLAPSED
            level.angles = self._random_angles() if collapsed else level.angles
            radius = _RADIUS if collapsed else _REFINING_RADIUS
        return level

    def _first_penalty(self, lower: Level) -> float:
        """It must pass the gap between the two states, and a much larger one makes a narrow valley."""
        return _PENALTY * max(self._operator.constant - lower.energy.value, self._spread)

    def _optimise(self, level: Level, radius: float) -> bool:
        """One stage, and a look at its end. Says whether the budget allows another."""
        started, objective = time.perf_counter(), self._objective(level)
        before, left = self._meter.evaluations.total, self._meter.remaining
        share = _STAGE * left.shots / self._due
        rounds = max(int(share / objective.shots_per_round), 1) if self._meter.backend.noisy else None
        trail: list[float] = []
        task = Task(
            objective,
            np.ones(len(level.angles)),
            radius,
            self._tolerance / self._spread * min(level.gap / (_GAP * self._spread), 1.0),
            rounds,
            self._rng,
            lambda block, values, resolution: self._watch(level, task, values, trail),
            stop_on_stall=True,
        )
        inspection = len(objective.coords) + 1
        with self._meter.allowing(Cost(left.evaluations - inspection, share, left.batches / self._due - 1)):
            outcome = minimise("upoqa", objective, [task], self._meter)
        level.angles, level.unfinished = task.x * task.scales, self._reason(outcome)
        try:
            self._inspect(level, objective, max(int(_INSPECTION * (rounds or 0)), 1))
        except BudgetSpentError as refusal:
            level.unfinished = self._reason(Outcome(False, refusal))
            return False
        finally:
            level.evaluations += math.ceil((self._meter.evaluations.total - before) / len(objective.coords))
            level.seconds += time.perf_counter() - started
        return outcome.refusal is None or self._meter.backend.noisy

    def _reason(self, outcome: Outcome) -> str:
        if outcome.refusal is not None:
            return str(outcome.refusal)
        if self._meter.backend.noisy and not outcome.converged:
            return "shot noise hides whether it is within the tolerance. Raise max_shots, or the tolerance"
        return "" if outcome.converged else "the optimizer stopped early"

    def _objective(self, level: Level) -> Objective:
        """In units of the spectrum's spread, in which an angle's curvature is about one."""
        own = len(level.penalties)
        members = {own: Member(Trial(self._circuit, level.angles), 1 / self._spread, self._operator)}
        penalties: dict[Key, float] = {}
        for number, (lower, penalty) in enumerate(level.penalties.items()):
            members[number] = Member(Trial(self._circuit, lower.angles), frozen=True)
            penalties[number, own] = penalty / self._spread
        return Objective(members, penalties, self._meter)

    def _inspect(self, level: Level, objective: Objective, samples: int) -> None:
        queries = {key: objective.query(key, level.angles, samples) for key in objective.coords}
        if self._square is not None:
            queries[()] = Expectation(Trial(self._circuit, level.angles), self._square)
        level.energy, *others = self._meter.measure([*queries], [*queries.values()])
        level.overlaps = dict(zip(level.penalties, others, strict=False))
        if self._square is not None:
            level.variance = self._variance(others[-1].value, level.energy.value)

    def _watch(
        self, level: Level, task: Task, values: Mapping[Key, float], trail: list[float]
    ) -> dict[Key, float]:
        """Stops the optimizer at an eigenstate, long before it could tell that it has stalled."""
        number, angles = len(level.penalties), task.x * task.scales
        trail.append(self._spread * task.block.combine(values))
        if self._listener is not None:
            self._listener(number, angles, trail[-1])
        recent = trail[-len(angles) :]
        is_due = len(trail) % 4 == 0 and trail[-1] < trail[max(len(trail) - 5, 0)]
        is_slow = recent[0] - recent[-1] < _SLOW * self._tolerance
        is_orthogonal = trail[-1] - values[number,] < self._tolerance
        if self._square is not None and is_due and is_slow and is_orthogonal:
            (square,) = self._meter.measure([()], [Expectation(Trial(self._circuit, angles), self._square)])
            gap = min(level.gap, _GAP * self._spread)
            if self._variance(square.value, values[number,]) < self._tolerance * gap:
                raise StalledError
        return {}

    def _variance(self, square: float, energy: float) -> float:
        return square - (energy - float(self._operator.constant)) ** 2

    def _random_angles(self) -> Floats:
        return self._rng.uniform(-np.pi, np.pi, self._circuit.n_parameters)


def _squared_deviation(observable: Readout) -> Readout:
    """(H - c)^2, where c is H's constant, which would only add rounding to a variance."""
    rest = observable.operator - SparsePauliOp("I" * observable.n_qubits, observable.constant)
    square = (rest @ rest).simplify(atol=1e-14 * abs(rest.coeffs).max() ** 2, rtol=0.0)
    return Readout(SparsePauliOp(square.paulis, square.coeffs.real))
