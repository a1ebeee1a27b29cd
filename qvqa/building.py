"""The objective on its own, for inspection or for another optimizer."""

from typing import TYPE_CHECKING

from qvqa.backends.factory import open_backend
from qvqa.config import ConfigSource, load_config
from qvqa.errors import InputError
from qvqa.method import first_objective
from qvqa.running import supplied_primitives, system_for
from qvqa.variational.objective import Objective

if TYPE_CHECKING:
    from qiskit.passmanager import BasePassManager
    from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2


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
