"""Snapshots of IBM's devices."""

from difflib import get_close_matches
from typing import Any

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from qvqa.backends.extras import optional
from qvqa.backends.qiskit import layout
from qvqa.errors import InputError

DEFAULT_FAKE = "fake_manila"
_LARGEST_WHOLE = 7  # qubits; for more, building the noise model of each job would take longer than the job


def snapshot(name: str) -> Any:
    """By any of the device's names."""
    provider = optional("qiskit_ibm_runtime.fake_provider", "ibm")
    known = {
        kind.backend_name: kind for kind in vars(provider).values() if getattr(kind, "backend_name", None)
    }
    bare = name.strip().lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2").strip("_- ")
    if f"fake_{bare}" not in known:
        close = get_close_matches(f"fake_{bare}", known, n=1, cutoff=0.7)
        remedy = f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(sorted(known))}."
        raise InputError(f"backend.device: there is no fake device {name!r}. {remedy}")
    return known[f"fake_{bare}"]()


def cut_down(device: Any, n_qubits: int) -> Any:
    """A large device's best qubits, for Runtime's local mode."""
    if device.num_qubits <= max(n_qubits, _LARGEST_WHOLE):
        return device
    return _Patch(
        device.name, layout.patch(device.target, layout.best_qubits(device.target, max(n_qubits, 2)))
    )


class _Patch(BackendV2):  # type: ignore[misc]
    """Aer builds its noise model from the target."""

    max_circuits = None

    def __init__(self, name: str, target: Target) -> None:
        super().__init__(name=name)
        self._target = target

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> Any:
        return optional("qiskit_aer", "aer").AerSimulator.from_backend(self).run(run_input, **options)
