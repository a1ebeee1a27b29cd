"""A config without a molecule, for a problem that comes from Python."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qvqa.backends.connection import Supplied
from qvqa.config import Config
from qvqa.config.checking import tidy, validate
from qvqa.config.limits import exceeded_limit
from qvqa.config.parsers.text import read_text
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.fermions.wanted import check_states
from qvqa.running import limiting_config

Settings = Mapping[str, Any] | str | os.PathLike[str] | None

_MAX_BYTES = 2**20
_SECTIONS = "[states], [method] and [backend]"


def load_settings(settings: Settings) -> Config:
    """Checked like any config. Its `molecule` is None."""
    if isinstance(settings, str | os.PathLike):
        try:
            settings = tomllib.loads(read_text(Path(settings), _MAX_BYTES))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{settings}: not valid TOML: {error}.") from None
    if not isinstance(settings, Mapping | None):
        raise InputError(
            f"settings must be a dict or a TOML file's path, with {_SECTIONS}, but got a "
            f"{type(settings).__name__}. An Estimator goes in `estimator=`."
        )
    sections = tidy(settings or {})
    if extra := sections.keys() & {"molecule", "scan"}:
        raise InputError(f"settings: remove [{min(extra)}]. The problem is given, so only {_SECTIONS} apply.")
    return validate(sections | {"molecule": {"fcidump": ""}}).model_copy(update={"molecule": None})


def check_size(
    orbitals: int, electrons: tuple[int, int], config: Config, supplied: Supplied | None, remedy: str
) -> None:
    """Before any integral is transformed."""
    backend = limiting_config(config, supplied).backend
    if limit := exceeded_limit(backend.kind, backend.shots is not None, orbitals, *electrons):
        raise InputError(
            f"problem: {sum(electrons)} electrons in {orbitals} orbitals are too many for the "
            f"'{backend.kind}' backend, whose limit is {limit}. {remedy}"
        )


def check_wanted(system: System, config: Config) -> None:
    """Refuses a spin, an irrep or a number of states that the system does not have."""
    wanted, least = config.states.multiplicity, system.n_alpha - system.n_beta + 1
    if wanted is not None and (wanted < least or (wanted - least) % 2):
        raise InputError(
            f"states.spin: {system.n_alpha} and {system.n_beta} electrons of each spin have no "
            f"{config.states.spin} states. Choose another spin, or change the problem's electrons."
        )
    check_states(system, config.states)
