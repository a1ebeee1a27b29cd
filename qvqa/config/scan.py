"""The [scan] section."""

import re
from typing import Self

from pydantic import Field, model_validator

from qvqa.config.limits import MAX_POINTS
from qvqa.config.section import Section


class ScanConfig(Section):
    """The values that a variable in the geometry takes, or that label the frames of a file."""

    variable: str | None = None
    start: float | None = None
    stop: float | None = None
    points: int | None = Field(default=None, ge=2, le=MAX_POINTS)
    values: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=MAX_POINTS)
    warm_start: bool = True

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if self.variable is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", self.variable):
            raise ValueError('variable must be one name, such as "r" or "angle_1".')
        ranged = [part is not None for part in (self.start, self.stop, self.points)]
        listed = self.values is not None
        if any(ranged) != all(ranged) or (all(ranged) and listed):
            raise ValueError("give either start, stop and points together, or values.")
        if self.variable is not None and not self.grid:
            raise ValueError(f"{self.variable} has no values. Give start, stop and points, or values.")
        if len(set(self.grid)) < len(self.grid):
            raise ValueError("a value occurs twice. Give distinct values.")
        return self

    @property
    def grid(self) -> tuple[float, ...]:
        if self.start is None or self.stop is None or self.points is None:
            return self.values or ()
        step = (self.stop - self.start) / (self.points - 1)
        return tuple(round(self.start + index * step, 12) for index in range(self.points))
