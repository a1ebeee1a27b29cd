"""Whole files that are written at once or not at all, and read only in a known format."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from qvqa.errors import InputError, RunError
from qvqa.fermions.system import System
from qvqa.result import Result

FORMAT_VERSION = 2
RESULT = "result.json"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: cannot be written ({error.strerror or error}). What was stored before is kept: "
            "put that right, then resume."
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None
    except (ValueError, KeyError, TypeError, EOFError, RecursionError, zipfile.BadZipFile) as error:
        detail = str(error).partition("\n")[0]
        raise InputError(f"{path}: is damaged, or not a file of qvqa's ({detail}).") from None


def write_atomically(path: Path, content: bytes | str) -> None:
    draft = path.with_name(f".{path.name}.draft")
    with writing(path):
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Makes a new name outlast a power cut, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, but this qvqa reads up to {FORMAT_VERSION}. Upgrade qvqa."
        )


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        content = json.loads(path.read_bytes())
        check_version(path, content["format_version"])
        return dict(content)


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a run's folder, or in the result.json at this path."""
    file = Path(path) / RESULT if Path(path).is_dir() else Path(path)
    with reading(file):
        return Result.model_validate(read_json(file))


def save_result(folder: Path, result: Result) -> None:
    write_atomically(folder / RESULT, result.model_dump_json(indent=1) + "\n")


def save_system(path: Path, system: System) -> None:
    stored = {
        field.name: value for field in fields(system) if (value := getattr(system, field.name)) is not None
    }
    archive = io.BytesIO()
    np.savez_compressed(archive, format_version=FORMAT_VERSION, **stored)
    write_atomically(path, archive.getvalue())


def load_system(path: Path) -> System:
    with reading(path), np.load(path, allow_pickle=False) as archive:
        check_version(path, archive["format_version"].item())
        stored = {field.name: archive[field.name] for field in fields(System) if field.name in archive}
        # A number or a text was saved as an array of no dimension, and a tuple of texts as an array of them.
        return System(
            **{
                name: _plain(value) if value.ndim == 0 or value.dtype.kind == "U" or not value.size else value
                for name, value in stored.items()
            }
        )


def _plain(array: Any) -> Any:
    return array.item() if array.ndim == 0 else tuple(map(_plain, map(np.asarray, array)))
