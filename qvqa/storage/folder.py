"""Who may write to a run's folder, and whether a config is still the one that the run began with."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from qvqa.config import Config
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.storage.files import (
    FORMAT_VERSION,
    RESULT,
    load_system,
    read_json,
    reading,
    save_system,
    write_atomically,
)
from qvqa.storage.journal import holds_work
from qvqa.versions import library_versions

JOURNAL = "journal.bin"
OLD_JOURNAL = "journal-1.bin"
SEARCH = "search.json"
STEPS = "steps"  # the runs of an orbital optimisation
SCAN = "scan.json"
_MANIFEST = "run.json"
_INTEGRALS = "integrals.npz"

# These keys leave the questions and their answers as they were. A geometry counts by its content.
_MAY_CHANGE = {
    "molecule": {"atoms", "xyz", "fcidump", "unit"},
    "method": {"max_evaluations"},
    "backend": {
        "max_shots",
        "max_jobs",
        "max_minutes",
        "max_shots_per_circuit",
        "retries",
        "mode",
        "account",
    },
}
# A single run can also go on from its stored search under other values of these.
ADJUSTABLE = ("method.tolerance", "method.optimizer", "method.density_matrices", "method.correction")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder and holds it. The system lets go of the lock when the process dies."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another run is writing here. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a run's folder ({error.strerror or error}).") from None
    try:
        yield
    finally:
        lock.release()


def holds_run(folder: Path) -> bool:
    """A run that ended before it measured anything has nothing to keep, and does not count."""
    return (folder / RESULT).exists() or (folder / STEPS).exists() or holds_work(folder / JOURNAL)


def open_folder(
    folder: Path, build: Callable[[], System], config: Config, primitives: str, resume: bool
) -> tuple[System, bool]:
    """The system as the folder stores it, and whether the run there is being resumed."""
    if (folder / SCAN).exists():
        raise InputError(f"{folder}: holds a scan. Choose another folder.")
    if holds_run(folder):
        if not resume:
            raise InputError(
                f"{folder}: holds an earlier run. Resume it (--resume), or choose another folder."
            )
        check_manifest(folder, config, primitives, ADJUSTABLE)
        system = load_system(folder / _INTEGRALS)
        if config.molecule is None and not holds_integrals(folder, build()):
            raise InputError(
                f"{folder}: the stored run has other integrals. Use its orbitals, or choose another folder."
            )
        return system, True
    if resume and (folder / JOURNAL).exists() and config.molecule is not None:
        with suppress(InputError):  # nothing was measured, so another problem may take the folder
            check_manifest(folder, config, primitives)
            return load_system(folder / _INTEGRALS), False
    save_system(folder / _INTEGRALS, build())
    write_manifest(folder, config, primitives)
    return load_system(folder / _INTEGRALS), False


def write_manifest(folder: Path, config: Config, primitives: str = "") -> None:
    """`primitives` names what was passed from Python in place of `backend.kind`."""
    manifest = {
        "format_version": FORMAT_VERSION,
        "config": config.model_dump(mode="json"),
        "geometry": _geometry_digest(config),
        "primitives": primitives,
        "versions": library_versions(),
    }
    write_atomically(folder / _MANIFEST, json.dumps(manifest, indent=1) + "\n")


def check_manifest(folder: Path, config: Config, primitives: str = "", ignored: Collection[str] = ()) -> None:
    """Refuses a config or primitives that are not the stored run's."""
    manifest = read_json(folder / _MANIFEST)
    with reading(folder / _MANIFEST):
        # Integrals from Python come with no molecule, but the other sections' defaults need one.
        sections = manifest["config"] | {"molecule": manifest["config"]["molecule"] or {"fcidump": ""}}
        before = _identity(Config.model_validate(sections), manifest["geometry"], manifest["primitives"])
    now = _identity(config, _geometry_digest(config), primitives)
    changes = [
        "the geometry differs"
        if key == "geometry"
        else f"{key} was {_shown(before[key])} and is now {_shown(value)}"
        for key, value in now.items()
        if value != before[key] and key not in ignored
    ]
    if changes:
        raise InputError(
            f"{folder}: the stored run is of another problem: {'; '.join(changes)}. "
            "Resume it as it was, or choose another folder."
        )


def _identity(config: Config, geometry: str, primitives: str) -> dict[str, Any]:
    sections = config.model_dump(mode="json", exclude=_MAY_CHANGE)
    keys = {
        f"{name}.{key}": value for name, section in sections.items() for key, value in (section or {}).items()
    }
    return keys | {"geometry": geometry, "what Python passed in": primitives}


def _shown(value: Any) -> str:
    return "unset" if value in (None, "") else json.dumps(value)


def holds_integrals(folder: Path, given: System) -> bool:
    """Whether the stored angles describe states in these orbitals: even their signs must agree."""
    stored = load_system(folder / _INTEGRALS)
    return (stored.n_orbitals, stored.n_alpha, stored.n_beta) == (
        given.n_orbitals,
        given.n_alpha,
        given.n_beta,
    ) and all(
        np.allclose(getattr(stored, name), getattr(given, name), rtol=0, atol=1e-5)
        for name in ("one_body", "two_body", "constant")
    )


def _geometry_digest(config: Config) -> str:
    if config.molecule is None:
        return ""
    if config.molecule.fcidump is not None:
        with reading(path := Path(config.molecule.fcidump)), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    atoms = [(list(g.numbers), (g.positions.round(9) + 0.0).tolist()) for g in config.geometries()]
    return hashlib.sha256(json.dumps(atoms).encode()).hexdigest()
