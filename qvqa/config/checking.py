"""From loosely spelt data to a Config, or to one message that names the key."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from qvqa.config.model import Config
from qvqa.config.parsers.text import quoted
from qvqa.errors import InputError

_OTHER_NAMES = {
    "geometry": "atoms",
    "basis_set": "basis",
    "nstates": "count",
    "n_states": "count",
    "num_states": "count",
    "nroots": "count",
    "irrep": "symmetry",
    "wfnsym": "symmetry",
    "freeze_core": "frozen_core",
}
_REMEDIES = {
    "spin": "Set molecule.multiplicity (2S+1), or spin under [states].",
    "step": "Give start, stop and the number of points, or a list of values, under [scan].",
    "symmetry": "Symmetry is found from the geometry. Choose an irrep under [states], or do without symmetry "
    "with method.spatial_symmetry = false.",
}
_SPELLINGS = {
    "unit": dict.fromkeys(["a", "ang", "angstroms", "\u00e5", "\u00e5ngstr\u00f6m"], "angstrom")
    | dict.fromkeys(["au", "a.u.", "bohrs"], "bohr"),
    "orbitals": {"optimized": "optimised", "hf": "hartree-fock", "hartree_fock": "hartree-fock"},
}


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the closest choice, or else all of them."""
    choices = list(choices)
    close = get_close_matches(word, choices, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(choices)}."


def tidy(data: Mapping[Any, Any], model: type[BaseModel] = Config, prefix: str = "") -> dict[str, Any]:
    """Keys and choices in their standard spelling. Unknown ones are refused."""
    tidied: dict[str, Any] = {}
    for written, value in data.items():
        key = str(written).strip().lower().replace("-", "_")
        if key not in model.model_fields:
            raise InputError(f"unknown key {quoted(prefix + str(written))}. {_key_remedy(key, model)}")
        if key in tidied:
            raise InputError(f"{prefix}{key} is given twice. Remove one.")
        tidied[key] = _tidy_value(value, model.model_fields[key].annotation, prefix + key)
    return tidied


def _tidy_value(value: Any, annotation: Any, key: str) -> Any:
    kinds = (annotation, *get_args(annotation))
    if (section := _section(annotation)) and isinstance(value, Mapping):
        return tidy(value, section, key + ".")
    if isinstance(value, bool) and bool not in kinds:
        raise InputError(f"{key}: cannot be true or false. Give it a value, or remove it.")
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    if isinstance(value, str) and choices and all(isinstance(choice, str) for choice in choices):
        word = value.strip().lower()
        word = _SPELLINGS.get(key.rpartition(".")[2], {}).get(word, word)
        if word not in choices:
            raise InputError(f"{key}: unknown value {quoted(value)}. {suggestion(word, choices)}")
        return word
    return value


def _section(annotation: Any) -> type[BaseModel] | None:
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _key_remedy(key: str, model: type[BaseModel]) -> str:
    key = _OTHER_NAMES.get(key, key)
    if key in _REMEDIES and key not in model.model_fields:
        return _REMEDIES[key]
    if key not in model.model_fields:
        for name, field in Config.model_fields.items():
            if (section := _section(field.annotation)) and key in section.model_fields:
                return f"Write '{key}' under [{name}]."
    return suggestion(key, model.model_fields)


def validate(data: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = ".".join(str(part) for part in error["loc"])
    if error["type"] == "missing":
        remedy = (
            'Add a [molecule] section with atoms = "H 0 0 0; H 0 0 0.735".'
            if key == "molecule"
            else "Add it."
        )
        raise InputError(f"{key} is missing. {remedy}")
    if error["type"] == "value_error":
        raise InputError(f"{key}: {error['msg'].removeprefix('Value error, ')}")
    if error["type"] == "model_type":
        form = "{ electrons = 6, orbitals = 6 }" if key.endswith("active_space") else f"a [{key}] section"
        raise InputError(f"{key}: must be a table. Write it as {form}.")
    expected = error["msg"].removeprefix("Input ").partition(", unable")[0].replace("tuple", "list")
    raise InputError(f"{key}: {expected[0].lower()}{expected[1:]}; got {quoted(str(error['input']))}.")
