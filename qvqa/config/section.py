"""What all sections of a config have in common."""

from collections.abc import Mapping
from numbers import Integral

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_counts(value: object) -> bool:
    """Whether this is a table of counts by name, not all zero."""
    return (
        isinstance(value, Mapping)
        and all(isinstance(name, str) and is_whole(count, 0) for name, count in value.items())
        and any(value.values())
    )
