"""Keeps every answer of a backend. The method is deterministic, so replaying them retraces a run."""

import json
import struct
import zlib
from collections import deque
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from qvqa.backends.ledger import Ledger
from qvqa.errors import InputError
from qvqa.measurements import Backend, Estimate, Overlap, Query
from qvqa.storage.files import reading
from qvqa.storage.records import Appender, Record, read_records

_VALUES, _ESTIMATES, _LEDGER = b"V", b"E", b"L"
_FINGERPRINT = struct.Struct("<I")
_TOTALS = struct.Struct("<IQd")  # the fingerprint, and the jobs and shots so far
_ESTIMATE = struct.Struct("<ddd")
_LEDGER_FIELDS = ("jobs", "shots", "in_flight", "notes")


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
        self._stored: deque[Record] = deque()
        records, end = read_records(path) if resume else ([], None)
        with reading(path):
            for record in records:
                self._restore(record)
        ledger.batches = len(self._stored)
        self._file = Appender(path, end)
        ledger.save = self._save_ledger

    def answer(self, backend: Backend, queries: Sequence[Query], sync: bool) -> list[Estimate]:
        fingerprint = _fingerprint(queries)
        if self._stored:
            return self._replay(fingerprint)
        estimates = backend.measure(queries)
        if backend.noisy:
            totals = _TOTALS.pack(fingerprint, self._ledger.jobs, self._ledger.shots)
            self._file.append(
                _ESTIMATES, totals + struct.pack(f"<{3 * len(estimates)}d", *chain(*estimates)), sync
            )
        else:
            values = [estimate.value for estimate in estimates]
            self._file.append(_VALUES, struct.pack(f"<I{len(values)}d", fingerprint, *values))
        return estimates

    def close(self) -> None:
        self._file.close()

    def _restore(self, record: Record) -> None:
        if record.kind == _LEDGER:
            state = json.loads(record.content)
            for name in _LEDGER_FIELDS:
                setattr(self._ledger, name, state[name])
            return
        self._stored.append(record)
        if record.kind == _ESTIMATES:
            _, self._ledger.jobs, shots = _TOTALS.unpack_from(record.content)
            self._ledger.shots = int(shots)

    def _replay(self, fingerprint: int) -> list[Estimate]:
        kind, content = self._stored.popleft()
        if _FINGERPRINT.unpack_from(content)[0] != fingerprint:
            raise InputError(
                f"{self._path}: batch {self._ledger.batches - len(self._stored)} answers other questions "
                "than the run now asks, so it cannot be retraced. Resume it with the library versions in "
                "run.json on the same kind of machine, or start a new run in another folder."
            )
        if kind == _VALUES:
            return [Estimate(*value) for value in struct.iter_unpack("<d", content[_FINGERPRINT.size :])]
        stored = _ESTIMATE.iter_unpack(content[_TOTALS.size :])
        return [Estimate(value, std, int(shots)) for value, std, shots in stored]

    def _save_ledger(self) -> None:
        state = {name: getattr(self._ledger, name) for name in _LEDGER_FIELDS}
        self._file.append(_LEDGER, json.dumps(state, separators=(",", ":")).encode(), sync=True)


class JournalledBackend:
    """Answers from the journal, then from the backend. `sync` waits for the disk."""

    def __init__(self, backend: Backend, journal: Journal, sync: bool) -> None:
        self._backend, self._journal, self._sync = backend, journal, sync
        self.noisy, self.signed_overlaps = backend.noisy, backend.signed_overlaps

    def shots(self, query: Query) -> int:
        return self._backend.shots(query)

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        return self._journal.answer(self._backend, queries, self._sync)


def _fingerprint(queries: Sequence[Query]) -> int:
    # Python hashes numbers and tuples of them alike in every process.
    parts: list[object] = []
    checksum = 0
    for query in queries:
        if isinstance(query, Overlap):
            parts.append((query.bra.ansatz, query.ket.ansatz, query.signed, query.samples))
            checksum = zlib.crc32(query.bra.parameters.tobytes() + query.ket.parameters.tobytes(), checksum)
        else:
            parts.append((query.state.ansatz, query.observable, query.samples))
            checksum = zlib.crc32(query.state.parameters.tobytes(), checksum)
    return hash((checksum, *parts)) & 0xFFFFFFFF
