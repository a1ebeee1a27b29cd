"""What a search works from, and never changes: the system, the settings and the classical start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qvqa.budget.limits import Tariff
from qvqa.config import Config
from qvqa.config.method import MethodConfig
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.csfs import Sector
from qvqa.fermions.pools import Pool
from qvqa.fermions.system import System
from qvqa.fermions.wanted import wanted_states
from qvqa.method.guess import Candidate, list_candidates
from qvqa.method.presets import with_preset
from qvqa.method.search import WorkingState
from qvqa.variational.queries import Backend


@dataclass(frozen=True, eq=False)
class Plan:
    system: System
    config: Config  # with the preset's choices filled in
    backend: Backend
    tariff: Tariff
    quotas: dict[int | None, int]  # how many states are wanted of each irrep, or under None of any

    @property
    def method(self) -> MethodConfig:
        return self.config.method

    @property
    def count(self) -> int:
        return sum(self.quotas.values())

    @property
    def multiplicity(self) -> int | None:
        return self.config.states.multiplicity

    @property
    def lowest_multiplicity(self) -> int:
        return self.system.n_alpha - self.system.n_beta + 1

    @property
    def spin_flip(self) -> bool:
        """Whether each excitation shares its angle with its image under spin reversal."""
        return bool(self.method.spin_symmetry) and self.system.n_alpha == self.system.n_beta

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.system, self.spin_flip, self.method.ansatz == "uccsd")

    @property
    def inserts(self) -> bool:
        """Whether circuits grow a few generators at a time, at any place. Shots could not pay for that."""
        return self.method.ansatz == "qubit" and not self.backend.noisy and self.method.repetitions is None

    def bare(self, candidate: Candidate) -> Ansatz:
        """The candidate's reference, to which the pool's generators can be added."""
        return Ansatz(self.system.n_orbitals, candidate.reference, fermionic=self.method.ansatz == "uccsd")

    @cached_property
    def candidates(self) -> list[Candidate]:
        """Of every sector, wanted or not, by ascending estimate."""
        return list_candidates(self.system, self.pool, self.count)

    def name(self, sector: Sector) -> str:
        return f"{sector.multiplicity}{self.system.irrep_names[sector.irrep]}"

    def quota_of(self, sector: Sector | None) -> int | None:
        """The key in `quotas` under which this sector's states compete."""
        return None if sector is None or None in self.quotas else sector.irrep

    def is_wanted(self, sector: Sector) -> bool:
        return self.quota_of(sector) in self.quotas and self.multiplicity in (None, sector.multiplicity)

    def lowest(self, states: Sequence[WorkingState]) -> list[WorkingState]:
        """The wanted ones among these states, by ascending energy."""
        room, lowest = dict(self.quotas), []
        for state in sorted(states, key=lambda state: state.energy.value):
            if room.get(quota := self.quota_of(state.sector)):
                room[quota] -= 1
                lowest.append(state)
        return lowest

    def cut(self, states: Sequence[WorkingState], sector: Sector | None) -> float:
        """The energy, with its noise, that a state of this sector must get below to be wanted."""
        rivals = (s.energy for s in self.lowest(states) if self.quota_of(s.sector) == self.quota_of(sector))
        return max((energy.value + 2 * energy.std for energy in rivals), default=-np.inf)


def make_plan(system: System, config: Config, backend: Backend, tariff: Tariff = Tariff()) -> Plan:  # noqa: B008
    wanted = wanted_states(system, config.states)
    quotas: dict[int | None, int] = {**wanted.by_irrep} if wanted.by_irrep else {None: wanted.count}  # type: ignore[dict-item]
    config = config.model_copy(update={"states": config.states.model_copy(update={"count": wanted.count})})
    config = with_preset(config, backend)
    if config.method.preset == "auto" and not config.method.spatial_symmetry:
        system = replace(
            system, orbital_irreps=np.zeros_like(system.orbital_irreps), irrep_names=("A",), point_group="C1"
        )
    return Plan(system, config, backend, tariff, quotas)
