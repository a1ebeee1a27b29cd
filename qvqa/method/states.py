"""A state while it is being found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qvqa.arrays import Floats
from qvqa.fermions.csfs import Sector
from qvqa.fermions.pools import Generator, extended
from qvqa.method.guess import Candidate
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Member
from qvqa.variational.queries import ENERGY, Estimate, Observable

UNMEASURED = Estimate(math.inf)


@dataclass(eq=False)
class WorkingState:
    label: int  # the order in which states were taken up; names its elements
    trial: Trial
    scales: Floats  # a typical step in each angle
    sector: Sector | None = None  # None when the ansatz keeps no symmetry
    candidate: Candidate | None = None
    weight: float = 1.0
    observable: Observable = ENERGY
    layers: int = 1
    strictness: float = 1.0  # the share of method.tolerance that it is held to
    warm: bool = False  # its angles come from an earlier result
    proven: bool = False  # and there its ansatz was deep enough
    energy: Estimate = UNMEASURED
    s_squared: Estimate = UNMEASURED
    overlaps: dict[int, Estimate] = field(default_factory=dict)  # squared, with the states of these labels

    def extend(self, generators: Sequence[Generator], scales: Floats) -> None:
        """Appends generators at zero angles, which leaves the state as it is."""
        angles = np.append(self.trial.parameters, np.zeros(len(generators)))
        self.trial = Trial(extended(self.trial.ansatz, generators), angles)
        self.scales = np.append(self.scales, scales)

    def member(self, frozen: bool = False) -> Member:
        return Member(self.trial, self.weight, self.observable, frozen)


def spin_penalised(weight: float, multiplicity: int, lowest_multiplicity: int) -> Observable:
    """H plus a term that is zero on this multiplicity and positive on all others."""
    if not weight:
        return ENERGY
    # S^2 cannot fall below its lowest value, so that one needs no square, which takes more circuits.
    power = 1 if multiplicity == lowest_multiplicity else 2
    return Observable(1.0, weight, (multiplicity**2 - 1) / 4, power)


def starting_angles(start: str, size: int, rng: np.random.Generator) -> Floats:
    return rng.uniform(-2 * np.pi, 2 * np.pi, size) if start == "random" else np.zeros(size)


def beyond_noise(estimate: Estimate, expected: float = 0.0) -> float:
    """How far an estimate is from the expected value, less three standard errors."""
    return max(abs(estimate.value - expected) - 3 * estimate.std, 0.0)
