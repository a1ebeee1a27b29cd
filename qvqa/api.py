"""The entry points that take a config."""

from functools import partial
from typing import TYPE_CHECKING

from qvqa import running
from qvqa.backends.factory import open_backend
from qvqa.config import ConfigSource, load_config
from qvqa.errors import InputError
from qvqa.method import first_objective
from qvqa.result import Result
from qvqa.running import Folder
from qvqa.storage.runs import Watcher
from qvqa.variational.objective import Objective

if TYPE_CHECKING:
    from qiskit.passmanager import BasePassManager
    from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2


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
    loaded, supplied = load_config(config), running.supplied_primitives(estimator, sampler, pass_manager)
    running.check_resumable(out, resume)
    if running.needs_mean_field(loaded):
        from qvqa.interop.multireference import run_molecule

        return run_molecule(loaded, supplied, out, resume, progress)
    build = partial(running.system_for, loaded, supplied)
    return running.run_system(build, loaded, supplied=supplied, out=out, resume=resume, progress=progress)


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
    loaded, supplied = load_config(config), running.supplied_primitives(estimator, sampler, pass_manager)
    if (
        supplied is None
        and loaded.backend.kind == "ibm"
        and None in (loaded.backend.max_shots, loaded.backend.max_jobs)
    ):
        raise InputError('an objective on backend.kind = "ibm" needs backend.max_shots and backend.max_jobs.')
    system = running.system_for(loaded, supplied)
    return first_objective(system, loaded, open_backend(system, loaded, supplied))
