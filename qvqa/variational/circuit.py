"""What the objective, the budget and the optimizers need to know about a state's circuit."""

from typing import Any, Generic, NamedTuple, Protocol

from typing_extensions import TypeVar

from qvqa.arrays import Floats


class Circuit(Protocol):
    """A hashable family of states: a list of excitations (`Ansatz`), or a circuit of the user's."""

    @property
    def n_parameters(self) -> int: ...

    def fourier_series(self) -> list[tuple[float, int]]:
        """Along each angle, an expectation value is a Fourier series: its base frequency, and its order."""


AnyCircuit = TypeVar("AnyCircuit", bound=Circuit, default=Any, covariant=True)


class Trial(NamedTuple, Generic[AnyCircuit]):
    """A circuit at given angles: one quantum state."""

    ansatz: AnyCircuit
    parameters: Floats
