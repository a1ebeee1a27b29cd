"""Z-matrices: each atom is placed by a distance, an angle and a dihedral from earlier atoms."""

import math

import numpy as np

from qvqa.arrays import Floats
from qvqa.config.parsers.rows import Row, Variable
from qvqa.config.parsers.text import quoted, to_number

_FORMS = ("O", "H 1 0.96", "H 1 0.96 2 104.5", "H 1 0.96 2 104.5 3 120")


def zmatrix_positions(rows: list[Row], variable: Variable | None) -> Floats:
    labels = [row.fields()[0].lower() for row in rows]
    positions = np.zeros((len(rows), 3))
    for index, row in enumerate(rows[1:], start=1):
        fields = row.fields()[1:]
        needed = min(index, 3)
        if len(fields) != 2 * needed and fields[6:] != ["0"]:  # Gaussian ends a full row with 0
            raise row.error(
                f"the first line has no coordinates, so this is a Z-matrix, "
                f"and this line must look like '{_FORMS[needed]}'."
            )
        anchors = [_anchor(row, word, labels[:index]) for word in fields[0:6:2]]
        if len(set(anchors)) < needed:
            raise row.error("an atom is referred to twice. Name different atoms.")
        values = [row.number(word, variable) for word in fields[1:6:2]]
        positions[index] = _place(row, positions[:index], anchors, *values)
    return positions


def varies_an_angle(rows: list[Row]) -> bool:
    return any(to_number(word) is None for row in rows for word in row.fields()[4:7:2])


def _anchor(row: Row, word: str, earlier: list[str]) -> int:
    if word in [str(number + 1) for number in range(len(earlier))]:
        return int(word) - 1
    if earlier.count(word.lower()) == 1:
        return earlier.index(word.lower())
    raise row.error(f"{quoted(word)} does not name one earlier atom. Use a number from 1 to {len(earlier)}.")


def _place(
    row: Row, placed: Floats, anchors: list[int], distance: float, angle: float = 90, dihedral: float = 0
) -> Floats:
    if distance <= 0 or not 0 < angle < 360:
        raise row.error("the distance must be positive, and the angle between 0 and 360 degrees.")
    if len(anchors) == 1:
        return np.array([0.0, 0.0, distance])
    bonded, pivot = placed[anchors[0]], placed[anchors[1]]
    if np.linalg.norm(pivot - bonded) < 1e-8:
        raise row.error("the atoms that it refers to are on top of each other. Move one of them.")
    axis = (pivot - bonded) / np.linalg.norm(pivot - bonded)
    if angle == 180:
        return np.asarray(bonded - distance * axis)
    outward = _perpendicular(placed[anchors[-1]] - pivot, axis)
    if outward is None:
        # The dihedral has no meaning here, which is harmless only while all atoms lie on one line.
        if any(_perpendicular(position - pivot, axis) is not None for position in placed):
            raise row.error(
                "its three reference atoms lie on a line. Refer to another, or to a dummy atom X."
            )
        outward = np.array([1.0, 0.0, 0.0])  # that line is the z axis
    theta, phi = math.radians(angle), math.radians(dihedral)
    sideways = math.cos(phi) * outward + math.sin(phi) * np.cross(outward, axis)
    return np.asarray(bonded + distance * (math.cos(theta) * axis + math.sin(theta) * sideways))


def _perpendicular(vector: Floats, axis: Floats) -> Floats | None:
    rest = vector - (vector @ axis) * axis
    length = np.linalg.norm(rest)
    return rest / length if length > 1e-8 else None
