"""Finding, reading and overriding a config."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qvqa.config.checking import suggestion, tidy, validate
from qvqa.config.electrons import check_electrons
from qvqa.config.examples import example_paths
from qvqa.config.model import Config
from qvqa.config.molecule import SOURCES
from qvqa.config.parsers.formats import READABLE, by_content, by_name
from qvqa.config.parsers.text import plain, quoted, read_head, read_text
from qvqa.config.parsers.xyz import begins_like_atoms
from qvqa.config.stated import with_stated
from qvqa.errors import InputError

ConfigSource = Config | str | os.PathLike[str] | Mapping[str, Any]
_MAX_BYTES = 2**20
_STRAIGHT_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019", '"""\'\'')


def load_config(source: ConfigSource, overrides: Iterable[str] = ()) -> Config:
    """A checked config from a path, a shipped example's name, a Config or a dict.

    The path may also be that of a geometry or an FCIDUMP, with every other key at its default.
    Each override is "section.key=value". Files are named relative to the config file, or to the current
    folder where there is none and in overrides; the returned config names them by absolute paths.
    """
    if isinstance(source, Config):
        return _resolve(source.model_dump(exclude_unset=True), Path(), overrides)
    if isinstance(source, Mapping):
        return _resolve(source, Path(), overrides)
    overrides = list(overrides)
    example = None if os.path.isfile(source) else example_paths().get(os.fspath(source).lower())
    path = example or _existing(Path(os.path.expanduser(source)))
    key = _molecule_key(path)
    text = "" if key else read_text(path, _MAX_BYTES)
    try:
        return _resolve({"molecule": {key: path.name}} if key else _parse_toml(text), path.parent, overrides)
    except InputError as error:
        if key and str(error).startswith(str(path.absolute())):
            raise
        raise InputError(f"{source_name(source, overrides)}: {error}") from None


def source_name(source: str | os.PathLike[str], overrides: list[str] | None) -> str:
    """For messages, which must not blame the file for what an override did."""
    return f"{os.fspath(source)}{' with --set' if overrides else ''}"


def _existing(path: Path) -> Path:
    if os.path.exists(path):
        return path
    if os.path.isfile(fuller := f"{path}.toml"):
        remedy = f"Did you mean '{fuller}'?"
    else:
        remedy = "Check the path." if len(path.parts) > 1 else suggestion(path.stem.lower(), example_paths())
    raise InputError(f"{path}: no such file or shipped example. {remedy}")


def _molecule_key(path: Path) -> str | None:
    """The key under [molecule], if this file is a geometry or integrals, which stand for a whole config."""
    if path.suffix.lower() == ".toml" or not path.is_file():  # a pipe can be read only once
        return None
    head = read_head(path)
    if re.search(r"""(?im)^\s*\[?\s*molecule\s*[\].=]""", head):
        return None
    found = by_content(head) or by_name(path.name)
    if found.name == "FCIDUMP" if found else "fcidump" in path.name.lower():
        return "fcidump"
    return "xyz" if found or begins_like_atoms(head) else None


def _parse_toml(text: str) -> dict[str, Any]:
    # What a word processor or a habit from Python does to a file is undone only if it is not valid as it is.
    repaired = plain(text).translate(_STRAIGHT_QUOTES)
    repaired = re.sub(r"(?i)=[ \t]*(true|false)\b", lambda match: match[0].lower(), repaired)
    for attempt in (text, repaired):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            problem = str(error)
    raise InputError(f"not valid TOML: {problem}. {_toml_remedy(problem, repaired)}")


def _toml_remedy(problem: str, text: str) -> str:
    if begins_like_atoms(text) or by_content(text):
        return 'This looks like a molecule. Name it in a config, with xyz = "..." or fcidump = "...".'
    if "molecule" not in text.lower():
        return f"It is no known kind of geometry either. {READABLE}"
    place = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return "Write paths with forward slashes, or in single quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write a decimal point, not a comma."
    if "overwrite" in problem or "twice" in problem:
        return "Give each key and section once."
    return 'Write key = value, with text in "quotes" and several lines of it in """triple quotes""".'


def _resolve(data: Mapping[str, Any], folder: Path, overrides: Iterable[str]) -> Config:
    tidied = _anchor_paths(tidy(data), folder)
    for override in overrides:
        change = _anchor_paths(tidy(_parse_override(override)), Path())
        _drop_replaced_source(tidied, change)
        _replace(tidied, change, depth=override.partition("=")[0].count(".") + 1)
    config = validate(tidied)
    for geometry in config.geometries()[:1]:
        config = config.model_copy(update={"molecule": with_stated(config.molecule, geometry)})
        check_electrons(geometry.protons - config.molecule.charge, config)
    return config


def _anchor_paths(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    molecule = data.get("molecule")
    for key in ("xyz", "fcidump"):
        if isinstance(molecule, dict) and isinstance(molecule.get(key), str | os.PathLike):
            name = os.fspath(molecule[key]).replace("\\", "/")
            if "\0" in name:
                raise InputError(f"molecule.{key}: {quoted(name)} is not a file name. Check the path.")
            molecule[key] = str((folder / os.path.expanduser(name)).absolute())
    return data


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {quoted(override)}: write section.key=value, such as states.count=4.")
    value: Any
    try:
        value = tomllib.loads(f"value = {plain(text)}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()  # a shell has usually eaten the quotes
    for part in reversed(key.split(".")):
        value = {part: value}
    return dict(value)


def _drop_replaced_source(data: dict[str, Any], change: dict[str, Any]) -> None:
    old, new = data.get("molecule"), change.get("molecule")
    if isinstance(old, dict) and isinstance(new, dict) and new.keys() & set(SOURCES):
        for key in SOURCES:
            old.pop(key, None)


def _replace(data: dict[str, Any], change: dict[str, Any], depth: int) -> None:
    """Sets the key that lies `depth` tables down. A table given there adds to one that holds settings."""
    for key, value in change.items():
        old = data.get(key)
        if (
            isinstance(value, dict)
            and isinstance(old, dict)
            and (depth > 1 or not _is_whole(key, old, value))
        ):
            _replace(old, value, depth - 1)
        else:
            data[key] = value


def _is_whole(key: str, old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether the new table is one choice, which the old one's entries would change."""
    return key in ("basis", "orbitals", "symmetry") or "labels" in old | new
