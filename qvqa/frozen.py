"""The base class of results and their parts."""

from pydantic import BaseModel, ConfigDict


class Frozen(BaseModel):
    """A value that cannot be changed, and that goes to JSON and back."""

    model_config = ConfigDict(frozen=True)
