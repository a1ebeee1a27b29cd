"""Pruning: the finished states lose the angles that gain least for their gates.

The optimizer's model predicts what removing an angle costs once the others have made up for it (the "optimal
brain surgeon" of Hassibi and Stork). A shorter circuit is kept only if measuring it bears that out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.budget import shares
from qvqa.circuits.gates import gates_by_angle
from qvqa.errors import BudgetSpentError
from qvqa.method.convergence import OVERLAP_LIMIT
from qvqa.method.penalties import overlap_penalty
from qvqa.method.plan import Plan
from qvqa.method.priors import prior_of
from qvqa.method.search import Phase, Search, WorkingState, key_of
from qvqa.method.workbench import Workbench
from qvqa.variational.queries import Estimate

_SPIN_DRIFT = 5e-3  # in <S^2>; half of what would draw a warning
_RETREAT = 1 / 3  # after a failure, the next attempt aims at this share of the loss
_MOST_PRICED = 200  # angles; with more, synthesis takes long and most angles cost alike
_TRIMMED = 0.5  # of the tolerance, with shots; their noise is many times larger
_LEAST_CURVATURE = 1.0  # hartree per squared radian; errs on the high side, as nothing checks that cut
_RADIUS = 0.3  # of the first radius, as the angles are near their minimum


class _Effort(NamedTuple):
    allowance: float  # the share of the tolerance that a state may rise by
    attempts: int
    failures: int
    damping: float  # hartree per squared radian; keeps the other angles within the model's reach
    optimises: bool


class _Cut(NamedTuple):
    kept: list[int]
    angles: Floats  # of those, after making up for the others
    loss: float  # as predicted


# A qubit ansatz has grown past the tolerance, to be cut back. For UCCSD, evaluations count for more.
_THOROUGH = _Effort(allowance=0.5, attempts=40, failures=4, damping=1e-4, optimises=True)
_QUICK = _Effort(allowance=0.1, attempts=2, failures=2, damping=0.02, optimises=False)


def prune(bench: Workbench) -> bool:
    """Prunes a wanted state, if one is left: the highest first, while those below it are at their best."""
    plan, search = bench.plan, bench.search
    # Under shot noise a loss of this size cannot be measured, and `repetitions` fixes the circuits.
    if plan.backend.noisy or plan.method.repetitions is not None:
        return False
    wanted = plan.lowest(search.states)
    for label in reversed(search.order):
        if (state := search.states[label]) in wanted and state.phase is Phase.FINAL and state.doubt is None:
            try:
                _Pruning(
                    bench, state, [s for s in wanted if s.sector == state.sector and s is not state]
                ).run()
            except BudgetSpentError as refusal:
                if (note := f"The circuits may be longer than they need be: {refusal}.") not in search.notes:
                    search.notes.append(note)
            state.phase = Phase.PRUNED
            return True
    return False


def trim(plan: Plan, search: Search, state: WorkingState) -> None:
    """With shots: removes the angles that polishing left so near zero that they cannot matter."""
    if not plan.backend.noisy or plan.method.repetitions is not None:
        return
    guess = prior_of(plan, state).hessian
    if guess is not None:
        curvatures = np.diag(np.maximum(np.diag(guess), _LEAST_CURVATURE))
        if cut := _cut(state.angles, curvatures, gates_by_angle(state.ansatz), _TRIMMED * search.tolerance):
            _apply(cut, state)


class _Pruning:
    def __init__(self, bench: Workbench, state: WorkingState, others: list[WorkingState]) -> None:
        plan, search = bench.plan, bench.search
        self._bench, self._state, self._unpruned = bench, state, replace(state)
        self._effort = _THOROUGH if plan.method.ansatz == "qubit" else _QUICK
        self._allowance = self._effort.allowance * search.tolerance * state.strictness
        self._penalties = {
            lower.label: overlap_penalty(plan, search, lower, state, frozen=True) / state.weight
            for lower in search.below(state)
        }
        self._first_overlaps = {other.label: self._overlap(other.label) for other in others}

    def run(self) -> None:
        share, failures = 0.5 if self._effort.optimises else 0.8, 0
        for _ in range(self._effort.attempts):
            room = self._allowance - self._rise()
            # Where no angle fits in a share of the room, one may still fit in all of it.
            cut = self._cheapest(share * room) or (None if failures else self._cheapest(room))
            if cut is None:
                break
            if not self._attempt(cut):
                share, failures = _RETREAT * min(share, cut.loss / room), failures + 1
            elif not self._effort.optimises:
                break
            if failures == self._effort.failures:
                break

    def _cheapest(self, room: float) -> _Cut | None:
        state = self._state
        hessian = np.diag(state.scales**-2.0) if state.model is None else state.model.hessian
        for label, gradient in state.model.overlaps.items() if state.model else ():
            hessian = hessian + 2 * self._penalties.get(label, 0.0) * np.outer(gradient, gradient)
        damped = hessian + self._effort.damping * np.eye(len(hessian))
        size = len(state.angles)
        gates = gates_by_angle(state.ansatz) if size <= _MOST_PRICED else np.ones(size)
        return _cut(state.angles, damped, gates, room)

    def _attempt(self, cut: _Cut) -> bool:
        """Makes the cut and measures the state. Whatever goes wrong, the search is put back as it was."""
        bench, state, is_sound = self._bench, self._state, False
        before = [replace(other) for other in bench.search.states]
        try:
            _apply(cut, state)
            if self._effort.optimises and cut.kept:
                self._optimise()
            pairs = [key_of(state, bench.search.states[label]) for label in self._first_overlaps]
            bench.inspect([state], pairs, shares.INSPECTION)
            is_sound = self._rise() <= self._allowance and self._keeps_its_character()
        finally:
            for other, earlier in zip(bench.search.states, before, strict=True) if not is_sound else ():
                vars(other).update(vars(earlier))
        return is_sound

    def _optimise(self) -> None:
        bench, state = self._bench, self._state
        assert bench.plan.method.radius is not None
        activity, radius = (
            f"pruning {bench.plan.name(state.guess.sector)}",
            _RADIUS * bench.plan.method.radius,
        )
        tolerances = {state.label: 0.1 * self._allowance}
        outcome = bench.optimise(
            [state], activity, radius, shares.SEARCH_STAGE, tolerances, stop_on_stall=True
        )
        if outcome.refusal is not None:
            raise outcome.refusal

    def _rise(self) -> float:
        """Of the penalised energy, since mixing with a lower state would hide a loss."""
        state, first = self._state, self._unpruned
        rise = state.energy.value - first.energy.value
        spin_weight = state.observable.spin_weight * state.observable.spin_power
        penalty = spin_weight * (_drift(state) - _drift(first))
        for label, overlap in self._first_overlaps.items():
            penalty += self._penalties.get(label, 0.0) * (self._overlap(label) - overlap)
        return rise + max(penalty, 0.0)

    def _keeps_its_character(self) -> bool:
        return _drift(self._state) <= max(_SPIN_DRIFT, _drift(self._unpruned)) and all(
            self._overlap(label) <= max(0.5 * OVERLAP_LIMIT, first)
            for label, first in self._first_overlaps.items()
        )

    def _overlap(self, label: int) -> float:
        search = self._bench.search
        return (search.pair(key_of(self._state, search.states[label])).overlap or Estimate(0.0)).value


def _cut(angles: Floats, hessian: Floats, gates: Floats, room: float) -> _Cut | None:
    """Removes the angle with the least loss per gate, again and again, while the losses fit in the room."""
    inverse, is_kept, total = np.linalg.inv(hessian), np.ones(len(angles), dtype=bool), 0.0
    softness, factor = np.diag(inverse).copy(), np.zeros_like(inverse)  # a pivoted Cholesky factorisation
    for step, column in enumerate(factor):
        losses = np.divide(angles**2, 2 * softness, out=np.full(len(angles), np.inf), where=is_kept)
        merits = np.where(total + losses < room, losses / np.maximum(gates, 1.0), np.inf)
        if np.isinf(merits[least := int(merits.argmin())]):
            break
        column[:] = (inverse[least] - factor[:step, least] @ factor[:step]) / np.sqrt(softness[least])
        angles = angles - column * angles[least] / column[least]
        softness -= column**2
        is_kept[least], total = False, total + losses[least]
    return None if is_kept.all() else _Cut(np.flatnonzero(is_kept).tolist(), angles[is_kept], total)


def _apply(cut: _Cut, state: WorkingState) -> None:
    state.model = state.model and state.model.keeping(cut.kept)
    state.ansatz, state.angles, state.scales = (
        state.ansatz.keeping(cut.kept),
        cut.angles,
        state.scales[cut.kept],
    )


def _drift(state: WorkingState) -> float:
    return abs(state.s_squared.value - state.guess.sector.s_squared)
