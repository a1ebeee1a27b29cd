"""A config's run with optimised orbitals, with NEVPT2, or with both."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qvqa.backends.connection import Supplied
from qvqa.chemistry.active import Solution
from qvqa.chemistry.build import build_solution
from qvqa.config import Config
from qvqa.errors import InputError
from qvqa.interop import nevpt2
from qvqa.interop.casscf import OrbitalSteps
from qvqa.result import Result
from qvqa.running import Folder, limiting_config, primitive_names, run_system
from qvqa.storage import folder as stored
from qvqa.storage.files import save_result
from qvqa.storage.runs import Watcher


def run_molecule(
    config: Config, supplied: Supplied | None, out: Folder | None, resume: bool, progress: Watcher | None
) -> Result:
    solution = build_solution(limiting_config(config, supplied))
    return run_solution(solution, config, supplied=supplied, out=out, resume=resume, progress=progress)


def run_solution(
    solution: Solution,
    config: Config,
    *,
    supplied: Supplied | None = None,
    previous: Result | None = None,
    out: Folder | None = None,
    resume: bool = False,
    progress: Watcher | None = None,
) -> Result:
    """`run_system`, for a system whose mean field and orbitals are at hand."""
    folder = None if out is None else Path(out)
    if config.method.correction:
        nevpt2.check_correctable(solution.system)
    if config.molecule.orbitals != "optimised":
        result = run_system(
            solution.system,
            config,
            supplied=supplied,
            previous=previous,
            out=out,
            resume=resume,
            progress=progress,
        )
        is_due = config.method.correction and result.states[0].corrected_energy is None
        if is_due and folder is not None and not stored.holds_integrals(folder, solution.system):
            raise InputError(
                f"{folder}: SCF now gives other orbitals than the stored states are in, as on another "
                "machine, so NEVPT2 would be wrong. The states are kept. To correct them, start a new run."
            )
        return _finished(result, solution, config, folder)
    with _steps_folder(folder, config, supplied, resume) as steps:
        solution, result = OrbitalSteps(config, supplied, steps, progress).optimise(solution, previous)
        return _finished(result, solution, config, folder)


def _finished(result: Result, solution: Solution, config: Config, folder: Path | None) -> Result:
    if config.method.correction:
        if folder is not None:
            save_result(folder, result)  # NEVPT2 can be long, and may run out of memory
        result = nevpt2.corrected(
            result, solution.system, solution.field, solution.coefficients, solution.irreps
        )
    if folder is not None:
        save_result(folder, result)
    return result


@contextmanager
def _steps_folder(
    folder: Path | None, config: Config, supplied: Supplied | None, resume: bool
) -> Iterator[Path | None]:
    """Holds the run's folder, if it is free or this run's own."""
    if folder is None:
        yield None
        return
    primitives = primitive_names(supplied)
    steps = folder / stored.STEPS
    with stored.locked(folder):
        if (folder / stored.SCAN).exists():
            raise InputError(f"{folder}: holds a scan. Choose another folder.")
        if stored.holds_run(folder) and not resume:
            raise InputError(
                f"{folder}: holds an earlier run. Resume it (--resume), or choose another folder."
            )
        if stored.holds_run(folder):
            stored.check_manifest(folder, config, primitives, stored.ADJUSTABLE)
        else:
            stored.write_manifest(folder, config, primitives)
        try:
            yield steps
        except InputError:
            if not any(stored.holds_run(step) for step in steps.glob("*")):
                shutil.rmtree(steps, ignore_errors=True)  # a refusal must not block the corrected command
            raise
