"""The penalised excited-state objective, as elements with index sets."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qvqa.arrays import Floats, Integers
from qvqa.counts import Evaluations
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import ENERGY, Backend, Estimate, Expectation, Observable, Overlap, Query

Key = tuple[int, ...]  # (i,) for state i's energy, (i, j) for an overlap
Transform = list[Callable[[float], float]]

_SQUARE: Transform = [lambda value: value * value, lambda value: 2.0 * value, lambda value: 2.0]


class Metered(Protocol):
    """A backend whose answers are counted by name, within a budget."""

    @property
    def backend(self) -> Backend: ...

    @property
    def evaluations(self) -> Evaluations: ...

    def measure(self, names: Sequence[Hashable], queries: Sequence[Query]) -> list[Estimate]: ...


class Member(NamedTuple):
    """A state of an objective. A frozen one has no variables and no energy element; it only repels."""

    start: Trial
    weight: float = 1.0
    observable: Observable = ENERGY
    frozen: bool = False


class Objective:
    """sum_i w_i <psi_i|H|psi_i> + sum_{i<j} lambda_ij |<psi_i|psi_j>|^2, over all states' angles end to end.

    Call it with a whole vector, or hand its parts to `upoqa.minimize`. `elements`, `coords`, `weights` and
    `xforms` are keyed by (i,) for an energy and (i, j) for an overlap; each takes only its own variables.
    """

    def __init__(
        self,
        members: Mapping[int, Member],
        penalties: Mapping[Key, float],
        meter: Metered,
        signed: bool = False,
    ) -> None:
        self._members, self._meter, self._signed = dict(members), meter, signed
        moving = {label: member for label, member in members.items() if not member.frozen}
        self.x0: Floats = np.concatenate(
            [np.empty(0), *(member.start.parameters for member in moving.values())]
        )
        self._sizes = {label: member.start.ansatz.n_parameters for label, member in moving.items()}
        own = dict(
            zip(moving, np.split(np.arange(len(self.x0)), np.cumsum([*self._sizes.values()])), strict=False)
        )
        self.weights: dict[Key, float] = {(label,): member.weight for label, member in moving.items()}
        self.weights |= {pair: penalty for pair, penalty in penalties.items() if moving.keys() & set(pair)}
        self.coords: dict[Key, Integers] = {
            key: np.concatenate([own[label] for label in key if label in moving]) for key in self.weights
        }
        self.xforms: dict[Key, Transform] = {key: _SQUARE for key in self.coords if signed and len(key) == 2}

    @property
    def elements(self) -> dict[Key, Callable[[ArrayLike], float]]:
        return {key: partial(self._element, key) for key in self.coords}

    @property
    def evaluations(self) -> Evaluations:
        return self._meter.evaluations

    def __call__(self, x: ArrayLike) -> float:
        return self.combine(self.values(x))

    def values(self, x: ArrayLike) -> dict[Key, float]:
        """Every element's value at `x`, unweighted, from one batch."""
        point = _vector(x, len(self.x0), "the objective")
        estimates = self.measure([(key, point[coords], 1) for key, coords in self.coords.items()])
        return {key: estimate.value for key, estimate in zip(self.coords, estimates, strict=True)}

    def combine(self, values: Mapping[Key, float]) -> float:
        """The weighted sum of the given elements' values."""
        return sum(self.weights[key] * (v * v if key in self.xforms else v) for key, v in values.items())

    def measure(self, requests: Sequence[tuple[Key, Floats, int]]) -> list[Estimate]:
        """One batch of (element, its own variables, samples)."""
        return self._meter.measure(
            [key for key, _, _ in requests], [self.query(*asked) for asked in requests]
        )

    def trials(self, x: ArrayLike) -> dict[int, Trial]:
        """The states that `x` stands for."""
        point = _vector(x, len(self.x0), "the objective")
        return {
            label: Trial(self._members[label].start.ansatz, point[self.coords[label,]])
            for label in self._sizes
        }

    def query(self, key: Key, variables: Floats, samples: int = 1) -> Query:
        """What the backend is asked for one element."""
        trials = []
        for label in key:
            trial = self._members[label].start
            if (size := self._sizes.get(label)) is not None:
                trial, variables = Trial(trial.ansatz, variables[:size]), variables[size:]
            trials.append(trial)
        if len(key) == 1:
            return Expectation(trials[0], self._members[key[0]].observable, samples)
        return Overlap(trials[0], trials[1], self._signed, samples)

    def shots(self, key: Key) -> int:
        """What one sample of an element takes."""
        return self._meter.backend.shots(self.query(key, self.x0[self.coords[key]]))

    @property
    def shots_per_round(self) -> int:
        """What one sample of every element takes."""
        return sum(map(self.shots, self.coords))

    def blocks(self) -> list["Objective"]:
        """The independent objectives whose sum this is, but for a constant: they share no variable."""
        groups = [{label} for label, size in self._sizes.items() if size]
        for key in self.coords:
            linked = [group for group in groups if group & set(key)]
            if len(linked) > 1:
                groups = [group for group in groups if group not in linked] + [set().union(*linked)]
        return [self._restricted_to(group) for group in groups]

    def _restricted_to(self, group: set[int]) -> "Objective":
        members = {
            label: member._replace(frozen=label not in group) for label, member in self._members.items()
        }
        penalties: dict[Key, float] = {key: weight for key, weight in self.weights.items() if len(key) == 2}
        return Objective(members, penalties, self._meter, self._signed)

    def _element(self, key: Key, variables: ArrayLike) -> float:
        return self.measure([(key, _vector(variables, len(self.coords[key]), f"element {key}"), 1)])[0].value


def _vector(values: ArrayLike, size: int, receiver: str) -> Floats:
    vector = np.asarray(values, dtype=np.float64)
    if vector.shape != (size,):
        raise ValueError(f"{receiver} takes {size} variables, but got an array of shape {vector.shape}")
    return vector
