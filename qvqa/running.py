"""One run, from a system to its result."""

import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from threadpoolctl import threadpool_limits

from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect
from qvqa.config import Config
from qvqa.config.backend import BackendConfig
from qvqa.cost import check_before_start, fit_samples, tariff_of, with_costs
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.method import graded_result
from qvqa.method.plan import make_plan
from qvqa.method.search import Stage
from qvqa.result import Result
from qvqa.storage.runs import Watcher, open_run

Folder = str | os.PathLike[str]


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
    folder = None if out is None else Path(out)
    with open_run(folder, resume, build, config, primitive_names(supplied), progress) as run:
        if (result := run.finished_result()) is not None:
            return result
        # The number of threads changes BLAS's rounding, and with it the questions that a resume must repeat.
        with (
            closing(connect(run.system, config, run.ledger, supplied)) as connection,
            threadpool_limits(1, user_api="blas"),
        ):
            plan = make_plan(run.system, config, run.backend(connection), tariff_of(connection))
            notes = fit_samples(plan, connection.backend, run.ledger)
            search = run.first_search(plan, previous)
            warnings = check_before_start(plan, search, connection, run.ledger)
            while search.stage is not Stage.DONE:
                search = run.advance(plan, search)
            result = with_costs(graded_result(plan, search), search, connection, run.ledger, warnings, notes)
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


def primitive_names(supplied: Supplied | None) -> str:
    return ", ".join(type(part).__name__ for part in supplied or () if part is not None)


def needs_mean_field(config: Config) -> bool:
    """Whether the run needs more of the molecule than its active space's integrals."""
    return config.molecule.orbitals == "optimised" or config.method.correction is not None


def check_resumable(out: Folder | None, resume: bool) -> None:
    if resume and (out is None or not Path(out).is_dir()):
        raise InputError(f"{'out' if out is None else out}: there is no run to resume. Name its folder.")
