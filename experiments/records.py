"""Keeps each finished measurement on disk, so that an interrupted experiment goes on where it was."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

OUTPUT = Path(__file__).parent / "output"


def recorded(path: Path, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(measure()))
        draft.replace(path)
    return json.loads(path.read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print(
            "|",
            " | ".join(f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row),
            "|",
            flush=True,
        )
