"""The [backend] section."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from qvqa.config.section import Section

Mapping = Literal["tapered", "parity", "jordan-wigner", "bravyi-kitaev"]

DEFAULT_SHOTS = 4096

_KINDS_BY_KEY = {
    "device": ("aer", "fake", "ibm"),
    "noise": ("aer",),
    "mode": ("fake", "ibm"),
    "resilience_level": ("fake", "ibm"),
    "account": ("ibm",),
}


class NoiseConfig(Section):
    """The probability of a depolarising error after each gate, and of a flipped bit at readout."""

    one_qubit: float = Field(default=0.0, ge=0, le=1)
    two_qubit: float = Field(default=0.0, ge=0, le=1)
    readout: float = Field(default=0.0, ge=0, le=0.5)


class BackendConfig(Section):
    kind: Literal["exact", "statevector", "aer", "fake", "ibm"] = "exact"
    shots: int | None = Field(default=None, ge=1, le=10**12)
    mapping: Mapping = "tapered"
    device: str | None = Field(default=None, min_length=1)
    noise: NoiseConfig | None = None
    mode: Literal["job", "batch", "session"] | None = None
    resilience_level: int | None = Field(default=None, ge=0, le=2)
    optimization_level: int = Field(default=2, ge=0, le=3)
    account: str | None = Field(default=None, min_length=1)
    retries: int = Field(default=3, ge=0, le=10)
    max_shots: PositiveInt | None = None
    max_jobs: PositiveInt | None = None

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        for key, kinds in _KINDS_BY_KEY.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                choices = " or ".join(f'"{kind}"' for kind in kinds)
                raise ValueError(
                    f'{key} has no effect with kind = "{self.kind}". Remove it, or use {choices}.'
                )
        if self.device is not None and self.noise is not None:
            raise ValueError("device and noise each give a noise model. Remove one.")
        return self
