"""Derivatives of f = <psi|A|psi>, where A is an observable plus penalty_j |j><j| for other states."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.observables import Observables
from qvqa.backends.builtin.programs import Indices, Moves, Program
from qvqa.compiled import kernel_when_hot
from qvqa.variational.queries import Observable

_MOST_EXACT = 3000  # determinants up to which screening can afford a product with H for each generator


class Operator(NamedTuple):
    """A, on one space."""

    observables: Observables
    observable: Observable
    others: Floats  # a row for each state
    penalties: Floats

    def images(self, state: Floats) -> tuple[Floats, Floats]:
        """The observable times the state, and A times it."""
        image = self.observables.apply(self.observable, state)
        return image, image + (self.penalties * (self.others @ state)) @ self.others

    def quadratic_form(self, vector: Floats) -> float:
        """In a large space, H's diagonal stands in for the observable."""
        if len(vector) <= _MOST_EXACT:
            image = self.observables.apply(self.observable, vector)
        else:
            image = self.observable.energy_weight * self.observables.diagonal * vector
        return float(vector @ image + self.penalties @ (self.others @ vector) ** 2)


def gradient(state: Floats, image: Floats, program: Program, parameters: Floats, moves: Moves) -> Floats:
    """By the adjoint method: one pass back through the circuit, with the final state and A times it."""
    slopes = np.empty(len(program.moves))
    _unwind(np.column_stack([state, image]), program.moves, program.angles(parameters), *moves, slopes)
    return np.asarray(np.bincount(program.parameters, 2 * program.factors * slopes, len(parameters)), float)


def parabolas(
    state: Floats, operator: Operator, program: Program, lengths: Sequence[int], moves: Moves
) -> tuple[Floats, Floats]:
    """f' = 2 <psi|A|psi'> and f'' = 2 <psi'|A|psi'> + 2 <psi|A|psi''> along each generator.

    The program holds the generators end to end, each of so many rotations.
    """
    image, (slopes, curvatures) = operator.images(state)[1], np.zeros((2, len(lengths)))
    for row, (first, last) in enumerate(pairwise(accumulate(lengths, initial=0))):
        tangent = np.zeros_like(state)
        bend = _add_tangent(
            tangent, state, image, program.moves[first:last], program.factors[first:last], *moves
        )
        slopes[row], curvatures[row] = 2 * (image @ tangent), 2 * (operator.quadratic_form(tangent) + bend)
    return slopes, curvatures


@kernel_when_hot
def _unwind(
    both: Floats,
    moves: Integers,
    angles: Floats,
    bounds: Indices,
    pairs: Indices,
    signs: Floats,
    slopes: Floats,
) -> None:
    """Undoes the rotations on both columns, and notes <second|T - T^dagger|first> for each."""
    for rotation in range(len(angles) - 1, -1, -1):
        cosine, sine = math.cos(angles[rotation]), math.sin(angles[rotation])
        down, up, slope = moves[rotation, 0], moves[rotation, 1], 0.0
        for group in range(bounds.shape[1] - 1):
            first, last = bounds[up, group], bounds[up, group + 1]
            for row in range(bounds[down, group], bounds[down, group + 1]):
                source, target, row_sign = pairs[row, 0], pairs[row, 1], signs[row]
                for column in range(first, last):
                    u, v = source + pairs[column, 0], target + pairs[column, 1]
                    sign = signs[column] * row_sign
                    x, y, a, b, signed = both[u, 0], both[v, 0], both[u, 1], both[v, 1], sign * sine
                    slope += sign * (b * x - a * y)
                    both[u, 0], both[u, 1] = cosine * x + signed * y, cosine * a + signed * b
                    both[v, 0], both[v, 1] = cosine * y - signed * x, cosine * b - signed * a
        slopes[rotation] = slope


@kernel_when_hot
def _add_tangent(
    tangent: Floats,
    state: Floats,
    image: Floats,
    moves: Integers,
    factors: Floats,
    bounds: Indices,
    pairs: Indices,
    signs: Floats,
) -> float:
    """Adds psi' for these rotations of one angle, at zero, and returns <image|psi''>."""
    bend = 0.0
    for rotation in range(len(factors)):
        down, up = moves[rotation, 0], moves[rotation, 1]
        for group in range(bounds.shape[1] - 1):
            first, last = bounds[up, group], bounds[up, group + 1]
            for row in range(bounds[down, group], bounds[down, group + 1]):
                source, target, row_factor = pairs[row, 0], pairs[row, 1], signs[row] * factors[rotation]
                for column in range(first, last):
                    u, v = source + pairs[column, 0], target + pairs[column, 1]
                    x, y, factor = tangent[u], tangent[v], signs[column] * row_factor
                    tangent[u], tangent[v] = x - factor * state[v], y + factor * state[u]
                    bend += factor * (image[v] * (x + tangent[u]) - image[u] * (y + tangent[v]))
    return bend
