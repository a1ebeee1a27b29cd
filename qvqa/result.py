"""A run's result: as attributes, as result.json and as a table."""

from html import escape
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from qvqa.counts import Evaluations as Evaluations
from qvqa.fermions.ansatz import Ansatz
from qvqa.frozen import Frozen as Frozen

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

EV_PER_HARTREE = 27.211386245981
CHEMICAL_ACCURACY = 1.6e-3  # hartree

Columns = dict[str, list[str]]  # a table, by title; a title's second line is its unit

_SHOWN_DETERMINANTS = 2


class Determinant(Frozen):
    """One term of a state's expansion in Slater determinants."""

    occupation: str  # an orbital a character: 2, a (up), b (down) or 0
    coefficient: float


class State(Frozen):
    """One state that a run found: its energy and properties, and the circuit that prepares it.

    Energies are total energies in hartree. A field is None where it was not asked for, or not affordable.
    The density matrices are spin-summed, over the active orbitals, in PySCF's order:
    rdm1[p][q] = <p+ q> and rdm2[p][q][r][s] = <p+ r+ s q>.
    """

    energy: float
    energy_std: float  # the standard error from shots
    s_squared: float
    parameters: list[float]
    ansatz: Ansatz
    symmetry: str  # multiplicity and irrep, such as "3B1u"
    excitation_energy_ev: float = 0.0
    exact_energy: float | None = None  # from diagonalisation, where that is affordable
    corrected_energy: float | None = None  # with `method.correction` added
    oscillator_strength: float | None = None
    leading_determinants: list[Determinant] = Field(default_factory=list)
    rdm1: Annotated[list[list[float]] | None, Field(repr=False)] = None
    rdm2: Annotated[list[list[list[list[float]]]] | None, Field(repr=False)] = None
    natural_occupations: list[float] | None = None  # of the active orbitals, descending
    dipole: tuple[float, float, float] | None = None  # in debye, with the nuclei and the frozen core
    two_qubit_gates: int | None = None  # of the final circuit
    label: int = 0  # the order in which the method took it up; `overlaps` refers to this
    weight: float = 1.0
    spin_penalty: float = 0.0
    layers: int = 1
    scales: list[float] = Field(default_factory=list)  # the optimizer's unit for each angle
    classical_estimate: float | None = None
    model_size: int | None = None  # the CSFs in the small CI that gave its reference

    def circuit(self) -> "QuantumCircuit":
        """The Jordan-Wigner circuit that prepares this state from |0...0>, with its angles bound."""
        from qvqa.circuits import state_circuit  # Qiskit is slow to import

        return state_circuit(self.ansatz, self.parameters)


class PairOverlap(Frozen):
    """The measured |<i|j>|^2 of two states, named by their `label`, and the penalty that was on it."""

    labels: tuple[int, int]
    squared: float
    std: float
    penalty: float


class Progress(Frozen):
    """A moment of a run: the lowest energies so far, ascending. Early on some may be missing."""

    evaluations: int
    worst_element: int
    shots: int
    stage: str
    energies: list[float]
    objective: float | None = None


class Result(Frozen):
    """The lowest states, ascending in energy, with what they cost and how far to trust them.

    `warnings` say what may be wrong, and why `converged` is False if it is. `notes` are remarks that ask
    for no action. In a notebook a result shows as a table.
    """

    format_version: Literal[1, 2] = 2
    converged: bool
    warnings: list[str]
    notes: list[str] = Field(default_factory=list)
    states: Annotated[list[State], Field(min_length=1)]
    evaluations: Evaluations
    overlaps: list[PairOverlap] = Field(default_factory=list)
    spare_states: list[State] = Field(default_factory=list)  # optimised in case they were among the lowest
    point_group: str = "C1"
    core_potentials: dict[str, str] = Field(default_factory=dict)  # by element
    # If they were optimised: a row for each basis function, a column for each inactive or active orbital.
    orbitals: Annotated[list[list[float]] | None, Field(repr=False)] = None
    history: list[Progress] = Field(default_factory=list)
    config: dict[str, Any] = Field(default_factory=dict)
    versions: dict[str, str] = Field(default_factory=dict)

    def _repr_html_(self) -> str:
        return html_table(state_columns(self), summary(self))


def state_columns(result: Result) -> Columns:
    states = result.states
    noisy = any(state.energy_std for state in states)
    corrected = [state.corrected_energy for state in states]
    columns = {
        "#": [str(number) for number in range(len(states))],
        f"State\n({result.point_group})": [state.symmetry for state in states],
        "Energy\n(Ha)": [f"{state.energy:.6f}" for state in states],
        "+/-\n(mHa)": [f"{1e3 * state.energy_std:.2f}" if noisy else "" for state in states],
        "Excitation\n(eV)": [fixed(state.excitation_energy_ev, 4) for state in states],
        "NEVPT2\n(Ha)": [fixed(energy, 6) for energy in corrected],
        "NEVPT2\n(eV)": [fixed(difference(energy, corrected[0], EV_PER_HARTREE), 4) for energy in corrected],
        "<S^2>": [fixed(state.s_squared, 3) for state in states],
        "Osc.\nstrength": [fixed(state.oscillator_strength, 4) for state in states],
        "Dipole\n(D)": [fixed(_length(state.dipole), 3) for state in states],
        "Error\n(mHa)": [fixed(difference(state.energy, state.exact_energy, 1e3), 3) for state in states],
        "2-qubit\ngates": [fixed(state.two_qubit_gates, 0) for state in states],
        "Leading\ndeterminants": [_determinants(state) for state in states],
        "Natural\noccupations": [_occupations(state) for state in states],
    }
    return {title: cells for title, cells in columns.items() if any(cells)}


def summary(result: Result) -> list[str]:
    """The lines under a result's table."""
    potentials = ", ".join(f"{name} for {element}" for element, name in result.core_potentials.items())
    return [
        verdict(result.converged, result.evaluations),
        *([f"Core potentials: {potentials}."] if potentials else []),
        *(f"Note: {note}" for note in result.notes),
        *(f"Warning: {warning}" for warning in result.warnings),
    ]


def verdict(converged: bool, evaluations: Evaluations) -> str:
    jobs = "1 job" if evaluations.batches == 1 else f"{evaluations.batches:,} jobs"
    shots = f", {evaluations.shots:,} shots in {jobs}" if evaluations.shots else ""
    minutes = f", {evaluations.minutes:,.1f} minutes of device time" if evaluations.minutes else ""
    gradients = f" and {evaluations.analytic_gradients:,} analytic gradients, so not a device's counts"
    return (
        f"{'Converged' if converged else 'NOT CONVERGED'} after {evaluations.total:,} evaluations "
        f"({evaluations.worst_element:,} of the busiest element){shots}{minutes}"
        f"{gradients if evaluations.analytic_gradients else ''}."
    )


def html_table(columns: Columns, lines: list[str]) -> str:
    head = "".join(f"<th>{'<br>'.join(escape(title).splitlines())}</th>" for title in columns)
    rows = ("".join(f"<td>{escape(c)}</td>" for c in row) for row in zip(*columns.values(), strict=True))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    below = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{below}"


def fixed(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:z.{digits}f}"


def difference(value: float | None, reference: float | None, unit: float) -> float | None:
    return None if value is None or reference is None else unit * (value - reference)


def _length(vector: tuple[float, ...] | None) -> float | None:
    return None if vector is None else float(sum(part**2 for part in vector) ** 0.5)


def _determinants(state: State) -> str:
    leading = state.leading_determinants[:_SHOWN_DETERMINANTS]
    return " ".join(f"{term.coefficient:+.2f}|{term.occupation}>" for term in leading)


def _occupations(state: State) -> str:
    return " ".join(fixed(occupation, 2) for occupation in state.natural_occupations or ())
