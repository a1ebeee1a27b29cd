"""Geometries from text in any of the formats that are read."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from qvqa.arrays import Floats
from qvqa.config.limits import MAX_ATOMS
from qvqa.config.parsers.cartesian import cartesian_positions
from qvqa.config.parsers.elements import DUMMY, SYMBOLS
from qvqa.config.parsers.formats import by_name, reader_for
from qvqa.config.parsers.rows import Frame, Row, Stated, Variable, numbered
from qvqa.config.parsers.text import quoted
from qvqa.config.parsers.variables import with_values
from qvqa.config.parsers.zmatrix import varies_an_angle, zmatrix_positions
from qvqa.errors import InputError

ANGSTROM_PER_BOHR = 0.52917721092  # PySCF's value, so that energies agree with it to the last digit
_CLOSEST_ANGSTROM = 0.05


@dataclass(frozen=True, eq=False)
class Geometry:
    """Atoms and their positions, with what else their file said."""

    numbers: tuple[int, ...]  # atomic numbers, negative for ghosts
    positions: Floats  # (atoms, 3), in bohr
    unit: str = "bohr"  # that of the text
    scans_angle: bool = False  # the scanned variable stands in an angle, and not only in lengths
    stated: Stated = field(default_factory=Stated)

    @property
    def protons(self) -> int:
        return sum(max(number, 0) for number in self.numbers)

    @property
    def symbols(self) -> list[str]:
        return [("GHOST-" if number < 0 else "") + SYMBOLS[abs(number)] for number in self.numbers]

    def without_ghosts(self) -> "Geometry":
        real = [atom for atom, number in enumerate(self.numbers) if number > 0]
        return replace(
            self, numbers=tuple(self.numbers[atom] for atom in real), positions=self.positions[real]
        )

    def distances(self) -> Floats:
        """Between all atoms, in bohr, with infinity on the diagonal."""
        distances: Floats = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        np.fill_diagonal(distances, np.inf)
        return distances


def parse_frames(text: str, source: str, unit: str, variable: Variable | None = None) -> list[Geometry]:
    """Every geometry in the text. `source` names it in messages; `unit` holds unless its format has one."""
    lines = numbered(text, source)
    frames = reader_for("\n".join(line.text for line in lines), source)(lines)
    if not frames:
        raise InputError(f"{source}: there are no atoms. Write one a line, such as 'H 0 0 0.735'.")
    geometries = [_geometry(frame, frame.stated.unit or unit, variable) for frame in frames]
    first = frames[0].stated
    for (rows, stated), geometry in zip(frames, geometries, strict=True):
        if geometry.numbers != geometries[0].numbers:
            raise rows[0].error(
                "this frame's atoms differ from the first's. List the same, in the same order."
            )
        if stated.charge not in (None, first.charge or 0) or stated.multiplicity not in (
            None,
            first.multiplicity,
        ):
            raise rows[0].error(
                "this frame's charge or multiplicity differs from the first's. Give each molecule a file of "
                "its own, or remove those numbers."
            )
    if (
        abs(first.charge or 0) > 1000
        or not 0 < (1 if first.multiplicity is None else first.multiplicity) < 1000
    ):
        raise InputError(f"{source}: its charge or multiplicity is impossible. A multiplicity is 2S+1.")
    return geometries


def _geometry(frame: Frame, unit: str, variable: Variable | None) -> Geometry:
    rows = with_values(frame.rows, variable)
    if len(rows) > MAX_ATOMS:
        raise rows[MAX_ATOMS].error(f"more than the limit of {MAX_ATOMS} atoms. Use a smaller molecule.")
    _refuse_what_is_no_atom(rows)
    numbers = [row.element(row.fields()[0]) for row in rows]
    is_zmatrix = len(rows[0].fields()) == 1
    positions = (
        zmatrix_positions(rows, variable) if is_zmatrix else cartesian_positions(rows, numbers, variable)
    )
    if max(numbers) <= DUMMY:
        raise rows[0].error("there are only dummy atoms or ghosts. Add a real one.")
    kept = [index for index, number in enumerate(numbers) if number != DUMMY]
    bohr = positions[kept] / (ANGSTROM_PER_BOHR if unit == "angstrom" else 1.0)
    scans_angle = is_zmatrix and variable is not None and varies_an_angle(rows)
    geometry = Geometry(tuple(numbers[index] for index in kept), bohr, unit, scans_angle, frame.stated)
    _check_separation(geometry, [rows[index] for index in kept])
    return geometry


def _refuse_what_is_no_atom(rows: list[Row]) -> None:
    first = rows[0]
    if re.fullmatch(r"[+-]?[0-9]+[\s,]+[0-9]+", first.text):
        raise first.error("this looks like a charge and a multiplicity. Set them as keys under [molecule].")
    # Alone, H2 would pass for the label of one hydrogen atom, and CO for cobalt.
    if len(rows) == 1 and len(first.fields()) == 1 and first.text not in SYMBOLS:
        if by_name(first.text):
            raise first.error(f'this is the name of a file. Write xyz = "{first.text}" in place of atoms.')
        raise first.error(
            f"{quoted(first.text)} is not a geometry. Give coordinates, as in 'H 0 0 0; H 0 0 0.735'."
        )


def _check_separation(geometry: Geometry, rows: list[Row]) -> None:
    distances = geometry.distances() * ANGSTROM_PER_BOHR
    first, second = np.unravel_index(np.argmin(distances), distances.shape)
    if distances[first, second] < _CLOSEST_ANGSTROM:
        raise rows[second].error(
            f"atoms {first + 1} and {second + 1} are on top of each other "
            f"({distances[first, second]:.3g} angstrom apart). Remove or move one of them."
        )
