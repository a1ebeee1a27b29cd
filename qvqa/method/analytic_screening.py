"""Pool screening by the simulator's analytic derivatives, for `optimizer = "gradient"`.

It sees the whole pool at once. A gradient costs the same for any number of new angles, so layers can be large.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.budget.meter import Meter
from qvqa.fermions.pools import Pool
from qvqa.method.growth import Layer
from qvqa.method.search import WorkingState, key_of
from qvqa.variational.derivatives import Penalised

_LEAST_ROOM = 80  # new angles at a time
_GROWTH = 0.5  # or so many for each that the state has
_LEADING_TERMS = 300  # of the state, on which generators are compared
_MIN_NOVELTY = 0.2  # the share of a tangent that the layer so far must leave unexplained
_LONGEST_STEP = 0.7  # radians over which a parabola is trusted
_NEGLIGIBLE = 1e-3  # of the best gain, or of the tolerance
_CURVATURES = (0.01, 4.0)  # hartree per squared radian: the range that sets the scales of the angles


def analytic_layer(
    pool: Pool,
    state: WorkingState,
    below: Sequence[tuple[WorkingState, float]],
    tolerance: float,
    meter: Meter,
) -> Layer:
    """`below` pairs each lower state with its penalty for a unit weight of this state."""
    derivatives = meter.derivatives([(state.label,), *(key_of(lower, state) for lower, _ in below)])
    function = Penalised(state.trial, state.observable, [(lower.trial, penalty) for lower, penalty in below])
    slopes, curvatures = derivatives.screen(function, pool.generators)
    gains = _depths(abs(slopes), curvatures)
    order = np.argsort(-gains.round(12), kind="stable")
    order = order[gains[order] > _NEGLIGIBLE * max(tolerance, gains.max(initial=0.0))]
    room = max(_LEAST_ROOM, int(_GROWTH * state.ansatz.n_parameters))
    tangents, _ = pool.tangents(*derivatives.leading_terms(state.trial, _LEADING_TERMS))
    chosen = novel(tangents, order, room)
    scales = np.clip(curvatures[chosen], *_CURVATURES) ** -0.5
    return Layer([pool.generators[index] for index in chosen], scales, float(gains[chosen].sum()))


def novel(tangents: sparse.csr_array, order: Integers, room: int) -> Integers:
    """Takes generators in that order, skipping any that would do what the earlier ones already do.

    This is a Cholesky factorisation of the tangents' overlaps that leaves out the small pivots.
    """
    rows = tangents[order := order[: 5 * room]]
    gram = (rows @ rows.T).toarray()
    unexplained, factor = np.diag(gram).copy(), np.zeros((min(room, len(order)), len(order)))
    chosen: list[int] = []
    for row in range(len(order)):
        if len(chosen) == room:
            break
        if gram[row, row] < 1e-6:
            chosen.append(row)  # these terms cannot tell what it does
        elif unexplained[row] > _MIN_NOVELTY * gram[row, row]:
            earlier = factor[: len(chosen)]
            factor[len(chosen)] = (gram[row] - earlier[:, row] @ earlier) / np.sqrt(unexplained[row])
            unexplained -= factor[len(chosen)] ** 2
            chosen.append(row)
    return order[chosen]


def _depths(slopes: Floats, curvatures: Floats) -> Floats:
    """How far each parabola falls within the longest step. At a saddle that needs no slope."""
    steps = np.where(
        curvatures > 0, np.minimum(slopes / np.maximum(curvatures, 1e-12), _LONGEST_STEP), _LONGEST_STEP
    )
    return np.asarray(slopes * steps - 0.5 * curvatures * steps**2)
