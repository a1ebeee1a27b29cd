"""Which folder a command writes to."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qvqa.errors import InputError, RunError

_RUNS = Path("runs")


@contextmanager
def output_folder(source: str, out: Path | None, resume: bool) -> Iterator[Path]:
    folder = out or default_folder(Path(source).stem, resume)
    try:
        yield folder
    except KeyboardInterrupt:
        if _stored_files(folder):
            raise RunError(
                f"Interrupted. To go on, repeat the command with: --out {folder} --resume"
            ) from None
        raise
    finally:
        if out is None and not resume and not _stored_files(folder):
            with suppress(OSError):  # an empty folder would hide the last real run from --resume
                (folder / ".lock").unlink(missing_ok=True)
                folder.rmdir()


def _stored_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if not path.name.startswith(".")]


def default_folder(name: str, resume: bool = False) -> Path:
    """runs/NAME-001 and onwards: the latest to resume, or else a new one."""
    matches = (re.fullmatch(rf"{re.escape(name)}-([0-9]{{3,}})", path.name) for path in _RUNS.glob("*"))
    number = max((int(match[1]) for match in matches if match), default=0)
    if resume and not number:
        raise InputError(f"There is no {_RUNS / name}-NNN to resume. Name the folder with --out.")
    _RUNS.mkdir(exist_ok=True)
    while not resume:
        number += 1
        with suppress(FileExistsError):  # another run has just taken it
            (_RUNS / f"{name}-{number:03d}").mkdir()
            break
    return _RUNS / f"{name}-{number:03d}"
