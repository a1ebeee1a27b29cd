"""D2h and its subgroups: finding the largest that a geometry has, and its axes.

An operation is a number from 0 to 7 whose bits say which of x, y and z change sign, so 3 is the rotation
about z, 4 the reflection in the xy plane and 7 the inversion.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from qvqa.arrays import Floats, Integers

# Each group in its standard orientation. Of two groups of one order, the earlier is preferred.
OPERATIONS = {
    "D2h": (0, 1, 2, 3, 4, 5, 6, 7),
    "C2v": (0, 1, 2, 3),
    "C2h": (0, 3, 4, 7),
    "D2": (0, 3, 5, 6),
    "Cs": (0, 4),
    "C2": (0, 3),
    "Ci": (0, 7),
    "C1": (0,),
}
# Numbered as in PySCF, so that a product of irreps is the XOR of their numbers.
IRREPS = {
    "D2h": ("Ag", "B1g", "B2g", "B3g", "Au", "B1u", "B2u", "B3u"),
    "C2v": ("A1", "A2", "B1", "B2"),
    "C2h": ("Ag", "Bg", "Au", "Bu"),
    "D2": ("A", "B1", "B2", "B3"),
    "Cs": ("A'", 'A"'),
    "C2": ("A", "B"),
    "Ci": ("Ag", "Au"),
    "C1": ("A",),
}
_SIGNS = np.array([[-1.0 if operation >> axis & 1 else 1.0 for axis in range(3)] for operation in range(8)])
_PARALLEL = 1e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """A point group, and the axes in which it has its standard orientation."""

    group: str
    axes: Floats  # rows x, y and z


def centred(numbers: tuple[int, ...], positions: Floats) -> Floats:
    """With the centre of nuclear charge, which every symmetry operation keeps, at the origin."""
    return np.asarray(positions - np.average(positions, axis=-2, weights=np.abs(numbers))[..., None, :])


def largest_frames(numbers: tuple[int, ...], shapes: Floats, tolerance: float) -> list[Frame]:
    """The inequivalent ways to give all `shapes` (geometries, atoms, 3), centred, the largest common group.

    There can be several: the mirror planes of a square pass through its corners or through its edges.
    """
    finder = _Finder(np.array(numbers), shapes, tolerance)
    frames = [finder.orient(axes) for axes in finder.candidate_axes()]
    frames.sort(key=lambda frame: list(OPERATIONS).index(frame.group))
    distinct: dict[object, Frame] = {}
    for frame in frames:
        if len(OPERATIONS[frame.group]) == len(OPERATIONS[frames[0].group]):
            distinct.setdefault(finder.signature(frame), frame)
    return list(distinct.values())


@dataclass(frozen=True, eq=False)
class _Finder:
    numbers: Integers
    shapes: Floats
    tolerance: float

    def has(self, matrix: Floats) -> bool:
        different = self.numbers[:, None] != self.numbers
        for shape in self.shapes:
            gaps = np.linalg.norm((shape @ matrix)[:, None] - shape, axis=2) + different
            if gaps.min(axis=1).max() > self.tolerance:
                return False
        return True

    def candidate_axes(self) -> list[Floats]:
        special = self._special_directions()
        pairs = [(a, b) for a, b in combinations(special, 2) if abs(a @ b) < _PARALLEL]
        if not pairs:
            pairs = [(a, np.eye(3)[np.argmin(np.abs(a))]) for a in special]
        return [_orthonormal(a, b) for a, b in pairs] or [np.eye(3)]

    def _special_directions(self) -> list[Floats]:
        """Twofold axes and mirror normals."""
        special: list[Floats] = []
        for vector in self._candidate_directions():
            length = np.linalg.norm(vector)
            if length < 1e-3 or any(
                np.linalg.norm(np.cross(vector / length, d)) < _PARALLEL for d in special
            ):
                continue
            direction = vector / length
            mirror = np.eye(3) - 2 * np.outer(direction, direction)
            if self.has(mirror) or self.has(-mirror):
                special.append(direction)
        return special

    def _candidate_directions(self) -> list[Floats]:
        # An operation that swaps two atoms lies along their sum or difference. One that does not, or that
        # swaps only opposite atoms, lies along a principal axis or through an atom.
        points = self.shapes.reshape(-1, 3)
        directions = [*np.eye(3), *np.linalg.eigh(points.T @ points)[1].T]
        shape = max(self.shapes, key=lambda shape: np.linalg.matrix_rank(shape, tol=1e-3))
        radii = np.linalg.norm(shape, axis=1)
        directions += list(shape)
        for i, j in combinations(range(len(shape)), 2):
            if self.numbers[i] == self.numbers[j] and abs(radii[i] - radii[j]) <= self.tolerance:
                directions += [shape[i] + shape[j], shape[i] - shape[j]]
        return directions

    def orient(self, axes: Floats) -> Frame:
        """The group of these axes, with them in the conventional order."""
        held = [self.has(axes.T * signs @ axes) for signs in _SIGNS]
        for group, operations in OPERATIONS.items():
            orders = [
                list(order)
                for order in permutations(range(3))
                if all(
                    held[sum((op >> new & 1) << old for new, old in enumerate(order))] for op in operations
                )
            ]
            if orders:
                return Frame(group, axes[max(orders, key=lambda order: self._convention(axes[order]))])
        raise AssertionError("every geometry has the identity")

    def _convention(self, axes: Floats) -> tuple[float, ...]:
        """Mulliken's rule: a planar molecule lies in the yz plane, and z passes through the most atoms."""
        coordinates = np.abs(self.shapes @ axes.T).max(axis=0)
        zero = coordinates < 1e-3
        extents = coordinates.max(axis=0).round(3)
        return (zero[:, 0].all(), (zero[:, 0] & zero[:, 1]).sum(), zero[:, 0].sum(), extents[2], extents[1])

    def signature(self, frame: Frame) -> object:
        """Equal for frames that a symmetry of the molecule maps onto each other: the atoms that stay put."""
        shape = self.shapes[0] @ frame.axes.T
        fixed = [np.abs(shape * _SIGNS[op] - shape).max(axis=1) < 1e-3 for op in OPERATIONS[frame.group]]
        return frame.group, tuple(sorted(tuple(sorted(self.numbers[mask])) for mask in fixed))


def _orthonormal(first: Floats, second: Floats) -> Floats:
    second = second - (second @ first) * first
    second /= np.linalg.norm(second)
    return np.array([first, second, np.cross(first, second)])
