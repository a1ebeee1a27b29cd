"""IBM Runtime: the account, the device, and its Sampler in an execution mode."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qvqa.backends.extras import optional
from qvqa.backends.privacy import described
from qvqa.budget.ledger import Ledger
from qvqa.config.backend import BackendConfig
from qvqa.errors import InputError, RunError


def real_device(settings: BackendConfig, n_qubits: int, ledger: Ledger) -> tuple[Any, Any]:
    """The service and the device. The least busy one is chosen once, and kept on resuming."""
    runtime = optional("qiskit_ibm_runtime", "ibm")
    with _plain_errors(runtime):
        service = runtime.QiskitRuntimeService(name=settings.account)
        name = settings.device or ledger.remember(
            "device",
            lambda: service.least_busy(min_num_qubits=n_qubits, operational=True, simulator=False).name,
        )
        return service, service.backend(name)


class Account:
    """A Runtime service's jobs and quota."""

    def __init__(self, service: Any) -> None:
        self._service = service

    def job(self, job_id: str) -> Any:
        try:
            return self._service.job(job_id)
        except optional("qiskit_ibm_runtime", "ibm").RuntimeJobNotFound:
            return None

    def quota(self) -> float | None:
        try:
            usage = self._service.usage()
        except Exception:  # not every plan may read its usage, and a run can do without
            return None
        left = usage.get("usage_remaining_seconds")
        return 0.0 if usage.get("usage_limit_reached") else None if left is None else float(left)


class ModeSampler:
    """Runtime's Sampler. A session or batch opens with the first job, and anew after a refusal: they expire.

    A real device's gates have coherent errors, which folding would add up instead of scaling. Runtime's
    twirling makes them random, so it is on for extrapolation. Fake devices have no such errors.
    """

    def __init__(self, device: Any, settings: BackendConfig) -> None:
        self._runtime = optional("qiskit_ibm_runtime", "ibm")
        self._device, self._mode = device, settings.mode
        self._open: Any = None
        template = self._runtime.Sampler(device)
        self.options, self.finalize_options = template.options, template.finalize_options
        if settings.kind == "fake":
            self.options.simulator.seed_simulator = 0  # `reseeded` varies it from job to job
        elif settings.resilience_level == 2:
            self.options.twirling.enable_gates = self.options.twirling.enable_measure = True

    def run(self, pubs: Any, shots: int) -> Any:
        container = {"batch": self._runtime.Batch, "session": self._runtime.Session}.get(str(self._mode))
        if container is not None and self._open is None:
            self._open = container(self._device)
        try:
            return self._runtime.Sampler(self._open or self._device, self.options).run(pubs, shots=shots)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        """Jobs already submitted still run, so that a resumed run can collect them."""
        container, self._open = self._open, None
        if container is not None:
            with suppress(Exception):  # it expires by itself, and the run's own outcome matters more
                container.close()


@contextmanager
def _plain_errors(runtime: Any) -> Iterator[None]:
    # The causes are dropped because a traceback through the account code may show the token.
    try:
        yield
    except (InputError, RunError):
        raise
    except QiskitBackendNotFoundError as error:
        raise InputError(f"backend.device: your account has no such device ({described(error)}).") from None
    except (
        runtime.IBMAccountError,
        runtime.IBMNotAuthorizedError,
        runtime.IBMInputValueError,
    ) as error:
        raise InputError(
            f"No usable IBM Quantum account ({described(error)}). Save one with "
            "QiskitRuntimeService.save_account, or set QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE."
        ) from None
    except Exception as error:
        raise RunError(f"IBM Quantum could not be reached: {described(error)}.") from None
