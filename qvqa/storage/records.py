"""A file of checksummed records that only ever grows, so that a crash can cost no more than the last one."""

import os
import re
import struct
import time
import zlib
from pathlib import Path
from typing import NamedTuple

from qvqa.errors import InputError
from qvqa.storage.files import FORMAT_VERSION, check_version, reading, write_atomically, writing

_FIRST_LINE = re.compile(rb"qvqa journal (\d+)\n")
_HEAD = struct.Struct("<cI")  # kind and length
_CHECKSUM = struct.Struct("<I")
_KIND = re.compile(rb"[A-Z]")
_SYNC_INTERVAL = 0.5  # seconds; a sync takes as long as hundreds of simulated evaluations


class Record(NamedTuple):
    kind: bytes  # one capital letter
    content: bytes


class Contents(NamedTuple):
    records: list[Record]
    end: int  # of the last whole record; what follows is a torn write
    version: int


def read_records(path: Path) -> Contents:
    with reading(path):
        data = path.read_bytes()
        first_line = _FIRST_LINE.match(data)
        if first_line is None:
            raise ValueError("it does not begin like a journal")
        check_version(path, int(first_line[1]))
    records, end = [], first_line.end()
    while record := _record_at(data, end):
        records.append(record)
        end += _HEAD.size + len(record.content) + _CHECKSUM.size
    if any(_record_at(data, later.start()) for later in _KIND.finditer(data, end)):
        raise InputError(
            f"{path}: is damaged at byte {end}, with sound records after it. Restore it from a copy, "
            "or cut it off there to go on from that point."
        )
    return Contents(records, end, int(first_line[1]))


def _record_at(data: bytes, start: int) -> Record | None:
    if start + _HEAD.size > len(data):
        return None
    kind, length = _HEAD.unpack_from(data, start)
    end = start + _HEAD.size + length
    if end + _CHECKSUM.size > len(data) or _CHECKSUM.unpack_from(data, end)[0] != zlib.crc32(data[start:end]):
        return None
    return Record(kind, data[start + _HEAD.size : end])


class Appender:
    """Appends after byte `end`, or to a new file. Nothing waits in a buffer, so a kill loses nothing."""

    def __init__(self, path: Path, end: int | None) -> None:
        self._path = path
        if end is None:
            write_atomically(path, f"qvqa journal {FORMAT_VERSION}\n")
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._file.truncate(end)
        self._synced = time.monotonic()

    def append(self, kind: bytes, content: bytes, sync: bool = False) -> None:
        body = _HEAD.pack(kind, len(content)) + content
        rest = body + _CHECKSUM.pack(zlib.crc32(body))
        with writing(self._path):
            while rest:
                rest = rest[self._file.write(rest) :]
            if sync or time.monotonic() > self._synced + _SYNC_INTERVAL:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()
