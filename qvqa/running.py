"""One run, from a system to its result."""

import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect, open_backend
from qvqa.config import Config, ConfigSource, load_config
from qvqa.config.backend import BackendConfig
from qvqa.cost import check_before_start, tariff_of, with_costs
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.method import first_objective, graded_result
from qvqa.method.plan import make_plan
from qvqa.method.search import Stage
from qvqa.result import Result
from qvqa.storage.runs import Watcher, open_run
from qvqa.variational.objective import Objective

if TYPE_CHECKING:
    from qiskit.passmanager import BasePassManager
    from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

Folder = str | os.PathLike[str]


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
    build = partial(system_for, loaded, supplied)
    return run_system(build, loaded, supplied=supplied, out=out, resume=resume, progress=progress)


def build_objective(
    config: ConfigSource,
    estimator: "BaseEstimatorV2 | None" = None,
    *,
    sampler: "BaseSamplerV2 | None" = None,
    pass_manager: "BasePassManager | None" = None,
) -> Objective:
    """The objective over all of the config's states, as a run starts it. The arguments are those of `run`.

    Nothing is measured until it is called. It keeps to the limits that the config sets, and has no others.
    """
    loaded, supplied = load_config(config), supplied_primitives(estimator, sampler, pass_manager)
    if (
        supplied is None
        and loaded.backend.kind == "ibm"
        and None in (loaded.backend.max_shots, loaded.backend.max_jobs)
    ):
        raise InputError('an objective on backend.kind = "ibm" needs backend.max_shots and backend.max_jobs.')
    system = system_for(loaded, supplied)
    return first_objective(system, loaded, open_backend(system, loaded, supplied))


def run_system(
    system: System | Callable[[], System],
    config: Config,
    *,
    supplied: Supplied | None = None,
    previous: Result | None = None,
    out: Folder | None = None,
    resume: bool = False,
    progress: Watcher | None = None,
) -> Result:
    """A run on these integrals, warm-started from `previous`. With nothing to resume, it starts.

    Integrals that are costly to make may come as a function, which a resumed run does not call.
    """
    build = system if callable(system) else lambda: system
    primitives = ", ".join(type(part).__name__ for part in supplied or () if part is not None)
    with open_run(None if out is None else Path(out), resume, build, config, primitives, progress) as run:
        if (result := run.finished_result()) is not None:
            return result
        # The number of threads changes BLAS's rounding, and with it the questions that a resume must repeat.
        with (
            closing(connect(run.system, config, run.ledger, supplied)) as connection,
            threadpool_limits(1, user_api="blas"),
        ):
            plan = make_plan(run.system, config, run.backend(connection), tariff_of(connection))
            search = run.first_search(plan, previous)
            warnings = check_before_start(plan, search, connection, run.ledger)
            while search.stage is not Stage.DONE:
                search = run.advance(plan, search)
            result = with_costs(graded_result(plan, search), search, connection, run.ledger, warnings)
        run.keep(result)
        return result


def supplied_primitives(estimator: object, sampler: object, pass_manager: object) -> Supplied | None:
    if estimator is None and (sampler is not None or pass_manager is not None):
        raise InputError("sampler and pass_manager go with an estimator. Pass one, or leave them out.")
    return None if estimator is None else Supplied(estimator, sampler, pass_manager)


def limiting_config(config: Config, supplied: Supplied | None) -> Config:
    """An Estimator of the user's has the size limit of the kind that it resembles, not of the config's."""
    if supplied is None:
        return config
    from qvqa.backends.qiskit.supplied import nearest_kind

    return config.model_copy(update={"backend": BackendConfig(kind=nearest_kind(supplied.estimator))})


def system_for(config: Config, supplied: Supplied | None) -> System:
    from qvqa.chemistry import build_system  # PySCF is slow to import, and a resumed run needs no SCF

    return build_system(limiting_config(config, supplied))
