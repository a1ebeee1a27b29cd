"""Runs programs: an excitation's exponential turns each of its pairs of determinants in their plane."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.programs import Compiler, Indices, Program
from qvqa.compiled import kernel, kernel_when_hot

LANES = 32  # states side by side in memory, so that the processor's vector instructions take them together
LEAST_TOGETHER = 8  # fewer states are quicker one by one

_LEAST_SHARED = 20_000  # amplitudes times rotations, below which no sharing of work pays
_MOST_TOGETHER = 40_000  # amplitudes; beyond, the lanes no longer fit in the processor's cache


class Rotator:
    """Runs the programs of one compiler."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._checkpoint: _Checkpoint | None = None

    def run(self, start: Floats, program: Program, parameters: Floats) -> Floats:
        """The state after the program."""
        moves, angles = program.moves, program.angles(parameters)
        if len(start) * len(angles) < _LEAST_SHARED:
            return self._rotated(start, moves, angles)
        done, state = self._resumed(start, moves, angles)
        return self._rotated(state, moves[done:], angles[done:])

    def run_together(self, start: Floats, program: Program, points: Sequence[Floats]) -> Iterator[Floats]:
        """What `run` would give at the first points, for as many as this is the quicker way."""
        if len(start) * len(program.moves) < _LEAST_SHARED or len(start) > _MOST_TOGETHER:
            return
        for first in range(0, len(points) - LEAST_TOGETHER + 1, LANES):
            own = [program.angles(point) for point in points[first : first + LANES]]
            angles = np.column_stack(own + own[:1] * (LANES - len(own)))
            shared = _first(np.any(angles != angles[:, :1], axis=1))
            done, state = self._resumed(start, program.moves[:shared], own[0][:shared])
            state = self._rotated(state, program.moves[done:shared], own[0][done:shared])
            lanes = side_by_side([state])
            _rotate_lanes(lanes, program.moves[shared:], angles[shared:], *self._compiler.moves)
            yield from (lanes[:, lane].copy() for lane in range(len(own)))

    def _resumed(self, start: Floats, moves: Integers, angles: Floats) -> tuple[int, Floats]:
        """How many rotations this circuit begins with as the last one did, and the state after those.

        Finite differences and pool screening ask for circuits that begin alike. So that state is kept, and
        the next circuit goes on from it if it can.
        """
        last, shared, done, state = self._checkpoint, 0, 0, start
        if last is not None and last.start is start:
            shared = last.shared_with(moves, angles)
            if last.done <= shared:
                done, state = last.done, last.state
        if done < shared:
            state = self._rotated(state, moves[done:shared], angles[done:shared])
        self._checkpoint = _Checkpoint(start, moves, angles, shared, state)
        return shared, state

    def _rotated(self, start: Floats, moves: Integers, angles: Floats) -> Floats:
        state = start.copy()
        _rotate(state, moves, angles, *self._compiler.moves)
        return state


def side_by_side(states: Sequence[Floats]) -> Floats:
    """A column for each lane, with the first state in the spare ones. Rows start at a cache line."""
    memory = np.empty(len(states[0]) * LANES + 8)
    first = -memory.ctypes.data % 64 // 8
    lanes = memory[first : first + len(states[0]) * LANES].reshape(-1, LANES)
    lanes[:, : len(states)], lanes[:, len(states) :] = np.transpose(states), states[0][:, None]
    return lanes


class _Checkpoint(NamedTuple):
    """The last circuit, and its state after the first `done` rotations."""

    start: Floats
    moves: Integers
    angles: Floats
    done: int
    state: Floats

    def shared_with(self, moves: Integers, angles: Floats) -> int:
        length = min(len(angles), len(self.angles))
        other_move = moves[:length] != self.moves[:length]
        differs = (angles[:length] != self.angles[:length]) | other_move[:, 0] | other_move[:, 1]
        return _first(differs)


def _first(flags: NDArray[np.bool_]) -> int:
    """The position of the first that is set, or their number."""
    return int(flags.argmax()) if flags.any() else len(flags)


@kernel_when_hot
def _rotate(
    state: Floats, moves: Integers, angles: Floats, bounds: Indices, pairs: Indices, signs: Floats
) -> None:
    for rotation in range(len(angles)):
        if angles[rotation] == 0.0:
            continue
        cosine, sine = math.cos(angles[rotation]), math.sin(angles[rotation])
        down, up = moves[rotation, 0], moves[rotation, 1]
        for group in range(bounds.shape[1] - 1):
            first, last = bounds[up, group], bounds[up, group + 1]
            for row in range(bounds[down, group], bounds[down, group + 1]):
                source, target, row_sine = pairs[row, 0], pairs[row, 1], signs[row] * sine
                for column in range(first, last):
                    u, v = source + pairs[column, 0], target + pairs[column, 1]
                    x, y, signed = state[u], state[v], signs[column] * row_sine
                    state[u], state[v] = cosine * x - signed * y, signed * x + cosine * y


@kernel
def _rotate_lanes(
    lanes: Floats, moves: Integers, angles: Floats, bounds: Indices, pairs: Indices, signs: Floats
) -> None:
    """`_rotate` for a state in each column of `lanes`, with the angles in that column of `angles`."""
    width = lanes.shape[1]
    cosines, sines = np.empty(width), np.empty(width)
    for rotation in range(len(angles)):
        angle, cosine, sine = 0.0, 1.0, 0.0
        for lane in range(width):
            if angles[rotation, lane] != angle:
                angle = angles[rotation, lane]
                cosine, sine = math.cos(angle), math.sin(angle)
            cosines[lane], sines[lane] = cosine, sine
        down, up = moves[rotation, 0], moves[rotation, 1]
        for group in range(bounds.shape[1] - 1):
            for row in range(bounds[down, group], bounds[down, group + 1]):
                for column in range(bounds[up, group], bounds[up, group + 1]):
                    u, v = pairs[row, 0] + pairs[column, 0], pairs[row, 1] + pairs[column, 1]
                    sign = signs[row] * signs[column]
                    for lane in range(width):
                        x, y, signed = lanes[u, lane], lanes[v, lane], sign * sines[lane]
                        lanes[u, lane] = cosines[lane] * x - signed * y
                        lanes[v, lane] = signed * x + cosines[lane] * y
