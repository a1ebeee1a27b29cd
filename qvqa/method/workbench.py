"""What both presets do with their states: optimise some of them, measure them, and keep the record."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np

from qvqa.arrays import Floats
from qvqa.budget import shares as budget
from qvqa.budget.meter import Cost, Meter
from qvqa.config import Config
from qvqa.method.stall import until_stalled
from qvqa.method.states import WorkingState
from qvqa.optimizers import minimise
from qvqa.optimizers.task import NOISY_SLACK, Task
from qvqa.result import Progress
from qvqa.variational.objective import Key, Objective
from qvqa.variational.queries import S_SQUARED, Backend, Expectation, Overlap, Query

OVERLAP_LIMIT = 1e-3  # squared
_PERSISTENT_OVERLAP = 0.02  # squared, once the optimizer's resolution is down to `_SETTLED_RESOLUTION`
_SETTLED_RESOLUTION = 0.02
_PENALTY_GROWTH = 3.0
_MAX_RAISES = 4
_RANKING_STDS, _DOUBTING_STDS = 3.0, 1.5
_HISTORY_LENGTH = 400


def pair_of(first: WorkingState, second: WorkingState) -> Key:
    return min(first.label, second.label), max(first.label, second.label)


class Workbench:
    def __init__(self, config: Config, backend: Backend, progress: Callable[[Progress], None] | None) -> None:
        self.method, self.count = config.method, config.states.count
        limits = (self.method.max_evaluations, config.backend.max_shots, config.backend.max_jobs)
        self.meter = Meter(backend, Cost(*(limit or math.inf for limit in limits)))
        self.rng = np.random.default_rng(self.method.seed)
        self.states: list[WorkingState] = []
        self.penalties: dict[Key, float] = {}  # as last used
        self.raises: dict[Key, int] = {}  # only the pairs in here may have their penalty raised
        self.doubts: list[str] = []  # each is a reason not to call the run converged
        self.cautions: list[str] = []  # warnings of what could not be checked
        self.history: list[Progress] = []
        self._progress = progress
        self._stage = ""
        self._energies: dict[int, float] = {}

    def lowest(self) -> list[WorkingState]:
        return sorted(self.states, key=lambda state: state.energy.value)[: self.count]

    def objective(self, moving: Sequence[WorkingState], pairs: Iterable[Key]) -> Objective:
        """The moving states' energies, and these overlaps with each other and with frozen states."""
        members = {state.label: state.member(frozen=state not in moving) for state in self.states}
        penalties = {pair: self.penalties[pair] for pair in pairs}
        return Objective(members, penalties, self.meter, self.method.overlap == "signed")

    def optimise(self, objective: Objective, stage: str, radius: float, share: float) -> None:
        """Moves the objective's states, with this share of the remaining shots."""
        self._stage = stage
        blocks = objective.blocks()
        # Only there do probes follow, which would show a stop that came too early.
        is_probed = share != budget.POLISH and not self.meter.backend.noisy
        with self.meter.allowing(budget.stage_allowance(blocks, share, self.meter)):
            tasks = [
                Task(
                    block,
                    self._scales(block),
                    radius,
                    self._tolerance(block),
                    rounds,
                    self.rng,
                    until_stalled(self._watch, block.x0.size, self._tolerance(block))
                    if is_probed
                    else self._watch,
                )
                for block, rounds in zip(blocks, budget.rounds_for(blocks, self.meter), strict=True)
            ]
            outcome = minimise(self.method.optimizer, objective, tasks, self.meter)
        for task in tasks:
            for label, trial in task.block.trials(task.x * task.scales).items():
                self.states[label].trial = trial
        # With shots a stage is meant to use up its share. Without, only the whole run's budget refuses.
        if outcome.refusal is not None and (share == budget.POLISH or not self.meter.backend.noisy):
            raise outcome.refusal
        if not outcome.converged and share == budget.POLISH:
            self.doubts.append(
                "The shot budget was spent before the energies had settled. Raise backend.max_shots."
                if self.meter.backend.noisy
                else "The optimizer stopped before it converged."
            )

    def inspection(
        self, states: Sequence[WorkingState], pairs: Iterable[Key]
    ) -> dict[tuple[object, ...], Query]:
        """The energy and <S^2> of these states and these overlaps, by element name."""
        queries: dict[tuple[object, ...], Query] = {
            (state.label,): Expectation(state.trial) for state in states
        }
        queries |= {(state.label, "spin"): Expectation(state.trial, S_SQUARED) for state in states}
        return queries | {(i, j): Overlap(self.states[i].trial, self.states[j].trial) for i, j in pairs}

    def inspect(self, states: Sequence[WorkingState], pairs: Sequence[Key], share: float) -> None:
        """Measures afresh. Energies get most of the shots, since the rest only has to pass a threshold."""
        queries = self.inspection(states, pairs)
        checks = max(budget.samples_for([*queries.values()], 0.1 * share, self.meter), 1)
        energies = [query for name, query in queries.items() if len(name) == 1]
        spare = self.meter.cost([query for name, query in queries.items() if len(name) > 1]).shots * checks
        samples = max(
            budget.samples_for(energies, share - spare / max(self.meter.remaining.shots, 1), self.meter), 1
        )
        asked = [
            query._replace(samples=samples if len(name) == 1 else checks) for name, query in queries.items()
        ]
        found = dict(zip(queries, self.meter.measure([*queries], asked), strict=True))
        for state in states:
            state.energy, state.s_squared = found[state.label,], found[state.label, "spin"]
            self._energies[state.label] = state.energy.value
        for i, j in pairs:
            self.states[i].overlaps[j] = self.states[j].overlaps[i] = found[i, j]
        self._record(None)

    def rank(self) -> None:
        """With shots: measures again where noise leaves in doubt which states are the lowest."""
        for share in budget.RANKING:
            if contested := self._contested(_RANKING_STDS):
                self.inspect(contested, [], share)
        if self._contested(_DOUBTING_STDS):
            self.doubts.append(
                "Shot noise hides whether a spare state is among the lowest. Raise backend.max_shots, "
                "or states.count if the next state is degenerate with the last."
            )

    def _contested(self, stds: float) -> list[WorkingState]:
        """The wanted and spare states that may be the wrong way round by more than matters."""
        wanted, contested = self.lowest(), set()
        for inside in wanted:
            for outside in self.states:
                a, b = inside.energy, outside.energy
                excess = a.value - b.value + stds * math.hypot(a.std, b.std)
                if outside not in wanted and excess > NOISY_SLACK * self.method.tolerance:
                    contested |= {inside.label, outside.label}
        return [self.states[label] for label in sorted(contested)]

    def final_pairs(self, states: Sequence[WorkingState]) -> list[Key]:
        """The overlaps among these states that symmetry does not rule out."""
        return [pair_of(a, b) for a, b in combinations(states, 2) if a.sector == b.sector]

    def raise_penalty(self, pair: Key) -> bool:
        if self.raises.get(pair, _MAX_RAISES) >= _MAX_RAISES:
            return False
        self.raises[pair] += 1
        self.penalties[pair] *= _PENALTY_GROWTH
        return True

    def raised(self, pair: Key, penalty: float) -> float:
        """The penalty, with the raises that this pair has needed so far."""
        return penalty * _PENALTY_GROWTH ** self.raises.setdefault(pair, 0)

    def given_penalty(self, pair: Key) -> float | None:
        given = {(min(i, j), max(i, j)): penalty for i, j, penalty in self.method.pair_penalties}
        return given.get((pair[0], pair[1]), self.method.penalty)

    def _scales(self, block: Objective) -> Floats:
        return np.concatenate([self.states[key[0]].scales for key in block.coords if len(key) == 1])

    def _tolerance(self, block: Objective) -> float:
        states = (self.states[key[0]] for key in block.coords if len(key) == 1)
        return self.method.tolerance * min(state.weight * state.strictness for state in states)

    def _watch(
        self, block: Objective, values: Mapping[Key, float], resolution: float | None
    ) -> dict[Key, float]:
        self._energies |= {key[0]: float(value) for key, value in values.items() if len(key) == 1}
        self._record(block.combine(values))
        if resolution is None or resolution > _SETTLED_RESOLUTION or self.meter.backend.noisy:
            return {}
        raised: dict[Key, float] = {}
        for key, value in values.items():
            squared = value * value if key in block.xforms else value
            if (
                len(key) == 2
                and squared > _PERSISTENT_OVERLAP
                and self._is_stuck(key, resolution)
                and self.raise_penalty(key)
            ):
                raised[key] = block.weights[key] = self.penalties[key]
        return raised

    def _is_stuck(self, pair: Key, resolution: float) -> bool:
        """A raise gets time to work: each further one waits for a finer resolution."""
        return resolution <= _SETTLED_RESOLUTION / 3.0 ** self.raises.get(pair, 0)

    def _record(self, objective: float | None) -> None:
        spent = self.meter.evaluations
        moment = Progress(
            evaluations=spent.total,
            worst_element=spent.worst_element,
            shots=spent.shots,
            stage=self._stage,
            energies=sorted(self._energies.values())[: self.count],
            objective=objective,
        )
        if self._progress is not None:
            self._progress(moment)
        # The last entry stands for now. It stays once it is far enough from the one before, on a log scale.
        history = self.history
        if len(history) > 1 and history[-1].evaluations < history[-2].evaluations * (
            1 + 10 / _HISTORY_LENGTH
        ):
            history.pop()
        history.append(moment)
