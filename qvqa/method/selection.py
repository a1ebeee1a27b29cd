"""The classical candidates of a run: which to solve first, which to suspect later, and how each starts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qvqa.errors import InputError
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.csfs import Sector
from qvqa.fermions.occupations import parse_reference
from qvqa.fermions.pools import Pool, extended
from qvqa.fermions.system import System
from qvqa.method.growth import first_layer
from qvqa.method.guess import Candidate, list_candidates, perturbed
from qvqa.method.states import WorkingState, spin_penalised, starting_angles
from qvqa.method.workbench import Workbench
from qvqa.result import Result
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Estimate

_LEAST_LIKENESS = 0.25  # the squared overlap of two references that may be the same state
_RIVAL_GAP = 0.05  # hartree; another spin within this of a state, or below it, calls for a spin penalty


class Catalogue:
    def __init__(
        self, system: System, bench: Workbench, multiplicity: int | None, previous: Result | None
    ) -> None:
        self._system, self._bench, self._method = system, bench, bench.method
        self._multiplicity = multiplicity
        self._spin_flip = bool(self._method.spin_symmetry) and system.n_alpha == system.n_beta
        self.pool = Pool(system, self._spin_flip)
        self._all = list_candidates(system, self.pool, bench.count)
        self._unused = [c for c in self._all if multiplicity in (None, c.sector.multiplicity)]
        self._earlier = [*previous.states, *previous.spare_states] if previous else []
        self._proven = (
            {state.label for state in previous.states} if previous and previous.converged else set()
        )

    def name(self, sector: Sector) -> str:
        return f"{sector.multiplicity}{self._system.irrep_names[sector.irrep]}"

    def first_choice(self) -> list[Candidate]:
        if self._method.references is not None:
            given = [self._given(terms) for terms in self._method.references]
            return sorted(given, key=lambda candidate: candidate.estimate)
        if len(self._unused) < self._bench.count:
            raise InputError(
                f"states.count is {self._bench.count}, but only {len(self._unused)} such states were found"
            )
        return self._unused[: self._bench.count]

    def suspects(self, energies: Mapping[Sector, Sequence[Estimate]], cut: float) -> list[Candidate]:
        """Each sector's next candidate, if it may lie below the cut given how the estimates have fared."""
        optimism = 0.0
        for sector, found in energies.items():
            estimates = [candidate.estimate for candidate in self._all if candidate.sector == sector]
            ceilings = sorted(energy.value + 2 * energy.std for energy in found)
            optimism = max([optimism, *(a - b for a, b in zip(estimates, ceilings, strict=False))])
        assert self._method.spare_margin is not None
        suspects: dict[Sector, Candidate] = {}
        for candidate in self._unused:
            if candidate.floor - optimism - self._method.spare_margin < cut:
                suspects.setdefault(candidate.sector, candidate)
        return list(suspects.values())

    def take(self, candidate: Candidate) -> WorkingState:
        """Puts the candidate on the workbench."""
        rivals = [c for c in self._unused if c.sector == candidate.sector]
        if rivals:
            self._unused.remove(
                max(rivals, key=lambda c: (c is candidate, _likeness(candidate.reference, c)))
            )
        state = self._warm(candidate) or self._cold(candidate)
        lowest_multiplicity = self._system.n_alpha - self._system.n_beta + 1
        state.observable = spin_penalised(
            self.spin_penalty(candidate), candidate.sector.multiplicity, lowest_multiplicity
        )
        self._bench.states.append(state)
        return state

    def _cold(self, candidate: Candidate) -> WorkingState:
        layer = first_layer(self._system, self.pool, candidate, self._method.tolerance)
        repetitions = self._method.repetitions or 1
        ansatz = extended(
            Ansatz(self._system.n_orbitals, candidate.reference), layer.generators * repetitions
        )
        trial = Trial(ansatz, starting_angles(str(self._method.start), ansatz.n_parameters, self._bench.rng))
        scales = np.tile(layer.scales, repetitions)
        return WorkingState(
            len(self._bench.states), trial, scales, candidate.sector, candidate, layers=repetitions
        )

    def _warm(self, candidate: Candidate) -> WorkingState | None:
        """The lowest earlier state with a share of this candidate's character, if there is one."""
        # Not the most alike: where two states mix evenly, that could hand each the other's circuit.
        alike = (
            earlier
            for earlier in self._earlier
            if earlier.symmetry == self.name(candidate.sector)
            and _likeness(earlier.ansatz.reference, candidate) > _LEAST_LIKENESS
        )
        if (earlier := next(alike, None)) is None:
            return None
        self._earlier.remove(earlier)
        trial = Trial(earlier.ansatz, np.array(earlier.parameters))
        state = WorkingState(
            len(self._bench.states), trial, np.array(earlier.scales), candidate.sector, candidate
        )
        state.warm, state.proven = True, earlier.label in self._proven
        return state

    def spin_penalty(self, candidate: Candidate, leak: bool = False) -> float:
        """Enough to lift every other spin that the ansatz can reach above this state.

        Shared angles keep the other spin-flip parity out only while they are small, so it can `leak` in.
        """
        if self._method.spin_penalty is not None:
            return self._method.spin_penalty
        own, weight = candidate.sector, 0.0
        is_lowest = own.multiplicity == self._system.n_alpha - self._system.n_beta + 1
        for rival in self._all:
            difference = rival.sector.multiplicity - own.multiplicity
            is_kept_out = self._spin_flip and difference % 4 and not leak
            if rival.sector.irrep == own.irrep and difference and not is_kept_out:
                distance = abs(rival.sector.s_squared - own.s_squared) ** (1 if is_lowest else 2)
                weight = max(weight, 2 * (candidate.estimate + _RIVAL_GAP - rival.floor) / distance)
        return weight

    def _given(self, terms: Mapping[str, float]) -> Candidate:
        system = self._system
        reference = parse_reference(terms, system)
        determinants, root = split_terms(reference)
        irreps = np.unique(operators.irreps_of(determinants, system))
        s_squared = float(root @ (operators.spin_squared(determinants, system.n_orbitals) @ root))
        sector = Sector(int(irreps[0]), round(np.sqrt(1 + 4 * max(s_squared, 0.0))))
        if len(irreps) > 1:
            raise InputError(
                f"method.references: {dict(terms)} mixes irreps; set method.spatial_symmetry = false"
            )
        if abs(s_squared - sector.s_squared) > 1e-4 or self._multiplicity not in (None, sector.multiplicity):
            raise InputError(
                f"method.references: {dict(terms)} has <S^2> = {s_squared:.4f}, "
                "which is not a pure spin of those asked for"
            )
        candidate = perturbed(system, self.pool, sector, determinants, root[:, None], 0)[0]
        return replace(candidate, reference=reference)


def _likeness(reference: Sequence[tuple[int, float]], candidate: Candidate) -> float:
    """The squared overlap of a reference with the candidate's."""
    own = dict(candidate.reference)
    return sum(coefficient * own.get(determinant, 0.0) for determinant, coefficient in reference) ** 2
