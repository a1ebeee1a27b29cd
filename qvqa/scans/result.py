"""A scan's result, as attributes and as scan.json."""

from typing import Any, Literal

from pydantic import Field

from qvqa.result import Evaluations, Frozen


class CurveState(Frozen):
    """One state at one point, and the curve that it lies on. Energies are in hartree."""

    curve: str  # a running number and the symmetry, such as "2 1Ag"
    symmetry: str
    energy: float
    energy_std: float
    exact_energy: float | None
    s_squared: float
    oscillator_strength: float | None
    corrected_energy: float | None = None


class Point(Frozen):
    """One geometry of a scan. A failed one has an `error` and no states."""

    value: float
    status: Literal["pending", "converged", "unconverged", "failed"] = "pending"
    started: bool = False
    started_from: int | None = None  # the point whose states were its start
    states: list[CurveState] = Field(default_factory=list)  # ascending in energy
    evaluations: Evaluations | None = None
    warnings: list[str] = Field(default_factory=list)
    error: str | None = None

    def state_on(self, curve: str) -> CurveState | None:
        """None where that curve is not among this point's lowest states."""
        return next((state for state in self.states if state.curve == curve), None)


class ScanResult(Frozen):
    """Potential-energy curves: each point's states, and the names of the curves that join them.

    `converged` is True only if every point converged. `evaluations` are summed over the points.
    """

    format_version: Literal[1] = 1
    converged: bool
    warnings: list[str]
    variable: str
    unit: str = ""  # of the variable; frames have none
    point_group: str
    curves: list[str]
    points: list[Point]
    evaluations: Evaluations
    config: dict[str, Any]


def added(counts: list[Evaluations]) -> Evaluations:
    return Evaluations(**{key: sum(getattr(own, key) for own in counts) for key in Evaluations.model_fields})
