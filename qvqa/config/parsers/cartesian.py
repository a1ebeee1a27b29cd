"""Lines of 'element x y z'. Further columns are ignored, unless they show that these are not x, y and z."""

import re

import numpy as np

from qvqa.arrays import Floats
from qvqa.config.parsers.elements import SYMBOLS, atomic_number
from qvqa.config.parsers.rows import Row, Variable
from qvqa.config.parsers.text import quoted, to_number

Table = list[list[str]]  # each atom's fields after the first


def cartesian_positions(rows: list[Row], numbers: list[int], variable: Variable | None) -> Floats:
    table = [row.fields()[1:] for row in rows]
    for row, fields, number in zip(rows, table, numbers, strict=True):
        if len(fields) < 3:
            raise row.error(
                f"{quoted(row.text)} lacks a coordinate. Write '{SYMBOLS[abs(number)]} x y z', with spaces."
            )
        if len(fields) > 6 and fields[3].isalpha() and atomic_number(fields[3]) and fields[3] not in "TF":
            raise row.error("there seem to be several atoms on this line. Give each a line of its own.")
    if layout := _other_layout(rows, numbers, table):
        raise rows[0].error(f"{layout}. Keep only the element, x, y and z.")
    return np.array(
        [[row.number(word, variable) for word in fields[:3]] for row, fields in zip(rows, table, strict=True)]
    )


def _other_layout(rows: list[Row], numbers: list[int], table: Table) -> str | None:
    if _is_numbered(rows, table):
        return "the first column looks like a running number, not like an atomic number"
    if _has_leading_column(numbers, table):
        return "each atom has four numbers, and the first looks like a charge or a flag, not like x"
    if _has_flags_between(table):
        return "each coordinate seems to be followed by a flag, as in MOPAC"
    if _has_references_first(table):
        return "this looks like ORCA's internal coordinates, which cannot be read"
    return None


def _is_numbered(rows: list[Row], table: Table) -> bool:
    """As in Gaussian's output and Tinker's files."""
    return len(rows) > 1 and all(
        row.fields()[0] == str(place)
        and len(fields) > 3
        and "." not in fields[0]
        and atomic_number(fields[0])
        for place, (row, fields) in enumerate(zip(rows, table, strict=True), 1)
    )


def _has_leading_column(numbers: list[int], table: Table) -> bool:
    """GAMESS puts the nuclear charge, and Gaussian an integer flag, before the three coordinates."""
    if not all(len(fields) == 4 and to_number(fields[3]) is not None for fields in table):
        return False
    flagged = all(fields[0] in ("0", "-1") and all("." in word for word in fields[1:]) for fields in table)
    return [to_number(fields[0]) for fields in table] == numbers or (len(table) > 1 and flagged)


def _has_flags_between(table: Table) -> bool:
    flagged = all(
        len(fields) >= 6 and all(re.fullmatch(r"[+-]?[01]", word) for word in fields[1:6:2])
        for fields in table
    )
    return flagged and any("." in fields[4] for fields in table)


def _has_references_first(table: Table) -> bool:
    """Three earlier atoms' numbers, or zeros, and then a distance, an angle and a dihedral."""
    return len(table) > 1 and all(
        len(fields) == 6
        and all(word in map(str, range(earlier + 1)) for word in fields[:3])
        and (not earlier or (fields[0] != "0" and "." in fields[3]))
        for earlier, fields in enumerate(table)
    )
