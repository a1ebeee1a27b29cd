"""Variables that a geometry defines for itself, as Z-matrices often do."""

import re

from qvqa.config.parsers.elements import atomic_number
from qvqa.config.parsers.rows import Row, Variable, linear_term
from qvqa.config.parsers.text import quoted, to_number

# "r = 0.74", or as Gaussian also has it "r 0.74", perhaps with a flag and the steps of its own scan.
DEFINITION = re.compile(
    r"(?P<name>[A-Za-z]\w*)(?:\s*(?P<equals>=)\s*|[\s,]+)(?P<value>[^\s,=]+(?:,[0-9]+)?)"
    r"(?:[\s,]+(?P<flag>[SsFf])\b.*)?"
)
_NAME = re.compile(r"[a-z]\w*")
_HEADING = re.compile(r"(?i)(variables|constants):?")
_SETTINGS = ("charge", "mult", "spin", "unit", "basis", "symm")


def with_values(rows: list[Row], scanned: Variable | None) -> list[Row]:
    """The rows of atoms, with values in place of the names that other rows define. A scan's value wins."""
    atoms: list[Row] = []
    values: dict[str, float] = {}
    used = {name for row in rows for name in _NAME.findall(re.sub(r"^\w+", "", row.text.lower()))}
    for row in rows:
        if (match := DEFINITION.fullmatch(row.text)) and _is_definition(match, used):
            _define(values, row, match, used, scanned)
        elif not _HEADING.fullmatch(row.text):
            atoms.append(row)
    if not atoms:
        raise rows[0].error("there are only definitions. Add atoms, such as 'H 0 0 0'.")
    if not values:
        return atoms
    places = (2, 4, 6) if len(atoms[0].fields()) == 1 else (1, 2, 3)
    return [
        row.of(*(_value(word, values) if i in places else word for i, word in enumerate(row.fields())))
        for row in atoms
    ]


def _is_definition(match: re.Match[str], used: set[str]) -> bool:
    """'H 0.74' is an atom's row that lacks a field, unless H is used as a variable."""
    is_spare = atomic_number(match["name"]) is None and to_number(match["value"]) is not None
    return bool(match["equals"]) or match["name"].lower() in used or is_spare


def _define(
    values: dict[str, float], row: Row, match: re.Match[str], used: set[str], scanned: Variable | None
) -> None:
    name = match["name"].lower()
    if name not in used and name.startswith(_SETTINGS):
        raise row.error(f"{quoted(row.text)} is a definition of a setting. Write it as a key of the config.")
    if name in values:
        raise row.error(f"{match['name']} is defined twice. Remove one.")
    if scanned and name == scanned.name.lower():
        return
    if match["flag"] in ("S", "s"):
        raise row.error(
            f'this asks Gaussian for a scan. Set variable = "{name}" and its values under [scan].'
        )
    values[name] = row.number(_value(match["value"], values), scanned)


def _value(word: str, values: dict[str, float]) -> str:
    names = (name for name in _NAME.findall(word.lower()) if name in values)
    terms = (linear_term(word, Variable(name, values[name])) for name in names)
    return next((repr(term) for term in terms if term is not None), word)
