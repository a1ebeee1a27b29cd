"""Short circuits for small registers: the state is simulated, and a brick wall's angles are fitted to it.

The work grows as 8^qubits, so this does not scale. A state's circuit depends on nothing but the state: every
fit starts from the same angles, whatever was asked before, so a resumed run sends the same circuits.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.circuits.encoding import Encoding
from qvqa.circuits.problem import QubitProblem, Reference
from qvqa.circuits.wall import Edge, Wall
from qvqa.fermions.ansatz import Ansatz
from qvqa.variational.circuit import Trial

# Bricks by qubits. A real state has 2^n - 1 free amplitudes and a brick has two angles; a few more bricks
# keep the fit well-conditioned. The first wall on six qubits suits small sectors, such as two electrons'.
_BRICKS = {1: (0,), 2: (1,), 3: (3, 4, 6), 4: (8, 10), 5: (16, 20, 26), 6: (24, 36, 46)}
WIDEST_STATE = max(_BRICKS)
_ANCHORS = 4
_ANCHOR_TRIES = 16
_ANCHOR_SPREAD = 0.2  # from the guide, whose zero amplitudes would make a singular starting point
_RESTARTS = 24


class Fit(NamedTuple):
    wall: Wall
    angles: Floats


class StateSynthesis:
    """`couplings` are the device's pairs of qubits; without them the wall lies on a line."""

    def __init__(self, problem: QubitProblem, couplings: Sequence[Edge] | None = None) -> None:
        self._problem = problem
        self._walls = cache(lambda n: [Wall(n, wall_edges(n, couplings), size) for size in _BRICKS[n]])
        self._anchors = lru_cache(maxsize=256)(self._find_anchors)
        # An energy and its overlaps ask for the same state, and frozen states recur in every batch.
        self._fit = lru_cache(maxsize=4096)(self._find_fit)

    def fit(self, trial: Trial, encoding: Encoding) -> Fit | None:
        """The shortest wall that prepares the state to `wall.ACCURACY`, if any does."""
        return self._fit(trial.ansatz, np.asarray(trial.parameters, dtype=np.float64).tobytes(), encoding)

    def usual_wall(self, ansatz: Ansatz, encoding: Encoding) -> Wall | None:
        """The wall that this ansatz's fits try first."""
        return next((wall for wall, _ in self._suitable(ansatz, encoding)), None)

    def _find_fit(self, ansatz: Ansatz, parameters: bytes, encoding: Encoding) -> Fit | None:
        target = self._problem.amplitudes(Trial(ansatz, np.frombuffer(parameters)), encoding)
        for wall, anchors in self._suitable(ansatz, encoding):
            restarts = np.random.default_rng(0).uniform(-np.pi, np.pi, (_RESTARTS, wall.n_angles))
            for start in chain(anchors, restarts):
                if (angles := wall.fit(target, start)) is not None:
                    return Fit(wall, angles)
        return None

    def _suitable(self, ansatz: Ansatz, encoding: Encoding) -> Iterator[tuple[Wall, list[Floats]]]:
        for wall in self._walls(encoding.n_qubits):
            if anchors := self._anchors(wall, ansatz.reference, encoding):
                yield wall, anchors

    def _find_anchors(self, wall: Wall, reference: Reference, encoding: Encoding) -> list[Floats]:
        """Fits to states near the guide, the steadiest first; none if the wall is too short for them."""
        rng = np.random.default_rng(0)
        guide, sector = self._problem.guide(encoding, reference), self._problem.sector(encoding)
        anchors = []
        for tries in range(1, _ANCHOR_TRIES + 1):
            target = guide.dense(wall.n_qubits)
            target[sector] += rng.normal(scale=_ANCHOR_SPREAD / np.sqrt(len(sector)), size=len(sector))
            start = rng.uniform(-np.pi, np.pi, wall.n_angles)
            if (angles := wall.fit(target / np.linalg.norm(target), start)) is not None:
                anchors.append(angles)
            if len(anchors) == _ANCHORS:
                return sorted(anchors, key=lambda angles: round(wall.sensitivity(angles, sector), 3))
            if tries == _ANCHOR_TRIES // 2 and not anchors:
                break
        return []


def wall_edges(n_qubits: int, couplings: Sequence[Edge] | None) -> list[Edge]:
    """A line of qubits if the device has one, and otherwise a tree that it has; in rows of disjoint edges."""
    neighbours = defaultdict(set)
    for first, second in couplings or ():
        neighbours[first].add(second)
        neighbours[second].add(first)
    edges = [(qubit, qubit + 1) for qubit in range(n_qubits - 1)]
    if not any(_extends([start], n_qubits, neighbours) for start in neighbours):
        trees = (_tree(start, n_qubits, neighbours) for start in sorted(neighbours))
        edges = next((tree for tree in trees if len(tree) == n_qubits - 1), edges)
    rows: list[list[Edge]] = [[] for _ in edges]
    for edge in edges:
        next(row for row in rows if set(edge).isdisjoint(chain(*row))).append(edge)
    # From |0...0>, starting with the inner edges reaches every state with fewer bricks.
    return [edge for row in reversed(rows) for edge in row]


def _extends(path: list[int], length: int, neighbours: dict[int, set[int]]) -> bool:
    return len(path) == length or any(
        _extends([*path, step], length, neighbours) for step in neighbours[path[-1]].difference(path)
    )


def _tree(start: int, size: int, neighbours: dict[int, set[int]]) -> list[Edge]:
    """Grown depth first, so that it branches little, with its qubits renumbered from 0."""
    qubits, edges = [start], []
    while len(qubits) < size and (
        steps := [(at, step) for at, qubit in enumerate(qubits) for step in neighbours[qubit] - set(qubits)]
    ):
        at, step = max(steps)
        edges.append((at, len(qubits)))
        qubits.append(step)
    return edges
