"""Keeps every answer of a backend. The method is deterministic, so replaying them retraces a run."""

import json
import logging
import struct
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from qvqa.budget.ledger import Ledger
from qvqa.errors import InputError
from qvqa.storage.files import reading
from qvqa.storage.fingerprint import Fingerprint, fingerprint
from qvqa.storage.records import Appender, Record, read_records
from qvqa.variational.queries import Backend, Estimate, Query

_VALUES, _ESTIMATES, _LEDGER, _FORK = b"V", b"E", b"L", b"F"
_FINGERPRINT = struct.Struct("<Id")
_TOTALS = struct.Struct("<IdQd")  # the fingerprint, then the jobs and shots so far
_ESTIMATE = struct.Struct("<ddd")
_LEDGER_FIELDS = ("jobs", "shots", "in_flight", "notes")
_ROUNDING = {_VALUES: 1e-8, _ESTIMATES: 1e-5}  # radians; far below an optimizer's last step, or shot noise

logger = logging.getLogger(__name__)


def holds_work(path: Path) -> bool:
    """Whether a journal has anything to lose: an answer, or a job that was paid for."""
    if not path.exists():
        return False
    with reading(path):
        return any(kind != _LEDGER or json.loads(content)["jobs"] for kind, content in read_records(path)[0])


class Journal:
    """Restores the ledger from the file if `resume`, and saves it there from then on."""

    def __init__(self, path: Path, ledger: Ledger, resume: bool) -> None:
        self._path, self._ledger = path, ledger
        self._stored: list[Record] = []
        self._replayed = 0
        records, end = read_records(path) if resume else ([], None)
        with reading(path):
            for record in records:
                self._restore(record)
        ledger.batches = len(self._stored)
        self._file = Appender(path, end)
        ledger.save = self._save_ledger

    def answer(self, backend: Backend, queries: Sequence[Query], paid: bool) -> list[Estimate]:
        asked = fingerprint(queries)
        if self._replayed < len(self._stored):
            kind, content = record = self._stored[self._replayed]
            if asked.matches(Fingerprint(*_FINGERPRINT.unpack_from(content)), _ROUNDING[kind]):
                self._replayed += 1
                return _estimates(record)
            self._fork(paid)
        estimates = backend.measure(queries)
        if backend.noisy:
            totals = _TOTALS.pack(*asked, self._ledger.jobs, self._ledger.shots)
            numbers = struct.pack(f"<{3 * len(estimates)}d", *chain(*estimates))
            self._file.append(_ESTIMATES, totals + numbers, sync=paid)
        else:
            values = struct.pack(f"<{len(estimates)}d", *(estimate.value for estimate in estimates))
            self._file.append(_VALUES, _FINGERPRINT.pack(*asked) + values)
        return estimates

    def close(self) -> None:
        self._file.close()

    def _restore(self, record: Record) -> None:
        if record.kind == _LEDGER:
            state = json.loads(record.content)
            for name in _LEDGER_FIELDS:
                setattr(self._ledger, name, state[name])
            return
        if record.kind == _FORK:
            del self._stored[int(record.content) :]
            self._ledger.jobs = self._ledger.shots = 0
        else:
            self._stored.append(record)
        if self._stored and self._stored[-1].kind == _ESTIMATES:
            *_, jobs, shots = _TOTALS.unpack_from(self._stored[-1].content)
            self._ledger.jobs, self._ledger.shots = jobs, int(shots)

    def _fork(self, paid: bool) -> None:
        """The run has left its stored course. A simulator computes the rest again, but no device may."""
        parting = (
            f"{self._path}: batch {self._replayed + 1} of {len(self._stored)} answers other questions than "
            "the run now asks"
        )
        if paid:
            raise InputError(
                f"{parting}. Resume it on the machine where it began, with the library versions in run.json, "
                "or start a new run in another folder."
            )
        logger.warning("%s, as on another machine or version. The rest is computed again.", parting)
        record = Record(_FORK, str(self._replayed).encode())
        self._file.append(*record)
        self._restore(record)
        self._ledger.batches = self._replayed

    def _save_ledger(self) -> None:
        state = {name: getattr(self._ledger, name) for name in _LEDGER_FIELDS}
        self._file.append(_LEDGER, json.dumps(state, separators=(",", ":")).encode(), sync=True)


class JournalledBackend:
    """Answers from the journal while it lasts, then from the backend."""

    def __init__(self, backend: Backend, journal: Journal, paid: bool) -> None:
        self._backend, self._journal, self._paid = backend, journal, paid
        self.noisy, self.signed_overlaps = backend.noisy, backend.signed_overlaps

    def shots(self, query: Query) -> int:
        return self._backend.shots(query)

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        return self._journal.answer(self._backend, queries, self._paid)


def _estimates(record: Record) -> list[Estimate]:
    if record.kind == _VALUES:
        return [Estimate(*value) for value in struct.iter_unpack("<d", record.content[_FINGERPRINT.size :])]
    stored = _ESTIMATE.iter_unpack(record.content[_TOTALS.size :])
    return [Estimate(value, std, int(shots)) for value, std, shots in stored]
