"""The [method] section. A key left at None takes its value from the preset."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from qvqa.config.section import Section

Optimizer = Literal["upoqa", "upoqa-single", "l-bfgs-b", "cobyla", "spsa", "newuoa", "fourier"]


class MethodConfig(Section):
    preset: Literal["auto", "paper"] = "auto"
    optimizer: Optimizer = "upoqa"
    seed: NonNegativeInt = 0
    tolerance: float = Field(default=1e-4, ge=1e-10, le=0.1)
    max_evaluations: PositiveInt | None = None
    repetitions: PositiveInt | None = None
    weights: tuple[PositiveFloat, ...] | None = None
    penalty: PositiveFloat | None = None
    spin_penalty: NonNegativeFloat | None = None
    overlap: Literal["squared", "signed"] = "squared"
    start: Literal["zero", "random"] | None = None
    radius: PositiveFloat | None = None
