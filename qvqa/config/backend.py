"""The [backend] section."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from qvqa.config.section import Section

Mapping = Literal["tapered", "parity", "jordan-wigner", "bravyi-kitaev"]
Synthesis = Literal["auto", "gates", "state"]

DEFAULT_SHOTS = 256

NOTHING_TO_MITIGATE = (
    'resilience_level has no effect without a device\'s noise. Remove it, or use kind = "fake" or "ibm", '
    '"aer" with a device or noise, or an Estimator of your own.'
)

_KINDS_BY_KEY = {
    "device": ("aer", "fake", "ibm"),
    "noise": ("aer",),
    "mode": ("fake", "ibm"),
    "account": ("ibm",),
}


class NoiseConfig(Section):
    """The probability of a depolarising error after each gate, and of a flipped bit at readout."""

    one_qubit: float = Field(default=0.0, ge=0, le=1)
    two_qubit: float = Field(default=0.0, ge=0, le=1)
    readout: float = Field(default=0.0, ge=0, le=0.5)


class BackendConfig(Section):
    """What measures the states, and how much it may spend."""

    kind: Literal["exact", "statevector", "aer", "fake", "ibm"] = "exact"
    shots: int | None = Field(default=None, ge=1, le=10**12)
    mapping: Mapping = "tapered"
    synthesis: Synthesis = "auto"
    device: str | None = Field(default=None, min_length=1)
    noise: NoiseConfig | None = None
    mode: Literal["job", "batch", "session"] | None = None
    resilience_level: int | None = Field(default=None, ge=0, le=2)
    optimization_level: int = Field(default=2, ge=0, le=3)
    account: str | None = Field(default=None, min_length=1)
    retries: int = Field(default=3, ge=0, le=10)
    max_shots: PositiveInt | None = None
    max_jobs: PositiveInt | None = None
    max_minutes: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    max_shots_per_circuit: PositiveInt | None = None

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
        # The default kind is checked when the run starts, since an Estimator may stand in for it.
        if self.resilience_level is not None and self.kind != "exact" and not self.has_device_noise:
            raise ValueError(NOTHING_TO_MITIGATE)
        return self

    @property
    def has_device_noise(self) -> bool:
        return self.kind in ("fake", "ibm") or self.device is not None or self.noise is not None
