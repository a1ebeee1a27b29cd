"""A file of the evaluations made so far, from which a killed run is replayed.

It is JSON Lines: a header, then [digest of element and point, value, standard error] for each call, with a
fourth entry for a Measurement whose error is zero. The solver is deterministic, so a second run asks for the
same points and finds their values here. A value is only used for the very point that it was measured at, so
a run that takes another path is slower but never wrong.
"""

import hashlib
import json
import os
from collections import defaultdict, deque
from pathlib import Path

import numpy as np

from upoqa.request import Floats, Measurement

FORMAT_VERSION = 1
_KIND = "upoqa checkpoint"


def digest(label: object, x: Floats) -> str:
    """A short name for a vector and a JSON label."""
    content = _encoded(label) + np.ascontiguousarray(x, dtype="<f8").tobytes()
    return hashlib.blake2b(content, digest_size=10).hexdigest()


class Checkpoint:
    """Opens `path` for the problem with the digest `problem`. A file that is refused is left as it was."""

    def __init__(self, path: str | os.PathLike[str], problem: str) -> None:
        self._path = Path(path)
        self._unused: defaultdict[str, deque[float | Measurement]] = defaultdict(deque)
        header = {"kind": _KIND, "format_version": FORMAT_VERSION, "problem": problem}
        content = self._path.read_bytes() if self._path.exists() else b""
        *lines, torn = content.split(b"\n")
        if lines or not _encoded(header).startswith(torn):
            self._check_header(lines[0] if lines else torn, problem)
        for number, line in enumerate(lines[1:], start=2):
            self._read_record(line, number)
        self._file = self._path.open("ab")
        self._file.truncate(len(content) - len(torn))
        if not lines:
            self._write(header)

    def recall(self, call: str) -> float | Measurement | None:
        """An earlier run's answer to this call. Each is given once, as repeats must be independent."""
        answers = self._unused.get(call)
        return answers.popleft() if answers else None

    def record(self, call: str, answer: float | Measurement) -> None:
        """Append an answer."""
        if isinstance(answer, Measurement):
            self._write([call, *answer] if answer.std else [call, *answer, "measured"])
        else:
            self._write([call, answer, 0.0])

    def sync(self) -> None:
        """Make the records outlast the machine, and not only the process."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _write(self, record: object) -> None:
        self._file.write(_encoded(record) + b"\n")
        self._file.flush()

    def _check_header(self, line: bytes, problem: str) -> None:
        try:
            header = dict(json.loads(line))
        except (TypeError, ValueError):
            header = {}
        if header.get("kind") != _KIND:
            raise ValueError(f"{self._path} is not a upoqa checkpoint; choose another path")
        if (version := header.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint {self._path} has format version {version}, and this upoqa reads version "
                f"{FORMAT_VERSION}; upgrade the package"
            )
        if header.get("problem") != problem:
            raise ValueError(
                f"the checkpoint {self._path} belongs to another problem: x0, the elements, their coords or "
                "their weights differ. Restore them, or choose another path"
            )

    def _read_record(self, line: bytes, number: int) -> None:
        try:
            call, value, std, *measured = json.loads(line)
            self._unused[call].append(
                Measurement(float(value), float(std)) if std != 0 or measured else float(value)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"line {number} of the checkpoint {self._path} is damaged; delete that line to go on"
            ) from None


def _encoded(record: object) -> bytes:
    return json.dumps(record).encode()
