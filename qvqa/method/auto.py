"""The default method: solve each symmetry sector from its lowest states up, deepening until nothing moves."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qvqa.budget import shares as budget
from qvqa.fermions.csfs import Sector
from qvqa.fermions.system import System
from qvqa.method.growth import Probe, cheaper_than_probes, free_directions
from qvqa.method.guess import Candidate
from qvqa.method.selection import Catalogue
from qvqa.method.states import UNMEASURED, WorkingState, beyond_noise, spin_penalised
from qvqa.method.verdict import mixing_error
from qvqa.method.workbench import OVERLAP_LIMIT, Workbench, pair_of
from qvqa.result import CHEMICAL_ACCURACY, Result
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Key, Objective

_WEIGHT_RANGE = 8.0  # between the lowest and the highest state of a sector, at most
_PENALTY_SAFETY = 2.0  # times the bound
_LEAST_GAP = 0.05  # hartree; keeps degenerate states apart
_SPIN_DRIFT = 3e-3  # in <S^2>; beyond it a state's spin penalty is raised
_LOST_SPIN = 1.0  # a state so far off in <S^2> starts again from its reference
_LOST = 0.5  # likewise, for a squared overlap
_MAX_SPIN_RAISES = 3
_REFINING_RADIUS = 0.3  # of the first radius, for states that have been optimised before
_WARM_RADIUS = 0.1  # likewise, for angles from an earlier result
_CLOSE = 0.1  # hartree; a state's tolerance shrinks with its distance to the next one below this
_STRICTEST = 0.03
_MAX_STAGES = 500
_REDUNDANCY = 8  # a layer may add one spare angle, and another for every so many that the state has


@dataclass(eq=False)
class _Entry:
    """A state with what the search knows about it."""

    state: WorkingState
    candidate: Candidate
    start: Trial
    due: bool = True  # must be optimised again
    deepened: bool = False  # since it was last optimised
    settled: bool = False
    unfinished: float = 0.0  # energy that a further layer would gain, where none may be added
    hidden: float = 0.0  # energy that one could gain unseen, under the noise of the last probes
    headroom: float = math.inf  # how far its energy may still fall
    spin_raises: int = 0


class AutoRecipe:
    def __init__(
        self, system: System, bench: Workbench, multiplicity: int | None, previous: Result | None
    ) -> None:
        self._bench, self._method = bench, bench.method
        self._catalogue = Catalogue(system, bench, multiplicity, previous)
        self._lowest_multiplicity = system.n_alpha - system.n_beta + 1
        self._sectors: dict[Sector, list[_Entry]] = {}  # each from its lowest state up
        for candidate in self._catalogue.first_choice():
            self._admit(candidate)

    def first_objective(self) -> Objective:
        return self._objective(list(self._entries()))[0]

    def run(self) -> None:
        for _ in range(_MAX_STAGES):
            for entry in self._entries():
                if not entry.due and not entry.settled and self._matters(entry):
                    self._deepen(entry)
            busy = any(self._matters(entry) and (entry.due or not entry.settled) for entry in self._entries())
            if not busy and not self._admit_spares():
                break
            if moving := self._moving():
                self._optimise(moving)
        else:
            self._bench.doubts.append("The search for the lowest states did not come to rest.")
        if self._bench.meter.backend.noisy:
            self._bench.rank()
            self._polish()
        hidden = max(entry.hidden for entry in self._entries() if entry.state in self._bench.lowest())
        if hidden > max(CHEMICAL_ACCURACY, self._method.tolerance):
            self._bench.cautions.append(
                f"Shot noise could hide about {1e3 * hidden:.1f} mHa that a deeper ansatz would gain. "
                "That falls in proportion as backend.max_shots rises."
            )
        self._bench.doubts += [
            doubt for e in self._entries() if self._matters(e) for doubt in self._doubts(e)
        ]

    def _polish(self) -> None:
        """Spends the remaining shots. A state moves before those above it, whose noise would disturb it."""
        lowest, tiers = self._bench.lowest(), defaultdict(list)
        for entries in self._sectors.values():
            for position, entry in enumerate(e for e in entries if e.state in lowest):
                tiers[position if self._method.schedule == "sequential" else 0].append(entry)
        shares = budget.polish_shares([self._objective(tier)[0] for tier in tiers.values()])
        for tier, share in zip(tiers.values(), shares, strict=True):
            self._move(self._objective(tier)[0], tier, "polishing", share)

    def _doubts(self, entry: _Entry) -> Iterator[str]:
        name = self._catalogue.name(entry.candidate.sector)
        if entry.unfinished:
            limit = "max_layers" if self._method.repetitions is None else "repetitions"
            yield (
                f"The ansatz of a {name} state is too shallow: one more layer would lower it by about "
                f"{1e3 * entry.unfinished:.2g} mHa. Raise method.{limit}."
            )
        if self._bench.meter.backend.noisy or entry.due:
            return
        for lower in self._below(entry):
            penalty = self._bench.penalties[pair_of(lower.state, entry.state)] / entry.state.weight
            error = mixing_error(lower.state, entry.state, penalty)
            if error > max(0.5 * CHEMICAL_ACCURACY, 5 * self._method.tolerance):
                yield (
                    f"Two {name} states are still mixed, which may shift each by {1e3 * error:.2g} mHa. "
                    "Lower method.tolerance."
                )

    def _entries(self) -> Iterator[_Entry]:
        return (entry for entries in self._sectors.values() for entry in entries)

    def _cut(self) -> float:
        """The energy of the highest wanted state so far, with its noise."""
        highest = self._bench.lowest()[-1].energy
        return highest.value + 2 * highest.std

    def _matters(self, entry: _Entry) -> bool:
        """Whether it is, or may yet become, one of the wanted states."""
        energy = entry.state.energy
        return energy is UNMEASURED or energy.value - 2 * energy.std - entry.headroom <= self._cut()

    def _admit(self, candidate: Candidate) -> _Entry:
        state = self._catalogue.take(candidate)
        if self._bench.meter.backend.noisy and not state.warm and self._method.repetitions is None:
            more = cheaper_than_probes(self._catalogue.pool, state.trial.ansatz)
            state.extend(more, np.ones(len(more)))
        entry = _Entry(state, candidate, state.trial)
        self._sectors.setdefault(candidate.sector, []).append(entry)
        return entry

    def _admit_spares(self) -> bool:
        """The guard: takes up the next state of each sector that might lie below the highest wanted one."""
        energies = {
            sector: [entry.state.energy for entry in entries] for sector, entries in self._sectors.items()
        }
        spares = self._catalogue.suspects(energies, self._cut())
        # A warm spare is near its minimum already, so one look may show that it is out of reach.
        if warm := [entry for entry in map(self._admit, spares) if entry.state.warm]:
            self._bench.inspect([entry.state for entry in warm], [], budget.INSPECTION)
        for entry in warm:
            entry.headroom = _first_headroom(entry)
        return bool(spares)

    def _moving(self) -> list[_Entry]:
        """Each sector's lowest due state: with those above it, or alone once those below are final."""
        moving = []
        for entries in self._sectors.values():
            relevant = [entry for entry in entries if self._matters(entry)]
            first = next((position for position, entry in enumerate(relevant) if entry.due), len(relevant))
            if self._method.schedule == "joint":
                moving += relevant[first:]
            elif all(entry.settled for entry in relevant[:first]):
                moving += relevant[first : first + 1]
        return moving

    def _below(self, entry: _Entry) -> list[_Entry]:
        entries = self._sectors[entry.candidate.sector]
        return entries[: entries.index(entry)]

    def _objective(self, moving: list[_Entry]) -> tuple[Objective, list[Key]]:
        for entries in self._sectors.values():
            self._weigh([entry for entry in entries if entry in moving])
        pairs = []
        for upper in moving:
            for lower in self._below(upper):
                pairs.append(pair_of(lower.state, upper.state))
                self._bench.penalties[pairs[-1]] = self._penalty(lower, upper, frozen=lower not in moving)
        return self._bench.objective([entry.state for entry in moving], pairs), pairs

    def _weigh(self, entries: list[_Entry]) -> None:
        """Descending weights make each state of a sector an eigenstate, and not just their span right."""
        given = self._method.weights
        if given is not None and len(entries) <= len(given):
            weights = list(given[: len(entries)])
        else:
            ratio = min(2.0, _WEIGHT_RANGE ** (1 / max(len(entries) - 1, 1)))
            weights = [ratio**power for power in reversed(range(len(entries)))]
        for entry, weight in zip(entries, weights, strict=True):
            entry.state.weight = weight

    def _penalty(self, lower: _Entry, upper: _Entry, frozen: bool) -> float:
        """Above (E_j - E_i) w_i w_j / (w_i - w_j) the exact states are a minimum. Frozen means w_i = inf."""
        pair = pair_of(lower.state, upper.state)
        if (given := self._bench.given_penalty(pair)) is not None:
            return given
        gap = max(_best_guess(upper) - _best_guess(lower), 0.0) + _LEAST_GAP
        bound = gap / (1 / upper.state.weight - (0.0 if frozen else 1 / lower.state.weight))
        return self._bench.raised(pair, _PENALTY_SAFETY * bound)

    def _move(self, objective: Objective, moving: list[_Entry], stage: str, share: float) -> None:
        assert self._method.radius is not None
        cold = any(entry.state.energy is UNMEASURED and not entry.state.warm for entry in moving)
        near = not cold and not self._bench.meter.backend.noisy
        carried = all(entry.state.energy is UNMEASURED and entry.state.warm for entry in moving)
        radius = self._method.radius * ((_WARM_RADIUS if carried else _REFINING_RADIUS) if near else 1.0)
        self._bench.optimise(objective, stage, radius, share)

    def _optimise(self, moving: list[_Entry]) -> None:
        objective, pairs = self._objective(moving)
        stage = ", ".join(
            f"{self._catalogue.name(e.candidate.sector)} layer {e.state.layers}" for e in moving
        )
        before = [entry.state.energy for entry in moving]
        self._move(objective, moving, stage, budget.SEARCH_STAGE)
        self._bench.inspect([entry.state for entry in moving], pairs, budget.INSPECTION)
        for entries in self._sectors.values():
            for entry in entries:
                entry.due = entry not in moving and (
                    entry.due or any(e in moving for e in self._below(entry))
                )
        for entry, earlier in zip(moving, before, strict=True):
            self._review(entry, earlier.value - entry.state.energy.value, earlier.std)
        for entries in self._sectors.values():
            self._reorder(entries)
            self._tighten(entries)

    def _review(self, entry: _Entry, fall: float, earlier_std: float) -> None:
        state, candidate = entry.state, entry.candidate
        still = abs(fall) < self._method.tolerance * state.strictness + 2 * math.hypot(
            state.energy.std, earlier_std
        )
        entry.settled = still and (entry.settled or entry.deepened)
        if math.isinf(fall):
            entry.headroom = _first_headroom(entry)
        elif entry.settled:
            entry.headroom = 10 * self._method.tolerance
        entry.deepened = False
        drift = beyond_noise(state.s_squared, candidate.sector.s_squared)
        if drift > (_SPIN_DRIFT if entry.settled else _LOST_SPIN):
            self._raise_spin_penalty(entry, restart=drift > _LOST_SPIN)
        for lower in self._below(entry):
            overlap = beyond_noise(state.overlaps[lower.state.label])
            persists = overlap > (0.5 * OVERLAP_LIMIT if entry.settled else _LOST)
            if persists and self._bench.raise_penalty(pair_of(lower.state, state)):
                self._repeat(entry, restart=overlap > _LOST)

    def _raise_spin_penalty(self, entry: _Entry, restart: bool) -> None:
        if self._method.spin_penalty is None and entry.spin_raises < _MAX_SPIN_RAISES:
            entry.spin_raises += 1
            least = self._catalogue.spin_penalty(entry.candidate, leak=restart)
            weight = max(4 * entry.state.observable.spin_weight, least, 0.05)
            multiplicity = entry.candidate.sector.multiplicity
            entry.state.observable = spin_penalised(weight, multiplicity, self._lowest_multiplicity)
            self._repeat(entry, restart)

    def _repeat(self, entry: _Entry, restart: bool) -> None:
        entry.due, entry.settled = True, False
        if restart:
            state = entry.state
            state.trial, state.energy = entry.start, UNMEASURED
            state.scales = state.scales[: entry.start.ansatz.n_parameters]

    def _reorder(self, entries: list[_Entry]) -> None:
        """A state that came out below an earlier one is freed from it, and the earlier one gives way."""
        for position in reversed(range(1, len(entries))):
            lower, upper = entries[position - 1 : position + 1]
            first, second = lower.state.energy, upper.state.energy
            excess = first.value - second.value - 3 * math.hypot(first.std, second.std)
            if math.isfinite(excess) and excess > 10 * self._method.tolerance and not upper.due:
                entries[position - 1 : position + 1] = upper, lower
                upper.due = lower.due = True

    def _tighten(self, entries: list[_Entry]) -> None:
        """Between close states lies a long, flat valley, where a small gain per step hides a large total."""
        if self._bench.meter.backend.noisy:
            return
        for lower, upper in pairwise(entries):
            gap = abs(upper.state.energy.value - lower.state.energy.value)
            strictness = max(gap / _CLOSE, _STRICTEST)
            if not upper.due and strictness < 0.5 * lower.state.strictness and self._matters(lower):
                lower.state.strictness, lower.state.proven = strictness, False
                self._repeat(lower, restart=False)

    def _deepen(self, entry: _Entry) -> None:
        """Adds a layer, or settles the state if none would gain the tolerance."""
        state, tolerance, meter = (
            entry.state,
            self._method.tolerance * entry.state.strictness,
            self._bench.meter,
        )
        # An ansatz that sufficed at the last geometry, and has an angle for every direction, still does.
        missing = free_directions(self._catalogue.pool, entry.candidate) - state.trial.ansatz.n_parameters
        if state.proven and missing <= 0:
            entry.settled, entry.headroom = True, 20 * tolerance
            self._review(entry, 0.0, 0.0)
            return
        probe = Probe(self._catalogue.pool, entry.candidate, state, meter)
        below = [(e.state, self._penalty(e, entry, frozen=True) / state.weight) for e in self._below(entry)]
        if not (samples := budget.probe_samples(probe.queries, self._bench.count, meter)):
            entry.settled = True
            self._bench.doubts.append(
                f"The budget backend.max_shots is too small to check whether the ansatz of a "
                f"{self._catalogue.name(entry.candidate.sector)} state is deep enough."
            )
            return
        layer = probe.next_layer(below, tolerance, samples)
        entry.hidden = layer.hidden
        entry.headroom = min(entry.headroom, 20 * (layer.gain + tolerance) / state.strictness)
        if layer.gain < 0.3 * tolerance:
            entry.settled = True
            self._review(entry, 0.0, 0.0)
        elif self._method.repetitions is not None or state.layers >= self._method.max_layers:
            entry.settled, entry.unfinished = True, layer.gain if layer.gain > self._method.tolerance else 0.0
        else:
            # Angles beyond the free directions only widen the flat valleys.
            room = max(missing, 0) + 1 + state.trial.ansatz.n_parameters // _REDUNDANCY
            state.extend(layer.generators[:room], layer.scales[:room])
            state.layers += 1
            entry.due = entry.deepened = True


def _first_headroom(entry: _Entry) -> float:
    """How far a state that has not been probed may still fall."""
    candidate = entry.candidate
    return max(0.3 * candidate.correction, entry.state.energy.value - candidate.estimate) + 0.005


def _best_guess(entry: _Entry) -> float:
    energy = entry.state.energy
    return entry.candidate.estimate if energy is UNMEASURED else energy.value
