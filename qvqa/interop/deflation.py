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
from qvqa.budget.limits import Cost
from qvqa.budget.meter import Meter
from qvqa.circuits.readout import Readout
from qvqa.errors import BudgetSpentError
from qvqa.interop.user_circuit import UserCircuit
from qvqa.optimizers import Outcome, minimise
from qvqa.optimizers.models import Prior, StateModel
from qvqa.optimizers.stall import StalledError
from qvqa.optimizers.task import Task
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Key, Member, Objective
from qvqa.variational.queries import Estimate, Expectation

_RADIUS = 2.0  # radians: the first steps from a start
_REFINING_RADIUS = 0.1  # likewise, from angles that were optimised before
_PENALTY = 2.0  # times the distance from the lower state up to a typical energy
_RAISE = 4.0
_MAX_RAISES = 3
_COLLAPSED = 0.5  # a squared overlap from which a state starts again
ORTHOGONAL = 1e-3  # a squared overlap that counts as none
_SLACK = 16.0  # tolerances that an energy may be off: 1.6 mHa by default
_SLOW = 10.0  # tolerances gained in one step, below which the variance is watched
_CURVATURE = 0.8  # of the spread: a first guess along each angle, which saves measuring it
_STRICT = 0.01  # of the tolerance, in the flat valley between two close states
_DEVIATION = 40.0  # tolerances in an energy's standard deviation, at which its state is done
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
    model: StateModel | None = None  # the optimizer's, from which a later stage goes on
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
        self._mean = operator.constant  # of the whole spectrum
        self._listener = listener
        paulis = operator.operator
        weights = paulis.coeffs.real[(paulis.paulis.x | paulis.paulis.z).any(axis=1)]
        self._spread = math.hypot(*weights) or 1.0  # the standard deviation of the whole spectrum
        # The optimizer's first models assume curvatures of about one. An Estimator's precision, though, is in
        # the units of what it is sent, so with noise the operator goes as it is.
        self._unit = 1.0 if meter.backend.noisy else self._spread
        self._operator: Any = Readout(paulis / self._unit)
        self._square: Any = None
        if not meter.backend.noisy and len(paulis) <= _MAX_SQUARED_TERMS:
            self._square = _squared_deviation(operator, self._spread)
        self._due = 1  # states that still have a claim on the budget

    def lowest(self, starts: Sequence[Floats]) -> list[Level]:
        """A state for each start. Where the budget ends, the rest stay at their starts, unconverged."""
        levels: list[Level] = []
        for number, start in enumerate(starts):
            self._due = len(starts) - number
            levels.append(self._best_of_starts(start, levels))
            self._restore_order(levels)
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
                level.model = None  # its overlaps were with other states
                self._settled(level, levels[:number], _REFINING_RADIUS)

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
        if not level.unfinished and self.is_eigenstate(level) and not self._is_certain(level.variance or 0.0):
            self._optimise(level, _REFINING_RADIUS, _STRICT)  # it may have stalled between two close states
        return level

    def _first_penalty(self, lower: Level) -> float:
        """It must pass the gap between the two states, and a much larger one makes a narrow valley."""
        return _PENALTY * max(self._mean - lower.energy.value, self._spread)

    def _optimise(self, level: Level, radius: float, strictness: float = 1.0) -> bool:
        """One stage, and a look at its end. Says whether the budget allows another."""
        started, objective = time.perf_counter(), self._objective(level)
        before, left = self._meter.evaluations.total, self._meter.remaining
        share = _STAGE * left.shots / self._due
        rounds = max(int(share / objective.shots_per_round), 1) if self._meter.backend.noisy else None
        own = len(level.penalties)
        trail: list[float] = []
        task = Task(
            objective,
            np.ones(len(level.angles)),
            radius / 2 if self._meter.backend.noisy else radius,  # with shots, models are fitted over it
            strictness * self._tolerance / self._spread,
            rounds,
            self._rng,
            lambda block, values, resolution: self._watch(level, task, values, trail),
            stop_on_stall=True,
            models={} if level.model is None or radius == _RADIUS else {own: level.model},
            priors={own: Prior(curvatures=np.full(len(level.angles), _CURVATURE))},
        )
        inspection = len(objective.coords) + 1
        with self._meter.allowing(Cost(left.evaluations - inspection, share, left.batches / self._due - 1)):
            outcome = minimise("upoqa", objective, [task], self._meter)
        level.angles, level.unfinished = task.x * task.scales, self._reason(outcome)
        level.model = task.models.get(own)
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
        members = {own: Member(Trial(self._circuit, level.angles), self._unit / self._spread, self._operator)}
        penalties: dict[Key, float] = {}
        for number, (lower, penalty) in enumerate(level.penalties.items()):
            members[number] = Member(Trial(self._circuit, lower.angles), frozen=True)
            penalties[number, own] = penalty / self._spread
        return Objective(members, penalties, self._meter)

    def _inspect(self, level: Level, objective: Objective, samples: int) -> None:
        queries = {key: objective.query(key, level.angles, samples) for key in objective.coords}
        if self._square is not None:
            queries[()] = Expectation(Trial(self._circuit, level.angles), self._square)
        energy, *others = self._meter.measure([*queries], [*queries.values()])
        level.energy = Estimate(self._unit * energy.value, self._unit * energy.std)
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
        is_slow = len(trail) > 1 and 0 < trail[-2] - trail[-1] < _SLOW * self._tolerance
        energy = self._unit * values[number,]
        is_orthogonal = trail[-1] - energy < self._tolerance
        if self._square is not None and is_slow and is_orthogonal:
            (square,) = self._meter.measure([()], [Expectation(Trial(self._circuit, angles), self._square)])
            if self._is_certain(self._variance(square.value, energy)):
                raise StalledError
        return {}

    def _is_certain(self, variance: float) -> bool:
        """An eigenvalue lies within one standard deviation of the energy, and as a rule far closer."""
        return variance <= min(_DEVIATION**2 * self._tolerance, self._spread) * self._tolerance

    def _variance(self, square: float, energy: float) -> float:
        return square * self._spread**2 - (energy - self._mean) ** 2

    def _random_angles(self) -> Floats:
        return self._rng.uniform(-np.pi, np.pi, self._circuit.n_parameters)


def _squared_deviation(observable: Readout, unit: float) -> Readout:
    """((H - c) / unit)^2. H's constant c would only add rounding, and Estimators drop tiny coefficients."""
    rest = (observable.operator - SparsePauliOp("I" * observable.n_qubits, observable.constant)) / unit
    square = (rest @ rest).simplify(atol=1e-14, rtol=0.0)
    return Readout(SparsePauliOp(square.paulis, square.coeffs.real))
