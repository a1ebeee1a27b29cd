"""Submits jobs within the budget, waits for them, and tries again where that can help."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from qvqa.backends.privacy import described
from qvqa.budget.ledger import Ledger
from qvqa.budget.limits import device_minutes
from qvqa.errors import InputError, RunError

_FIRST_PAUSE = 2.0  # seconds; each further one is twice as long
_POLLING = (0.01, 10.0)  # the shortest and longest pause between looks at a job, in seconds
_REPORTS = (60.0, 1800.0)  # the first and the longest wait without a word, in seconds
_NOT_PASSING = (ValueError, TypeError, MemoryError, NotImplementedError)
# A job that ran too long or failed validation, in IBM's codes or in any provider's words.
_WOULD_FAIL_AGAIN = re.compile(
    r"(?i)MaxTimeout|error code (1002|1305|1517|1520|3211)\b|too long|validation|not valid|invalid|"
    r"exceeds? .*(limit|maximum)"
)

logger = logging.getLogger(__name__)


class Order(NamedTuple):
    """A job to be: a call that submits it, its shots, and what to keep of its result.

    `name` tells it from any other job that could take its place in a batch.
    """

    submit: Callable[[], Any]
    shots: int
    read: Callable[[Any], Any]
    name: str = ""


class Service(Protocol):
    """Where jobs outlive the process."""

    def job(self, job_id: str) -> Any:
        """None if there is no such job."""

    def quota(self) -> float | None:
        """The account's remaining device seconds, or None if it has no limit or does not tell."""


class _NoResultError(Exception):
    """A finished job whose result is gone, or is of no use."""


class Dispatcher:
    """`paid` jobs are booked on disk before they start."""

    def __init__(
        self, ledger: Ledger, retries: int = 0, paid: bool = False, service: Service | None = None
    ) -> None:
        self.ledger, self.paid = ledger, paid
        self._retries, self._service = retries, service

    def quota(self) -> float | None:
        return None if self._service is None else self._service.quota()

    def results(self, orders: Sequence[Order]) -> list[Any]:
        """What each order reads from its job. None is submitted unless the budget covers them all."""
        ledger, batch = self.ledger, f"{self.ledger.batches}."
        slots = {f"{batch}{part}.{order.name}": order for part, order in enumerate(orders)}
        ledger.in_flight = {slot: job for slot, job in ledger.in_flight.items() if slot.startswith(batch)}
        new = [order for slot, order in slots.items() if not self._service or slot not in ledger.in_flight]
        ledger.check(len(new), sum(order.shots for order in new))
        return [self._persist(slot, order) for slot, order in slots.items()]

    def _persist(self, slot: str, order: Order) -> Any:
        failures = 0
        while True:
            try:
                return self._attempt(slot, order)
            except (InputError, RunError):
                raise
            except Exception as error:
                failures += 1
                self._give_up_if_hopeless(slot, error, failures)
                pause = _FIRST_PAUSE * 2 ** (failures - 1)
                logger.warning("A job failed: %s. Trying again in %g s.", described(error), pause)
                time.sleep(pause)

    def _give_up_if_hopeless(self, slot: str, error: Exception, failures: int) -> None:
        if isinstance(error, _NoResultError):
            # A service is asked again for the same job's result, which costs nothing.
            if failures > self._retries or self._service is None:
                self._forget(slot)
                raise RunError(f"{error}. Resume the run to submit it again.") from error
        elif failures > self._retries or isinstance(error, _NOT_PASSING):
            tries = "once" if failures == 1 else f"{failures} times"
            raise RunError(
                f"A job failed {tries}: {described(error)}. A run with a folder can be resumed."
            ) from error

    def _attempt(self, slot: str, order: Order) -> Any:
        in_flight = self.ledger.in_flight
        job = self._service.job(in_flight[slot]) if self._service and slot in in_flight else None
        if job is None:
            job = self._submit(slot, order)
        result = self._result(slot, job)
        try:
            if result is None:
                raise ValueError("the reply is empty")
            return order.read(result)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise _no_result(job, error) from error

    def _submit(self, slot: str, order: Order) -> Any:
        self._forget(slot)
        needed, left = 60 * device_minutes(1, order.shots), self.quota()
        if left is not None and left < needed:
            raise RunError(
                f"The next job needs about {needed:.0f} s of device time, and the account has "
                f"{left:.0f} s left. Resume the run when it has more."
            )
        self.ledger.charge(1, order.shots)
        if self.paid:
            self.ledger.save()
        try:
            job = order.submit()
        except Exception as error:
            # Only after a timeout may the service have taken the job.
            if not re.search(r"(?i)timeout|timed out", described(error)):
                self.ledger.refund(1, order.shots)
                self.ledger.save()
            raise
        if self.paid:
            self.ledger.in_flight[slot] = str(job.job_id())
            self.ledger.save()
        return job

    def _result(self, slot: str, job: Any) -> Any:
        if self.paid and hasattr(job, "in_final_state"):
            self._wait(job)
        try:
            return job.result()
        except Exception as error:
            self._classify(slot, job, error)
            raise

    def _classify(self, slot: str, job: Any, error: Exception) -> None:
        """Raises in place of the error, unless it may pass."""
        # After a lost connection the job still runs, and is waited for again instead of paid for again.
        status = job.status() if self._service else "ERROR"
        if status in ("ERROR", "CANCELLED"):
            self._forget(slot)
        if status == "CANCELLED":
            raise RunError(f"Job {job.job_id()} was cancelled. A resume submits it again.") from error
        if status == "ERROR" and _WOULD_FAIL_AGAIN.search(described(error)):
            raise RunError(
                f"A job failed validation or ran too long, and is not sent again: {described(error)}. "
                "If it was too large, lower backend.max_shots_per_circuit and resume the run."
            ) from error
        http_status = getattr(error, "status_code", -1 if isinstance(error, OSError) else None)
        if status == "DONE" and http_status in (None, 404, 410):
            raise _no_result(job, error) from error

    def _wait(self, job: Any) -> None:
        waited, report = 0.0, _REPORTS[0]
        while not job.in_final_state():
            if waited >= report:
                self._report(job, waited)
                report += min(report, _REPORTS[1])
            time.sleep(pause := min(max(0.1 * waited, _POLLING[0]), _POLLING[1]))
            waited += pause

    def _report(self, job: Any, waited: float) -> None:
        status = str(getattr(status := job.status(), "name", status)).lower()
        if status == "queued" and self.quota() == 0:
            raise RunError(
                f"Job {job.job_id()} cannot start, because the account has no device time left. "
                "It stays in the queue: resume the run when there is more."
            )
        logger.warning("Job %s is still %s after %.0f min.", job.job_id(), status, waited / 60)

    def _forget(self, slot: str) -> None:
        """So that neither a retry nor a resumed run collects the job again."""
        if self.ledger.in_flight.pop(slot, None) is not None:
            self.ledger.save()


def _no_result(job: Any, error: Exception) -> _NoResultError:
    return _NoResultError(f"Job {job.job_id()} finished, but gave no usable result ({described(error)})")
