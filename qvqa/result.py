"""A run's result, as attributes and as result.json."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from qvqa.fermions.ansatz import Ansatz

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

EV_PER_HARTREE = 27.211386245981
CHEMICAL_ACCURACY = 1.6e-3  # hartree


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Determinant(Record):
    occupation: str  # an orbital a character: 2, a (up), b (down) or 0
    coefficient: float


class State(Record):
    energy: float  # total, in hartree
    energy_std: float
    s_squared: float
    parameters: list[float]
    ansatz: Ansatz
    symmetry: str  # multiplicity and irrep, such as "3B1u"
    excitation_energy_ev: float = 0.0
    exact_energy: float | None = None  # from diagonalisation, where that is affordable
    oscillator_strength: float | None = None
    leading_determinants: list[Determinant] = []
    label: int = 0  # the order in which the method took it up; `overlaps` refers to this
    weight: float = 1.0
    spin_penalty: float = 0.0
    layers: int = 1
    scales: list[float] = []  # the optimizer's unit for each angle
    classical_estimate: float | None = None
    model_size: int | None = None  # the spin functions in the small CI that gave its reference

    def circuit(self) -> "QuantumCircuit":
        """The Jordan-Wigner circuit that prepares this state from |0...0>, with its angles bound."""
        from qvqa.circuits import state_circuit  # Qiskit is slow to import

        return state_circuit(self.ansatz, self.parameters)


class PairOverlap(Record):
    labels: tuple[int, int]
    squared: float
    std: float
    penalty: float


class Evaluations(Record):
    total: int
    worst_element: int
    shots: int
    batches: int


class Progress(Record):
    """A moment of a run: the lowest energies so far, ascending. Early on some may be missing."""

    evaluations: int
    worst_element: int
    shots: int
    stage: str
    energies: list[float]
    objective: float | None = None


class Result(Record):
    format_version: Literal[1] = 1
    converged: bool
    warnings: list[str]
    states: Annotated[list[State], Field(min_length=1)]
    evaluations: Evaluations
    overlaps: list[PairOverlap] = []
    spare_states: list[State] = []
    point_group: str = "C1"
    history: list[Progress] = []
    config: dict[str, Any] = {}
    versions: dict[str, str] = {}
