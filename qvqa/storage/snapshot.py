"""search.json: the search as it stood after its last stage."""

import json
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from qvqa.method.search import Search
from qvqa.storage.files import FORMAT_VERSION, read_json, reading, write_atomically


@dataclass(frozen=True)
class Snapshot:
    search: Search
    number: int  # the journal has a record with this number, after which the next stage's answers follow
    batches: int  # that the backend had begun; they seed its shots and name its jobs
    reported: bool = False  # result.json holds this search's result
    format_version: int = FORMAT_VERSION


_ADAPTER = TypeAdapter(Snapshot)


def save_snapshot(path: Path, snapshot: Snapshot) -> None:
    # Pydantic's own writer would turn the infinite energy of an unmeasured state into null.
    write_atomically(path, json.dumps(_ADAPTER.dump_python(snapshot), separators=(",", ":")))


def load_snapshot(path: Path) -> Snapshot:
    with reading(path):
        return _ADAPTER.validate_python(read_json(path))
