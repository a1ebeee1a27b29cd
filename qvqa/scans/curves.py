"""Which state at one point continues which at the last. This only labels states that are already final."""

from dataclasses import replace
from itertools import combinations, count
from math import comb

import numpy as np
from scipy.optimize import linear_sum_assignment

from qvqa.arrays import Floats
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry.active import Solution
from qvqa.config.limits import MAX_DETERMINANTS
from qvqa.result import Result
from qvqa.variational.circuit import Trial

_MAX_STRINGS = 1000  # of one spin; their overlaps cost a small determinant for each pair


Solved = tuple[Solution, Result]


class Follower:
    """A state continues the one of its symmetry that it overlaps most.

    Where states are too large to simulate, those of one symmetry keep their order in energy.
    """

    def __init__(self) -> None:
        self._links: dict[tuple[Solution, Solution], list[tuple[int, int]]] = {}

    def curves(self, points: list[Solved]) -> list[list[str]]:
        """For each point, the curve of each of its states."""
        curves: list[list[str]] = []
        for index, (_, result) in enumerate(points):
            links = self._link(points[index - 1], points[index]) if index else []
            names = {new: curves[-1][old] for old, new in links}
            for position, state in enumerate(result.states):
                if position not in names:
                    candidates = (f"{number} {state.symmetry}" for number in count(1))
                    names[position] = next(name for name in candidates if name not in names.values())
            curves.append([names[position] for position in range(len(result.states))])
        return curves

    def _link(self, earlier: Solved, later: Solved) -> list[tuple[int, int]]:
        # Curves are redone after every point, and a point's result never changes.
        if (key := (earlier[0], later[0])) not in self._links:
            self._links[key] = _matches(earlier[1], later[1], _overlaps(earlier, later))
        return self._links[key]


def _matches(earlier: Result, later: Result, overlaps: Floats | float) -> list[tuple[int, int]]:
    alike = np.array([[old.symmetry == new.symmetry for new in later.states] for old in earlier.states])
    old, new = np.indices(alike.shape) / len(alike)
    in_order = -1e-3 * ((old - new) ** 2 + old + new)  # breaks ties, for the lowest states first
    pairs = linear_sum_assignment(alike * (2 + np.square(overlaps) + in_order), maximize=True)
    return [(int(old), int(new)) for old, new in zip(*pairs, strict=True) if alike[old, new]]


def _vectors(solution: Solution, result: Result) -> Floats | None:
    """Amplitudes by state, string of spin down and string of spin up."""
    system = solution.system
    up, down = (comb(system.n_orbitals, electrons) for electrons in (system.n_alpha, system.n_beta))
    if system.n_determinants > MAX_DETERMINANTS or max(up, down) > _MAX_STRINGS:
        return None
    simulator = ExactBackend(system)
    vectors = [simulator.vector(Trial(state.ansatz, np.array(state.parameters))) for state in result.states]
    return np.reshape(vectors, (-1, down, up))


def _overlaps(earlier: Solved, later: Solved) -> Floats | float:
    bras, kets = _vectors(*earlier), _vectors(*later)
    if bras is None or kets is None:
        return 0.0
    orbitals, system = active_orbitals(*earlier).T @ active_orbitals(*later), later[0].system
    up, down = (_string_overlaps(orbitals, electrons) for electrons in (system.n_alpha, system.n_beta))
    return np.tensordot(bras, down @ kets @ up.T, axes=((1, 2), (1, 2)))


def active_orbitals(solution: Solution, result: Result) -> Floats:
    """Those that the result's states are written in, which it holds itself if they were optimised."""
    if result.orbitals is None:
        return solution.orthogonal
    return replace(solution, coefficients=np.array(result.orbitals)).orthogonal


def _string_overlaps(orbitals: Floats, electrons: int) -> Floats:
    """Minors of the orbitals' overlap matrix, for strings in the ascending order of their bits."""
    strings = np.array(
        sorted(combinations(range(len(orbitals)), electrons), key=lambda s: s[::-1]), dtype=int
    )
    return np.array([np.linalg.det(orbitals[string][:, strings].transpose(1, 0, 2)) for string in strings])
