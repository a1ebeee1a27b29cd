"""Analytic derivatives. No device gives these: only the noiseless built-in simulator does."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qvqa.arrays import Floats, Integers
from qvqa.fermions.pools import Generator
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import ENERGY, Observable


class Penalised(NamedTuple):
    """<state|observable|state> + sum_j penalty_j <other_j|state>^2, as a function of one state's angles."""

    state: Trial
    observable: Observable = ENERGY
    others: Sequence[tuple[Trial, float]] = ()  # each with its penalty


class Gradient(NamedTuple):
    """The terms of a `Penalised`, and the gradient of their sum."""

    expectation: float
    overlaps: list[float]  # signed
    slopes: Floats


class Derivatives(Protocol):
    """What `optimizer = "gradient"` asks of the simulator."""

    def gradient(self, function: Penalised) -> Gradient: ...

    def screen(self, function: Penalised, generators: Sequence[Generator]) -> tuple[Floats, Floats]:
        """The slope and the curvature along each generator, were it applied to the state last.

        In a large space the curvatures are estimates.
        """

    def leading_terms(self, state: Trial, count: int) -> tuple[Integers, Floats]:
        """The determinants of the largest amplitudes, and those amplitudes."""
