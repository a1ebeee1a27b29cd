"""What a stage can do with its states: optimise some of them, measure them, and report its progress."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qvqa.budget import shares
from qvqa.budget.meter import Meter
from qvqa.method.penalties import raise_penalty, set_penalties
from qvqa.method.plan import Plan
from qvqa.method.search import Search, WorkingState
from qvqa.optimizers import Outcome, minimise
from qvqa.optimizers.models import Prior
from qvqa.optimizers.task import Task
from qvqa.result import Progress
from qvqa.variational.densities import density_elements
from qvqa.variational.objective import Key, Member, Objective
from qvqa.variational.queries import S_SQUARED, Estimate, Expectation, Overlap, Query

# Hears of each step, with the search as it then stands.
Observer = Callable[[Progress, Search], None]

_PERSISTENT_OVERLAP = 0.02  # squared, once the optimizer's resolution is down to `_SETTLED_RESOLUTION`
_SETTLED_RESOLUTION = 0.02
_HISTORY_SPACING = 1.025  # the least ratio of evaluations between two entries


class Workbench:
    """Lasts for one stage, and works on that stage's own copy of the search."""

    def __init__(self, plan: Plan, search: Search, observer: Observer | None = None) -> None:
        self.plan, self.search, self._observer = plan, search.copy(), observer
        allowance, keys = (
            search.settings.budget.allowance(plan.tariff),
            search.settings.budget.limiting_keys(plan.tariff),
        )
        self.meter = Meter(plan.backend, allowance, search.spent, search.by_element, keys)
        self._activity = search.history[-1].stage if search.history else ""
        self._energies = {state.label: state.energy.value for state in search.states if state.is_measured}

    def counted(self) -> Search:
        self.search.spent, self.search.by_element = self.meter.evaluations, self.meter.by_element
        return self.search

    def objective(self, moving: Sequence[WorkingState]) -> Objective:
        """The moving states' energies, and their overlaps with the states below them."""
        keys = set_penalties(self.plan, self.search, moving)
        members = {
            s.label: Member(s.trial, s.weight, s.observable, s not in moving) for s in self.search.states
        }
        penalties = {key: self.search.pair(key).penalty for key in sorted(keys)}
        return Objective(members, penalties, self.meter, self.plan.method.overlap == "signed")

    def optimise(
        self,
        moving: Sequence[WorkingState],
        activity: str,
        radius: float,
        share: float,
        tolerances: Mapping[int, float],
        priors: Mapping[int, Prior] | None = None,
        stop_on_stall: bool = False,
    ) -> Outcome:
        """Moves the states to within these tolerances, by label, with this share of the remaining shots."""
        self._activity, objective = activity, self.objective(moving)
        blocks, rng = objective.blocks(), np.random.default_rng([self.plan.method.seed, self.search.step])
        with self.meter.allowing(shares.stage_allowance(blocks, share, self.meter)):
            tasks = []
            for block, rounds in zip(blocks, shares.rounds_for(blocks, self.meter), strict=True):
                own = [self.search.states[key[0]] for key in block.coords if len(key) == 1]
                scales = np.concatenate([state.scales for state in own])
                tolerance = min(state.weight * tolerances[state.label] for state in own)
                models = {state.label: state.model for state in own if state.model is not None}
                task = Task(
                    block, scales, radius, tolerance, rounds, rng, _deaf, stop_on_stall, priors or {}, models
                )
                task.watch = partial(self._watch, task)
                tasks.append(task)
            outcome = minimise(self.plan.method.optimizer, objective, tasks, self.meter)
        for task in tasks:
            for state in self._follow(task):
                state.model, state.screened = task.models.get(state.label), None
        return outcome

    def inspection(
        self, states: Sequence[WorkingState], pairs: Iterable[Key]
    ) -> dict[tuple[object, ...], Query]:
        """The energy and <S^2> of these states and these overlaps, by element name."""
        queries: dict[tuple[object, ...], Query] = {(s.label,): Expectation(s.trial) for s in states}
        queries |= {(s.label, "spin"): Expectation(s.trial, S_SQUARED) for s in states}
        queries |= {
            (i, j): Overlap(self.search.states[i].trial, self.search.states[j].trial) for i, j in pairs
        }
        return {name: query._replace(mitigated=True) for name, query in queries.items()}

    def density_queries(self, states: Sequence[WorkingState]) -> dict[tuple[object, ...], Query]:
        return {
            (state.label, element): Expectation(state.trial, element, mitigated=True)
            for state in states
            for element in density_elements(state.ansatz, self.plan.system, self.plan.method.density_matrices)
        }

    def inspect(self, states: Sequence[WorkingState], pairs: Sequence[Key], share: float) -> None:
        """Measures afresh, with this share of the remaining shots."""
        queries, meter = self.inspection(states, pairs), self.meter
        energies: dict[tuple[object, ...], Estimate] = {(state.label,): state.energy for state in states}
        samples = shares.inspection_samples(queries, energies, share, meter)
        asked = [query._replace(samples=samples[name]) for name, query in queries.items()]
        found = dict(zip(queries, meter.measure([*queries], asked), strict=True))
        for state in states:
            state.energy, state.s_squared = found[state.label,], found[state.label, "spin"]
            self._energies[state.label] = state.energy.value
        for key in pairs:
            self.search.set_pair(key, replace(self.search.pair(key), overlap=found[key]))
        self._report(None)

    def _follow(self, task: Task) -> list[WorkingState]:
        """Gives the task's states the angles at its point."""
        trials = task.block.trials(task.x * task.scales)
        for label, trial in trials.items():
            self.search.states[label].angles = trial.parameters
        return [self.search.states[label] for label in trials]

    def _watch(
        self, task: Task, block: Objective, values: Mapping[Key, float], resolution: float | None
    ) -> dict[Key, float]:
        self._follow(task)
        self._energies |= {key[0]: float(value) for key, value in values.items() if len(key) == 1}
        self._report(block.combine(values))
        if resolution is None or self.plan.backend.noisy:
            return {}
        raised: dict[Key, float] = {}
        for key, value in values.items():
            if len(key) == 2 and (value * value if key in block.xforms else value) > _PERSISTENT_OVERLAP:
                # A raise gets time to work: each further one waits for a finer resolution.
                is_stuck = resolution <= _SETTLED_RESOLUTION / 3.0 ** self.search.pair(key).raises
                if is_stuck and raise_penalty(self.plan, self.search, key):
                    raised[key] = block.weights[key] = self.search.pair(key).penalty
        return raised

    def _report(self, objective: float | None) -> None:
        spent, history = self.counted().spent, self.search.history
        moment = Progress(
            evaluations=spent.total,
            worst_element=spent.worst_element,
            shots=spent.shots,
            stage=self._activity,
            energies=sorted(self._energies.values())[: self.plan.count],
            objective=objective,
        )
        # The last entry stands for now. It stays once it is far enough from the one before.
        if len(history) > 1 and history[-1].evaluations < _HISTORY_SPACING * history[-2].evaluations:
            history.pop()
        history.append(moment)
        if self._observer is not None:
            self._observer(moment, self.search)


def _deaf(block: Objective, values: Mapping[Key, float], resolution: float | None) -> dict[Key, float]:
    return {}
