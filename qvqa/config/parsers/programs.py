"""The geometry in the files of Gaussian, ORCA and Turbomole. Their methods and options are not read."""

import re
from dataclasses import replace
from itertools import groupby, takewhile
from pathlib import Path

from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.rows import LATTICE, Frame, Row, Stated, numbered, uncommented
from qvqa.config.parsers.text import MAX_GEOMETRY_BYTES, read_text, to_number
from qvqa.config.parsers.variables import DEFINITION
from qvqa.config.parsers.xyz import read_xyz, without_lattice

CHARGE_LINE = r"([+-]?[0-9]{1,3})[ \t,]+([0-9]{1,3})(?:[ \t,]+[+-]?[0-9]+)*"
ORCA_BLOCK = r"[ \t]*\*[ \t]*(xyzfile|xyz|internal|int|gzmt)[ \t]+([+-]?[0-9]{1,3})[ \t]+([0-9]{1,3})\b(.*)"
_BASIS = re.compile(
    r"(?i)(?<![\w-])(sto-\dg|\d-\d+\+*g(?:\*+|\([\w,]+\))?|(?:aug-)?cc-p[\w-]+|def2-?[\w-]+|lanl\w+)"
)


def read_gaussian(lines: list[Row]) -> list[Frame]:
    """The first job: a route, a title, the charge and multiplicity, the atoms, and a Z-matrix's variables."""
    job = takewhile(lambda row: "--link1--" not in row.text.lower(), lines)
    rows = [
        row.of(row.text.partition("!")[0].strip()) for row in job if not row.text.lstrip().startswith("!")
    ]
    sections = [list(section) for filled, section in groupby(rows, lambda row: bool(row.text)) if filled]
    starts = (
        i
        for i, section in enumerate(sections)
        if i and section[1:] and re.fullmatch(CHARGE_LINE, section[0].text)
    )
    if (start := next(starts, None)) is None:
        raise lines[0].error(
            "this Gaussian input has no charge and multiplicity followed by atoms. "
            "A geometry cannot be taken from a checkpoint file."
        )
    route = " ".join(row.text for row in sections[0] if not row.text.startswith("%")).lower()
    header, *atoms = sections[start]
    if re.search(r"\boniom\b|\bunits?\b\S*rad", route):
        raise sections[0][-1].error("Gaussian's ONIOM layers and angles in radians cannot be read.")
    rows, stated = without_lattice([_gaussian_atom(row) for row in atoms])
    for section in takewhile(lambda section: _is_variable(section[0]), sections[start + 1 :]):
        rows += section
    charge, multiplicity = map(int, re.split(r"[\s,]+", header.text)[:2])
    unit = "bohr" if re.search(r"\bunits?\s*[=(][\s(\w,]*?\b(au|bohrs?)\b", route) else "angstrom"
    return [Frame(rows, Stated(charge, multiplicity, unit, _basis(route), warnings=stated.warnings))]


def _is_variable(row: Row) -> bool:
    """A basis set's first line, such as 'H 0', is not one."""
    is_basis = re.fullmatch(r"[A-Za-z]{1,2}\s+0", row.text)
    return bool(DEFINITION.fullmatch(row.text) and not is_basis) or row.text.lower().startswith(
        ("variables", "constants")
    )


def _gaussian_atom(row: Row) -> Row:
    """Without the label's fragment, isotope and force-field type, and the flag that freezes the atom."""
    if DEFINITION.fullmatch(row.text):
        return row
    label, *fields = row.of(re.sub(r"\([^)]*\)", " ", row.text) or "?").fields()
    label = label if label.lower().endswith("-bq") else label.partition("-")[0] or label
    return row.of(label, *(fields[1:] if len(fields) == 4 and fields[0] in ("0", "-1") else fields))


def _basis(keywords: str) -> str | None:
    return match[1].lower() if (match := _BASIS.search(keywords)) else None


def read_orca(lines: list[Row]) -> list[Frame]:
    """The first block `* xyz`, `* int` or `* gzmt`, or the file that `* xyzfile` names."""
    rows = [row.of(text) for row in lines if (text := row.text.partition("#")[0].strip())]
    found = (
        (i, match) for i, row in enumerate(rows) if (match := re.match(ORCA_BLOCK, row.text, re.IGNORECASE))
    )
    start, header = next(found, (0, None))
    if header is None:
        raise lines[0].error("this ORCA input has no block such as '* xyz 0 1'. Write the geometry as one.")
    keywords = " ".join(row.text for row in rows if row.text.startswith("!"))
    unit = "bohr" if re.search(r"(?i)\bbohrs\b", keywords) else "angstrom"
    stated, kind = Stated(int(header[2]), int(header[3]), unit, _basis(keywords)), header[1].lower()
    if kind == "xyzfile":
        path = Path(rows[0].source).parent / header[4].strip("* \t\"'").replace("\\", "/")
        frames = read_xyz(numbered(read_text(path, MAX_GEOMETRY_BYTES), str(path)))
        return [Frame(own, replace(stated, warnings=said.warnings)) for own, said in frames]
    end = next((i for i in range(start + 1, len(rows)) if rows[i].text.endswith("*")), None)
    if end is None:
        raise rows[start].error("this block of atoms is not closed by a '*', and may be cut short.")
    atoms = [_orca_atom(row) for row in rows[start + 1 : end + 1] if row.text != "*"]
    if kind.startswith("int"):
        atoms = [_as_zmatrix(row, min(index, 3)) for index, row in enumerate(atoms)]
    return [Frame(atoms, stated)] if atoms else []


def _orca_atom(row: Row) -> Row:
    if re.search(r"(?i)^q\s|^\w+\s*>|\b(newgto|addgto|newecp|z\s*=)", row.text):
        raise row.error("ORCA's point charges, and an atom's own basis, potential or charge, cannot be read.")
    text = re.sub(r"\([0-9]+\)|[$*]", " ", row.text)  # the fragment, and marks of frozen coordinates
    return row.of(re.sub(r"(?i)^da\b", "X", re.sub(r"^(\w+)\s*:", r"\1: ", text)).strip() or "?")


def _as_zmatrix(row: Row, needed: int) -> Row:
    label, *fields = row.words(7, "an element, three atoms' numbers, a distance, an angle and a dihedral")
    return row.of(label, *(word for pair in zip(fields[:needed], fields[3:], strict=False) for word in pair))


def read_turbomole(lines: list[Row]) -> list[Frame]:
    """The group `$coord`, with the charge and the unpaired electrons that `$eht` gives to xtb."""
    groups: dict[str, list[Row]] = {"": (group := [])}
    for row in uncommented(lines):
        if row.text.startswith("$"):
            group = groups.setdefault(row.text.lower().split()[0], [])
        group.append(row)
    header, *listed = groups.get("$coord") or lines[:1]
    if not listed or "frac" in header.text.lower():
        raise header.error("this Turbomole file has no Cartesian atoms under $coord. Name the file that has.")
    atoms = []
    for row in listed:
        x, y, z, element, *_ = row.words(4, "x, y, z and an element")
        atoms.append(row.of("X" if element.lower() == "q" else element, x, y, z))
    settings = " ".join(row.text for key in ("$eht", "$chrg", "$spin") for row in groups.get(key, []))
    charge, unpaired = (
        header.whole(match[1]) if (match := re.search(rf"(?i)(?:{key})\s*(\S+)", settings)) else None
        for key in (r"charge\s*=|\$chrg", r"unpaired\s*=|\$spin")
    )
    is_periodic = any(row.text.split()[1:] != ["0"] for row in groups.get("$periodic", []))
    unit = "angstrom" if "ang" in header.text.lower() else "bohr"
    multiplicity = None if unpaired is None else unpaired + 1
    return [Frame(atoms, Stated(charge, multiplicity, unit, warnings=(LATTICE,) * is_periodic))]


def read_gaussian_output(lines: list[Row]) -> list[Frame]:
    """The last geometry that was printed."""
    tables = _tables(lines, "Input orientation:", 5) or _tables(lines, "(Standard|Z-Matrix) orientation:", 5)
    geometries: list[list[Row]] = []
    for table in tables:
        geometries.append([])
        for row in table:
            words = row.words(6, "a number, an atomic number, a type, x, y and z")
            if 0 < (number := row.whole(words[1])) < len(SYMBOLS):
                geometries[-1].append(row.of("@" * (words[2] == "1000") + SYMBOLS[number], *words[3:6]))
    return _last(geometries, lines, r"Charge\s*=\s*(\S+)\s+Multiplicity", r"Multiplicity\s*=\s*(\S+)")


def read_orca_output(lines: list[Row]) -> list[Frame]:
    """The last geometry that was printed. Only the table in atomic units shows which atoms are ghosts."""
    geometries = _tables(lines, r"CARTESIAN COORDINATES \(ANGSTROEM\)", 2)
    for table in _tables(lines, r"CARTESIAN COORDINATES \(A\.U\.\)", 3)[-1:] if geometries else []:
        ghosts = [to_number(row.words(3, "a nuclear charge")[2]) == 0 for row in table]
        for index, (row, is_ghost) in enumerate(zip(geometries[-1], ghosts, strict=False)):
            if is_ghost and re.match(r"(?!XX|DA)[A-Za-z]+\s", row.text):
                geometries[-1][index] = row.of("@" + row.text)
    geometries = [[_orca_atom(row) for row in table] for table in geometries]
    return _last(
        geometries, lines, r"Total Charge\s+Charge\s+\.+\s*(\S+)", r"Multiplicity\s+Mult\s+\.+\s*(\S+)"
    )


def _tables(lines: list[Row], title: str, skipped: int) -> list[list[Row]]:
    """The rows from `skipped` lines below each title to the next rule or blank line."""
    tables = []
    for start in (i + skipped for i, row in enumerate(lines) if re.fullmatch(title, row.text.strip())):
        end = next((i for i in range(start, len(lines)) if not lines[i].text.strip("- \t")), None)
        if end is None or end == len(lines) - 1:
            raise lines[-1].error("the output ends within a geometry. Remove that part, or finish the job.")
        tables.append([row.of(row.text.strip()) for row in lines[start:end]])
    return tables


def _last(geometries: list[list[Row]], lines: list[Row], *patterns: str) -> list[Frame]:
    if not geometries or not geometries[-1]:
        return []
    charge, multiplicity = (
        next((row.whole(match[1]) for row in lines if (match := re.search(pattern, row.text))), None)
        for pattern in patterns
    )
    count = len({tuple(row.text for row in geometry) for geometry in geometries})
    warnings = (f"The output holds {count} geometries, of which the last was taken.",) * (count > 1)
    return [Frame(geometries[-1], Stated(charge, multiplicity, "angstrom", warnings=warnings))]
