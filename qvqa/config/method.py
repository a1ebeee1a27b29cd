"""The [method] section. A key left at None takes its value from the preset."""

from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from qvqa.config.section import Section

Optimizer = Literal["upoqa", "upoqa-single", "l-bfgs-b", "cobyla", "spsa", "newuoa", "fourier", "gradient"]


class MethodConfig(Section):
    """How the states are searched for."""

    preset: Literal["auto", "paper"] = "auto"
    ansatz: Literal["uccsd", "qubit"] = "uccsd"
    optimizer: Optimizer = "upoqa"
    seed: NonNegativeInt = 0
    tolerance: float = Field(default=1e-4, ge=1e-10, le=0.1)
    max_evaluations: PositiveInt = 1_000_000
    references: tuple[dict[str, float], ...] | None = None
    repetitions: int | None = Field(default=None, ge=1, le=100)
    max_layers: PositiveInt = 20
    spatial_symmetry: bool | None = None
    spin_symmetry: bool | None = None
    spare_margin: NonNegativeFloat | None = None
    schedule: Literal["sequential", "joint"] | None = None
    weights: tuple[PositiveFloat, ...] | None = None
    penalty: PositiveFloat | None = None
    pair_penalties: tuple[tuple[NonNegativeInt, NonNegativeInt, PositiveFloat], ...] = ()
    spin_penalty: NonNegativeFloat | None = None
    overlap: Literal["squared", "signed"] = "squared"
    start: Literal["zero", "random"] | None = None
    radius: PositiveFloat | None = None
    density_matrices: int = Field(default=0, ge=0, le=2)
    correction: Literal["nevpt2"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _allow_more_layers(cls, keys: Any) -> Any:
        """A qubit ansatz grows by smaller ones."""
        is_qubit = isinstance(keys, dict) and keys.get("ansatz") == "qubit"
        return {"max_layers": 100, **keys} if is_qubit else keys
