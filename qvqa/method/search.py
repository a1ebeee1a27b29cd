"""The search as a value: all that a run has found and decided so far. It is stored after each stage."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.budget.limits import Budget
from qvqa.config import Config
from qvqa.config.method import Optimizer
from qvqa.counts import NO_EVALUATIONS, Evaluations
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.csfs import Sector
from qvqa.fermions.pools import Generator, inserted
from qvqa.method.guess import Candidate
from qvqa.optimizers.models import StateModel
from qvqa.result import Progress
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Key
from qvqa.variational.queries import ENERGY, Estimate, Observable

UNMEASURED = Estimate(math.inf)


class Stage(StrEnum):
    """What the run does next."""

    GROW = "grow"  # optimise or screen some states, or take up spare ones
    RANK = "rank"  # with shots: measure again where it is in doubt which states are the lowest
    POLISH = "polish"  # optimise the wanted states with all that is left of the budget
    MEASURE = "measure"  # the final measurement
    DONE = "done"


class Phase(StrEnum):
    """What one state waits for. The first six all wait to be optimised."""

    COLD = "cold"  # it starts from its reference
    WARM = "warm"  # it starts from an earlier result
    PROVEN = "proven"  # likewise, and there its ansatz was deep enough
    GROWN = "grown"  # a layer was added; it is final if that gains nothing
    DISTURBED = "disturbed"  # it was final, but a state below has moved; it stays so if its energy does
    RETRY = "retry"  # its penalties or its tolerance have changed
    SCREEN = "screen"  # it is optimised, and the pool must be screened for a further layer
    FINAL = "final"
    PRUNED = "pruned"  # it is final, and has lost the angles that did little
    POLISHED = "polished"

    @property
    def is_optimised(self) -> bool:
        return self is Phase.SCREEN or self.is_final

    @property
    def is_final(self) -> bool:
        return self in (Phase.FINAL, Phase.PRUNED, Phase.POLISHED)


class Settings(NamedTuple):
    """The keys of the config that may change while a search goes on."""

    budget: Budget
    tolerance: float
    optimizer: Optimizer
    density_matrices: int = 0

    @classmethod
    def of(cls, config: Config) -> "Settings":
        method = config.method
        return cls(Budget.of(config), method.tolerance, method.optimizer, method.density_matrices)

    def changed_to(self, config: Config) -> "Settings":
        return Settings.of(config)._replace(budget=self.budget.raised_to(config))

    def method_changes(self, other: "Settings") -> str:
        """In words, those changes under which a stage asks other questions."""
        return " and ".join(
            f"method.{name} changed from {old} to {new}"
            for name, old, new in zip(self._fields, self, other, strict=True)
            if name != "budget" and old != new
        )


class Start(NamedTuple):
    """A state of an earlier result, from which one of this search may start."""

    symmetry: str
    ansatz: Ansatz
    angles: Floats
    scales: Floats
    phase: Phase


@dataclass(frozen=True)
class Pair:
    """What keeps two states apart."""

    penalty: float = 0.0  # as last used
    raises: int = 0
    overlap: Estimate | None = None  # squared


@dataclass(eq=False)
class WorkingState:
    """A state while it is being found. Its fields are replaced, and never changed in place."""

    label: int  # the order in which states were taken up; names its elements
    ansatz: Ansatz
    angles: Floats
    scales: Floats  # a typical step in each angle
    candidate: Candidate | None = None  # None when the ansatz keeps no symmetry
    phase: Phase = Phase.COLD
    weight: float = 1.0
    observable: Observable = ENERGY
    spin_raises: int = 0
    layers: int = 1
    strictness: float = 1.0  # the share of method.tolerance that it is held to
    energy: Estimate = UNMEASURED
    s_squared: Estimate = UNMEASURED
    pairs: dict[int, Pair] = field(default_factory=dict)  # with the states of lower labels
    headroom: float = math.inf  # how far its energy may still fall
    promised: float = math.inf  # the fall that screening predicted for the newest layer
    hidden: float = 0.0  # the fall that shot noise could have hidden from the last screening
    doubt: str | None = None  # why its ansatz may be too shallow
    screened: tuple[Floats, Floats] | None = None  # the slopes and curvatures of the newest layer's angles
    model: StateModel | None = None  # what the optimizer has learnt
    densities: tuple[float, ...] = ()  # the elements of its density matrices, if they were asked for

    @property
    def trial(self) -> Trial[Ansatz]:
        return Trial(self.ansatz, self.angles)

    @property
    def guess(self) -> Candidate:
        assert self.candidate is not None
        return self.candidate

    @property
    def sector(self) -> Sector | None:
        return self.candidate.sector if self.candidate else None

    @property
    def is_measured(self) -> bool:
        return math.isfinite(self.energy.value)

    def move_to(self, angles: Floats) -> None:
        """To angles that an unfinished optimisation had reached."""
        self.angles, self.screened = angles, None
        if self.phase is Phase.COLD:
            self.phase = Phase.RETRY

    def extend(self, generators: Sequence[Generator], scales: Floats) -> None:
        self.insert([len(self.ansatz.rotations)] * len(generators), generators, scales)

    def insert(self, places: Sequence[int], generators: Sequence[Generator], scales: Floats) -> None:
        """Adds each generator after so many rotations, at a zero angle, which leaves the state as it is."""
        self.ansatz = inserted(self.ansatz, zip(places, generators, strict=True))
        self.angles = np.append(self.angles, np.zeros(len(generators)))
        self.scales = np.append(self.scales, scales)


@dataclass(eq=False)
class Search:
    """A stage takes one search and returns the next. A resume starts from the last one stored."""

    settings: Settings
    stage: Stage = Stage.GROW
    step: int = 0  # stages so far; with the seed, it gives each its random numbers
    states: list[WorkingState] = field(default_factory=list)  # by label
    order: list[int] = field(default_factory=list)  # labels: a state is kept apart from those before it
    starts: list[Start] = field(default_factory=list)  # those that no state has taken yet
    reserve: float = 0.0  # shots for the final measurement
    spent: Evaluations = NO_EVALUATIONS
    by_element: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)  # each is a reason not to call the run converged
    notes: list[str] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)

    @property
    def tolerance(self) -> float:
        return self.settings.tolerance

    def copy(self) -> "Search":
        lists = {name: list(getattr(self, name)) for name in ("order", "doubts", "notes", "history")}
        return replace(self, states=[replace(state) for state in self.states], **lists)  # type: ignore[arg-type]

    def add(self, state: WorkingState) -> None:
        self.states.append(state)
        self.order.append(state.label)

    def sectors(self) -> dict[Sector | None, list[WorkingState]]:
        """Each sector's states, from its lowest up."""
        sectors: dict[Sector | None, list[WorkingState]] = {}
        for label in self.order:
            sectors.setdefault(self.states[label].sector, []).append(self.states[label])
        return sectors

    def below(self, state: WorkingState) -> list[WorkingState]:
        own = self.sectors()[state.sector]
        return own[: own.index(state)]

    def above(self, state: WorkingState) -> list[WorkingState]:
        own = self.sectors()[state.sector]
        return own[own.index(state) + 1 :]

    def swap(self, first: WorkingState, second: WorkingState) -> None:
        i, j = self.order.index(first.label), self.order.index(second.label)
        self.order[i], self.order[j] = second.label, first.label

    def pair(self, key: Key) -> Pair:
        return self.states[key[1]].pairs.get(key[0], Pair())

    def coupling(self, lower: WorkingState, upper: WorkingState) -> float:
        """|<lower|H|upper>|, for free: at its minimum the upper state's overlap is this / (penalty - gap)."""
        pair, gap = self.pair(key_of(lower, upper)), abs(upper.energy.value - lower.energy.value)
        return math.sqrt(abs(pair.overlap.value if pair.overlap else 0.0)) * abs(
            pair.penalty / upper.weight - gap
        )

    def set_pair(self, key: Key, pair: Pair) -> None:
        self.states[key[1]].pairs = self.states[key[1]].pairs | {key[0]: pair}


def key_of(first: WorkingState, second: WorkingState) -> Key:
    return min(first.label, second.label), max(first.label, second.label)


def pairs_among(states: Iterable[WorkingState]) -> list[Key]:
    """The overlaps that symmetry does not rule out."""
    return [key_of(a, b) for a, b in combinations(states, 2) if a.sector == b.sector]


def beyond_noise(estimate: Estimate, expected: float = 0.0) -> float:
    """How far an estimate is from the expected value, less three times its standard error and its bias."""
    return max(abs(estimate.value - expected) - 3 * (estimate.std + estimate.bias), 0.0)
