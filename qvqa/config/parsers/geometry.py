"""Geometries: Cartesian lines with or without an XYZ header, several XYZ frames, or a Z-matrix."""

import re
from dataclasses import dataclass

import numpy as np

from qvqa.arrays import Floats
from qvqa.config.limits import MAX_ATOMS
from qvqa.config.parsers.cartesian import cartesian_positions
from qvqa.config.parsers.elements import DUMMY, SYMBOLS, atomic_number
from qvqa.config.parsers.rows import Row, Variable
from qvqa.config.parsers.text import plain, quoted, to_number
from qvqa.config.parsers.zmatrix import varies_an_angle, zmatrix_positions
from qvqa.errors import InputError

ANGSTROM_PER_BOHR = 0.52917721092  # PySCF's value, so that energies agree with it to the last digit
_CLOSEST_ANGSTROM = 0.05
_COLUMN_TITLES = re.compile(r"(?:[a-z]{4,}[\s,;]+)?x[\s,;]+y[\s,;]+z(?:[\s,;].*)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Geometry:
    numbers: tuple[int, ...]  # atomic numbers
    positions: Floats  # (atoms, 3), in bohr
    scans_angle: bool = False  # the scanned variable stands in an angle, and not only in lengths

    def distances(self) -> Floats:
        """Between all atoms, in bohr, with infinity on the diagonal."""
        distances: Floats = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        np.fill_diagonal(distances, np.inf)
        return distances


def parse_frames(text: str, source: str, unit: str, variable: Variable | None = None) -> list[Geometry]:
    """Every geometry in the text. `source` names the text in messages."""
    lines = re.split(r"\r\n|\r|\n", plain(text))
    rows = [Row(source, number, re.split("[#!]", line)[0].strip()) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if row.text.strip(",; \t")]
    if rows and _COLUMN_TITLES.fullmatch(rows[0].text):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{source}: there are no atoms. Write one a line, such as 'H 0 0 0.735'.")
    frames = _xyz_frames(rows) if _count(rows[0]) is not None else [_split_at_semicolons(rows)]
    geometries = [_geometry(frame, unit, variable) for frame in frames]
    for frame, geometry in zip(frames, geometries, strict=True):
        if geometry.numbers != geometries[0].numbers:
            raise frame[0].error(
                "this frame's atoms differ from the first's. List the same, in the same order."
            )
    return geometries


def _count(row: Row) -> int | None:
    match = re.fullmatch(r"([0-9]{1,9})(?:\s+atoms?)?[,;\s]*", row.text, re.IGNORECASE)
    return int(match[1]) if match else None


def _xyz_frames(rows: list[Row]) -> list[list[Row]]:
    frames = []
    start = 0
    while start < len(rows):
        header = rows[start]
        count = _count(header) or 0
        # The comment may itself be a number, so the next frame is looked for after it.
        end = next((i for i in range(start + 2, len(rows)) if _count(rows[i]) is not None), len(rows))
        body = rows[start + 1 : end]
        if body and _is_comment(body[0], header, surplus=len(body) - count):
            body = body[1:]
        if not body or len(body) != count:
            raise header.error(
                f"the header announces {count} atoms, but {len(body)} lines follow its comment. "
                "Correct the count or the list."
            )
        frames.append(body)
        start = end
    return frames


def _is_comment(row: Row, header: Row, surplus: int) -> bool:
    """Whether the first line with text after an XYZ header is its comment, which may be blank or left out."""
    words = re.split(r"[\s,;]+", row.text)
    numbers = sum(to_number(word) is not None for word in words[1:4])
    has_element = atomic_number(words[0]) is not None and len(words) >= 4
    if surplus == 1:
        return not (has_element and numbers == 3)
    # Where the count is right without a comment, even a mistyped atom or a scanned one is an atom.
    return row.line == header.line + 1 and not (has_element and numbers >= 1)


def _split_at_semicolons(rows: list[Row]) -> list[Row]:
    """A semicolon separates atoms, as in 'H 0 0 0; H 0 0 1', unless it separates one atom's fields."""
    split = []
    for row in rows:
        parts = [part.strip() for part in row.text.split(";") if part.strip(", \t")]
        if len(parts) >= 4 and not re.search(r"\s", "".join(parts)) and "," not in parts[0]:
            parts = [row.text]
        split += [Row(row.source, row.line, part) for part in parts if part]
    return split


def _geometry(rows: list[Row], unit: str, variable: Variable | None) -> Geometry:
    if len(rows) > MAX_ATOMS:
        raise rows[MAX_ATOMS].error(f"more than the limit of {MAX_ATOMS} atoms. Use a smaller molecule.")
    _refuse_what_is_no_atom(rows)
    numbers = [row.element(row.fields()[0]) for row in rows]
    is_zmatrix = len(rows[0].fields()) == 1
    positions = (
        zmatrix_positions(rows, variable) if is_zmatrix else cartesian_positions(rows, numbers, variable)
    )
    real = [index for index, number in enumerate(numbers) if number != DUMMY]
    if not real:
        raise rows[0].error("there are only dummy atoms. Add a real one.")
    bohr = positions[real] / (ANGSTROM_PER_BOHR if unit == "angstrom" else 1.0)
    scans_angle = is_zmatrix and variable is not None and varies_an_angle(rows)
    geometry = Geometry(tuple(numbers[index] for index in real), bohr, scans_angle)
    _check_separation(geometry, [rows[index] for index in real])
    return geometry


def _refuse_what_is_no_atom(rows: list[Row]) -> None:
    first = rows[0]
    if re.fullmatch(r"[+-]?[0-9]+[\s,]+[0-9]+", first.text):
        raise first.error("this looks like a charge and a multiplicity. Set them as keys under [molecule].")
    # Alone, H2 would pass for the label of one hydrogen atom, and CO for cobalt.
    if len(rows) == 1 and len(first.fields()) == 1 and first.text not in SYMBOLS:
        if first.text.lower().endswith(".xyz"):
            raise first.error(f'this is the name of a file. Write xyz = "{first.text}" in place of atoms.')
        raise first.error(
            f"{quoted(first.text)} is not a geometry. Give coordinates, as in 'H 0 0 0; H 0 0 0.735'."
        )
    for row in rows:
        if re.fullmatch(r"[A-Za-z]\w*\s*=\s*\S+", row.text):
            raise row.error(
                f"{quoted(row.text)} is a definition. Write a variable's value in its place, "
                "and settings as keys of the config."
            )


def _check_separation(geometry: Geometry, rows: list[Row]) -> None:
    distances = geometry.distances() * ANGSTROM_PER_BOHR
    first, second = np.unravel_index(np.argmin(distances), distances.shape)
    if distances[first, second] < _CLOSEST_ANGSTROM:
        raise rows[second].error(
            f"atoms {first + 1} and {second + 1} are on top of each other "
            f"({distances[first, second]:.3g} angstrom apart). Remove or move one of them."
        )
