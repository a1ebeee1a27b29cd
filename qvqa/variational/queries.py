"""What the method may ask of a backend: only what a quantum computer could measure."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qvqa.variational.circuit import Trial
from qvqa.variational.densities import DensityElement


class Observable(NamedTuple):
    """energy_weight * H + spin_weight * (S^2 - spin_target)^spin_power, where H includes its constant."""

    energy_weight: float = 1.0
    spin_weight: float = 0.0
    spin_target: float = 0.0
    spin_power: int = 1  # 1 or 2


ENERGY = Observable()
S_SQUARED = Observable(energy_weight=0.0, spin_weight=1.0)


class Expectation(NamedTuple):
    """<state|observable|state>.

    `samples` multiplies the configured shots. A `mitigated` value is corrected for gate errors where the
    backend can, at the price of more scatter. Never subtract it from one that is not.
    """

    state: Trial
    observable: Observable | DensityElement = ENERGY
    samples: int = 1
    mitigated: bool = False


class Overlap(NamedTuple):
    """|<bra|ket>|^2, or the real <bra|ket> itself when `signed`. Both may have the same ansatz."""

    bra: Trial
    ket: Trial
    signed: bool = False
    samples: int = 1
    mitigated: bool = False


Query = Expectation | Overlap


class Estimate(NamedTuple):
    """A value and its standard error, which is positive whenever shots were taken."""

    value: float
    std: float = 0.0
    shots: int = 0
    bias: float = 0.0  # the likely size of what a device's errors still add, which more shots do not reduce


class Backend(Protocol):
    """Answers batches of queries. A batch is one job on a device."""

    @property
    def noisy(self) -> bool: ...

    @property
    def signed_overlaps(self) -> bool: ...

    def shots(self, query: Query) -> int:
        """The shots that the query will take, over all its measurement bases and samples; 0 if noiseless."""

    def variance(self, query: Query) -> float:
        """The variance to expect of one of the query's shots, before any is taken; 0 if noiseless."""

    def measure(self, queries: Sequence[Query]) -> list[Estimate]: ...
