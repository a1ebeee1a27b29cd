"""Submits jobs within the budget, waits for them, and tries again when one fails."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qvqa.backends.privacy import described
from qvqa.budget.ledger import Ledger
from qvqa.errors import InputError, RunError

_FIRST_PAUSE = 2.0  # seconds; each further one is twice as long
_NOT_PASSING = (ValueError, TypeError, MemoryError, NotImplementedError)

logger = logging.getLogger(__name__)


class Order(NamedTuple):
    """A job to be: a call that submits it, and the shots that it takes."""

    submit: Callable[[], Any]
    shots: int


class Dispatcher:
    """`paid` jobs are booked on disk before they start. `recover` finds one that outlived the process."""

    def __init__(
        self,
        ledger: Ledger,
        retries: int = 0,
        paid: bool = False,
        recover: Callable[[str], Any] | None = None,
    ) -> None:
        self.ledger, self.paid = ledger, paid
        self._retries, self._recover = retries, recover

    def results(self, orders: Sequence[Order]) -> list[Any]:
        """The results of one batch's jobs. None is submitted unless the budget covers them all."""
        ledger = self.ledger
        slots = {f"{ledger.batches}.{part}": order for part, order in enumerate(orders)}
        ledger.in_flight = {slot: job for slot, job in ledger.in_flight.items() if slot in slots}
        new = [order for slot, order in slots.items() if not self._recover or slot not in ledger.in_flight]
        ledger.check(len(new), sum(order.shots for order in new))
        return [self._persist(slot, order) for slot, order in slots.items()]

    def discard(self) -> None:
        """Forgets the last batch's jobs, so that a resumed run does not collect them again."""
        self.ledger.in_flight = {}
        self.ledger.save()

    def _persist(self, slot: str, order: Order) -> Any:
        failures = 0
        while True:
            try:
                return self._attempt(slot, order)
            except (InputError, RunError):
                raise
            except Exception as error:
                failures += 1
                if failures > self._retries or isinstance(error, _NOT_PASSING):
                    tries = "once" if failures == 1 else f"{failures} times"
                    raise RunError(
                        f"A job failed {tries}: {described(error)}. A run with a folder can be resumed."
                    ) from error
                pause = _FIRST_PAUSE * 2 ** (failures - 1)
                logger.warning("A job failed: %s. Trying again in %g s.", described(error), pause)
                time.sleep(pause)

    def _attempt(self, slot: str, order: Order) -> Any:
        in_flight = self.ledger.in_flight
        job = self._recover(in_flight[slot]) if self._recover and slot in in_flight else None
        if job is None:
            job = self._submit(slot, order)
        try:
            return job.result()
        except Exception as error:
            # After a lost connection the job still runs, and is waited for again instead of paid for again.
            status = job.status() if self._recover else "ERROR"
            if status in ("ERROR", "CANCELLED") and in_flight.pop(slot, None) is not None:
                self.ledger.save()
            if status == "CANCELLED":
                raise RunError(f"Job {job.job_id()} was cancelled. A resume submits it again.") from error
            raise

    def _submit(self, slot: str, order: Order) -> Any:
        self.ledger.charge(1, order.shots)
        if not self.paid:
            return order.submit()
        self.ledger.save()
        job = order.submit()
        self.ledger.in_flight[slot] = str(job.job_id())
        self.ledger.save()
        return job
