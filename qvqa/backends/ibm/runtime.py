"""IBM Runtime: the account, the device, the execution mode and the primitives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qvqa.backends.privacy import described
from qvqa.backends.qiskit.devices import optional
from qvqa.budget.ledger import Ledger
from qvqa.config.backend import BackendConfig
from qvqa.errors import InputError, RunError

_DEFAULT_RESILIENCE = 1
_LOCAL_TWIRLS = 8  # Aer simulates each twirl as a circuit of its own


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


def job_finder(service: Any) -> Callable[[str], Any]:
    """Gives the job with an id, or None if the service has no such job."""
    missing = optional("qiskit_ibm_runtime", "ibm").RuntimeJobNotFound

    def find(job_id: str) -> Any:
        try:
            return service.job(job_id)
        except missing:
            return None

    return find


class Mode:
    """Where jobs go. A session or batch opens with the first job, and anew after a refusal: they expire."""

    def __init__(self, device: Any, settings: BackendConfig) -> None:
        self._runtime = optional("qiskit_ibm_runtime", "ibm")
        self._device, self._settings = device, settings
        self._open: Any = None

    def estimator(self) -> "_Primitive":
        level = self._settings.resilience_level
        estimator = self._runtime.Estimator(self._device)
        estimator.options.resilience_level = _DEFAULT_RESILIENCE if level is None else level
        if self._settings.kind == "fake":
            estimator.options.twirling.num_randomizations = _LOCAL_TWIRLS
        return self._bound(estimator)

    def sampler(self) -> "_Primitive":
        return self._bound(self._runtime.Sampler(self._device))

    def submit(self, template: Any, pubs: Any, settings: dict[str, Any]) -> Any:
        container = {"batch": self._runtime.Batch, "session": self._runtime.Session}.get(
            str(self._settings.mode)
        )
        if container is not None and self._open is None:
            self._open = container(self._device)
        try:
            return type(template)(self._open or self._device, template.options).run(pubs, **settings)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        """Jobs already submitted still run, so that a resumed run can collect them."""
        container, self._open = self._open, None
        if container is not None:
            with suppress(Exception):  # it expires by itself, and the run's own outcome matters more
                container.close()

    def _bound(self, template: Any) -> "_Primitive":
        if self._settings.kind == "fake":
            template.options.simulator.seed_simulator = 0  # `reseeded` varies it from job to job
        return _Primitive(template, self)


class _Primitive:
    """A Runtime primitive whose jobs go through a `Mode`."""

    def __init__(self, template: Any, mode: Mode) -> None:
        self._template, self._mode = template, mode
        self.options, self.finalize_options = template.options, template.finalize_options

    def run(self, pubs: Any, **settings: Any) -> Any:
        return self._mode.submit(self._template, pubs, settings)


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
