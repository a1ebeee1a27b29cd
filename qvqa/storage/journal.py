"""Keeps every answer of a backend. A stage is deterministic, so replaying its answers retraces it."""

import json
import struct
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from qvqa.budget.ledger import Ledger
from qvqa.counts import NO_EVALUATIONS, Evaluations
from qvqa.storage.files import reading
from qvqa.storage.fingerprint import Fingerprint, fingerprint
from qvqa.storage.records import Appender, Record, read_records
from qvqa.variational.queries import Backend, Estimate, Query

# docs/formats.md describes each kind of record.
_VALUES, _ESTIMATES, _QUESTION, _LEDGER, _SNAPSHOT, _ANGLES = b"V", b"N", b"Q", b"L", b"S", b"A"
_FINGERPRINT = struct.Struct("<Id")
_TOTALS = struct.Struct("<IdQd")  # the fingerprint, then the jobs and shots so far
_ESTIMATE = struct.Struct("<dddd")
_LEDGER_FIELDS = ("jobs", "shots", "in_flight", "choices")
_ROUNDING = {_VALUES: 1e-8, _ESTIMATES: 1e-5}  # radians; far below an optimizer's last step, or shot noise


class OtherQuestionError(Exception):
    """The run asks something else than what the journal holds the answer to."""


def holds_work(path: Path) -> bool:
    """Whether a journal has anything to lose: an answer, or a job that was paid for."""
    if not path.exists():
        return False
    with reading(path):
        return any(
            json.loads(content)["jobs"] if kind == _LEDGER else kind not in (_SNAPSHOT, _QUESTION)
            for kind, content in read_records(path).records
        )


def has_snapshot(path: Path) -> bool:
    return any(record.kind == _SNAPSHOT for record in read_records(path).records)


class Journal:
    """What happened since snapshot number `snapshot`; a new file for None. It also keeps the ledger."""

    def __init__(self, path: Path, ledger: Ledger, snapshot: int | None) -> None:
        self._ledger = ledger
        self._answers: list[Record] = []
        self._replayed = 0
        self._awaited: Fingerprint | None = None  # of a paid batch that was not answered
        self.angles: dict[str, Any] | None = None  # as last noted
        records, end = ([], None) if snapshot is None else read_records(path)[:2]
        marker = Record(_SNAPSHOT, str(snapshot).encode())
        start = max((place for place, record in enumerate(records) if record == marker), default=len(records))
        with reading(path):
            for record in records:
                self._restore_ledger(record)
            for record in records[start:]:
                self._restore(record)
        ledger.batches += len(self._answers)
        self._file = Appender(path, end)
        if snapshot is not None and start == len(records):  # a crash came before the mark, or took it
            self.mark(snapshot)
        ledger.save = self.save_ledger

    @property
    def is_ahead(self) -> bool:
        """Whether the last process got further than the snapshot."""
        return bool(self._answers or self._awaited or self.angles)

    @property
    def spent(self) -> Evaluations:
        """Since the snapshot."""
        spent = NO_EVALUATIONS
        for estimates in map(_estimates, self._answers):
            shots = sum(estimate.shots for estimate in estimates)
            spent += Evaluations(total=len(estimates), worst_element=0, shots=shots, batches=1)
        return spent

    def answer(self, backend: Backend, queries: Sequence[Query], paid: bool) -> list[Estimate]:
        asked = fingerprint(queries)
        if self._replayed < len(self._answers):
            kind, content = record = self._answers[self._replayed]
            if not asked.matches(Fingerprint(*_FINGERPRINT.unpack_from(content)), _ROUNDING[kind]):
                raise OtherQuestionError
            self._replayed += 1
            return _estimates(record)
        # The backend would collect the job in flight, and take it for the answer to this batch.
        if self._awaited is not None and not asked.matches(self._awaited, _ROUNDING[_ESTIMATES]):
            raise OtherQuestionError
        self._awaited = None
        if paid:
            self._file.append(_QUESTION, _FINGERPRINT.pack(*asked))
        estimates = backend.measure(queries)
        if backend.noisy:
            totals = _TOTALS.pack(*asked, self._ledger.jobs, self._ledger.shots)
            numbers = struct.pack(f"<{4 * len(estimates)}d", *chain(*estimates))
            self._file.append(_ESTIMATES, totals + numbers, sync=paid)
        else:
            values = struct.pack(f"<{len(estimates)}d", *(estimate.value for estimate in estimates))
            self._file.append(_VALUES, _FINGERPRINT.pack(*asked) + values, sync=paid)
        return estimates

    def check_all_replayed(self) -> None:
        """At the end of a stage: answers that are left over belong to a longer stage than this one."""
        if self._replayed < len(self._answers) or self._awaited is not None:
            raise OtherQuestionError

    def note_angles(self, angles: dict[str, Any]) -> None:
        if self._replayed == len(self._answers):
            self._file.append(_ANGLES, json.dumps(angles, separators=(",", ":")).encode())

    def mark(self, snapshot: int) -> None:
        """What follows goes on from this snapshot."""
        self._answers, self._replayed, self._awaited, self.angles = [], 0, None, None
        self._file.append(_SNAPSHOT, str(snapshot).encode())

    def save_ledger(self) -> None:
        state = {name: getattr(self._ledger, name) for name in _LEDGER_FIELDS}
        self._file.append(_LEDGER, json.dumps(state, separators=(",", ":")).encode(), sync=True)

    def close(self) -> None:
        self._file.close()

    def _restore_ledger(self, record: Record) -> None:
        if record.kind == _LEDGER:
            state = json.loads(record.content)
            for name in _LEDGER_FIELDS:
                setattr(self._ledger, name, state[name])
        elif record.kind == _ESTIMATES:
            *_, jobs, shots = _TOTALS.unpack_from(record.content)
            self._ledger.jobs, self._ledger.shots = jobs, int(shots)

    def _restore(self, record: Record) -> None:
        if record.kind in _ROUNDING:
            self._answers.append(record)
            self._awaited = None
        elif record.kind == _QUESTION:
            self._awaited = Fingerprint(*_FINGERPRINT.unpack(record.content))
        elif record.kind == _ANGLES:
            self.angles = json.loads(record.content)


class JournalledBackend:
    """Answers from the journal while it lasts, then from the backend."""

    def __init__(self, backend: Backend, journal: Callable[[], Journal], paid: bool) -> None:
        self._backend, self._journal, self._paid = backend, journal, paid
        self.noisy, self.signed_overlaps = backend.noisy, backend.signed_overlaps

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def shots(self, query: Query) -> int:
        return self._backend.shots(query)

    def variance(self, query: Query) -> float:
        return self._backend.variance(query)

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        return self._journal().answer(self._backend, queries, self._paid)


def _estimates(record: Record) -> list[Estimate]:
    if record.kind == _VALUES:
        return [Estimate(*value) for value in struct.iter_unpack("<d", record.content[_FINGERPRINT.size :])]
    stored = _ESTIMATE.iter_unpack(record.content[_TOTALS.size :])
    return [Estimate(value, std, int(shots), bias) for value, std, shots, bias in stored]
