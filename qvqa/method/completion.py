"""With shots, a state that has few directions to move in gets an angle for each from the start.

The optimizer carries such an angle for fewer shots than screening needs to see what it would gain.
"""

import numpy as np

from qvqa.budget.shares import can_optimise
from qvqa.method.growth import free_directions, present_rows
from qvqa.method.plan import Plan
from qvqa.method.search import WorkingState
from qvqa.variational.queries import Expectation

_FEW_DIRECTIONS = 16  # the shots that an optimisation needs grow with the square of its angles
_LARGEST_SCALE = 2.0


def complete(plan: Plan, state: WorkingState) -> None:
    """Appends the generators that move the first-order wavefunction furthest where the ansatz cannot."""
    pool, guess = plan.pool, state.guess
    free, sample = free_directions(pool, guess), plan.backend.shots(Expectation(state.trial))
    if free > _FEW_DIRECTIONS or not can_optimise(plan.config.backend.max_shots, sample, plan.count * free):
        return
    tangents = pool.tangents(guess.determinants, guess.amplitudes)[0].toarray()
    known = tangents[present_rows(pool, state.ansatz)]
    tangents -= tangents @ np.linalg.pinv(known) @ known
    for _ in range(free - state.ansatz.n_parameters):
        lengths = np.linalg.norm(tangents, axis=1)
        row = int(np.argmax(lengths.round(7)))
        state.extend([pool.generators[row]], np.array([min(1 / lengths[row], _LARGEST_SCALE)]))
        tangents -= np.outer(tangents @ tangents[row], tangents[row]) / lengths[row] ** 2
