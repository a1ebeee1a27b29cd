"""A whole run: from a config to a result, with everything kept in a folder if one is given."""

import logging
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from qvqa import spending
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.config import Config, ConfigSource, load_config
from qvqa.config.backend import BackendConfig
from qvqa.cost import depth_warnings
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.method import solve
from qvqa.result import Progress, Result
from qvqa.spending import Budget
from qvqa.storage import folder as stored
from qvqa.storage.files import RESULT, load_result, save_result
from qvqa.storage.journal import Journal, JournalledBackend

if TYPE_CHECKING:
    from qiskit.passmanager import BasePassManager
    from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

Folder = str | os.PathLike[str]
Watcher = Callable[[Progress], None]

logger = logging.getLogger(__name__)


def run(
    config: ConfigSource,
    estimator: "BaseEstimatorV2 | None" = None,
    *,
    sampler: "BaseSamplerV2 | None" = None,
    pass_manager: "BasePassManager | None" = None,
    out: Folder | None = None,
    resume: bool = False,
    progress: Watcher | None = None,
) -> Result:
    """The lowest states of the config's molecule.

    `config` is a path, a shipped example's name, a `Config` or a dict. An `estimator` takes the place of
    `backend.kind`; with it, a `sampler` measures the overlaps and a `pass_manager` transpiles the circuits.
    Nothing is written unless `out` names a folder, and `resume` goes on with the run in that folder.
    `progress` is called with the state of the run after each step.
    """
    loaded, supplied = load_config(config), supplied_primitives(estimator, sampler, pass_manager)
    if resume and (out is None or not Path(out).is_dir()):
        raise InputError(f"{'out' if out is None else out}: there is no run to resume. Name its folder.")
    return _run(partial(system_for, loaded, supplied), loaded, supplied, None, out, resume, progress)


def run_system(
    system: System,
    config: Config,
    *,
    previous: Result | None = None,
    out: Folder | None = None,
    resume: bool = False,
    progress: Watcher | None = None,
) -> Result:
    """`run` on given integrals, warm-started from `previous`. With nothing to resume, it starts."""
    return _run(lambda: system, config, None, previous, out, resume, progress)


def supplied_primitives(estimator: object, sampler: object, pass_manager: object) -> Supplied | None:
    if estimator is None and (sampler is not None or pass_manager is not None):
        raise InputError("sampler and pass_manager go with an estimator. Pass one, or leave them out.")
    return None if estimator is None else Supplied(estimator, sampler, pass_manager)


def system_for(config: Config, supplied: Supplied | None) -> System:
    """An Estimator of the user's has the size limit of the kind that it resembles, not of the config's."""
    if supplied is not None:
        from qvqa.backends.qiskit.supplied import nearest_kind

        backend = BackendConfig(kind=nearest_kind(supplied.estimator))
        config = config.model_copy(update={"backend": backend})
    return build_system(config)


def _run(
    build: Callable[[], System],
    config: Config,
    supplied: Supplied | None,
    previous: Result | None,
    out: Folder | None,
    resume: bool,
    progress: Watcher | None,
) -> Result:
    ledger = Ledger(config.method.seed)
    if out is None:
        return _solve(build(), config, supplied, ledger, None, previous, progress)
    folder, primitives = (
        Path(out),
        ", ".join(type(part).__name__ for part in supplied or () if part is not None),
    )
    with stored.locked(folder):
        system, begun = stored.open_run(folder, build, config, primitives, resume)
        with closing(Journal(folder / stored.JOURNAL, ledger, begun)) as journal:
            _note_raised_budget(config, ledger)
            if ledger.notes.get("finished") and (folder / RESULT).exists():
                return load_result(folder)
            result = _solve(system, config, supplied, ledger, journal, previous, progress)
            save_result(folder, result)
            ledger.remember("finished", lambda: True)
            return result


def _note_raised_budget(config: Config, ledger: Ledger) -> None:
    budgets = ledger.notes.get("budgets")
    if budgets and (budget := list(spending.raised(Budget(*budgets[-1]), config))) != budgets[-1]:
        budgets.append(budget)
        ledger.notes.pop("finished", None)
        ledger.save()


def _solve(
    system: System,
    config: Config,
    supplied: Supplied | None,
    ledger: Ledger,
    journal: Journal | None,
    previous: Result | None,
    progress: Watcher | None,
) -> Result:
    ledger.limit(config.backend.max_jobs, config.backend.max_shots)
    with closing(connect(system, config, ledger, supplied)) as connection:
        backend = connection.backend
        if journal is not None:
            backend = JournalledBackend(backend, journal, connection.paid)
        noted = ledger.remember("budgets", lambda: [spending.first_budget(system, config, connection)])
        budgets = [Budget(*budget) for budget in noted]
        for warning in (warnings := depth_warnings(system, config, connection)):
            logger.warning(warning)

        def solve_within(budget: Budget, start: Result | None) -> Result:
            return solve(
                system, budget.set_in(config), backend, previous=start or previous, progress=progress
            )

        # The number of threads changes BLAS's rounding, and with it the course that a resume must retrace.
        with threadpool_limits(1, user_api="blas"):
            result = spending.spend(budgets, connection, ledger, solve_within)
    settings = budgets[-1].set_in(config).backend.model_dump(mode="json")
    if supplied is None:
        settings["device"] = connection.device
    resolved = {
        "method": result.config["method"] | {"max_evaluations": budgets[-1].evaluations},
        "backend": settings,
    }
    return result.model_copy(
        update={"config": result.config | resolved, "warnings": result.warnings + warnings}
    )
