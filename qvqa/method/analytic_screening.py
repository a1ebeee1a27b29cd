"""Pool screening by the simulator's analytic derivatives, for `optimizer = "gradient"`.

It sees the whole pool at once. A gradient costs about three energies, so layers can be large.
"""

from collections.abc import Sequence

import numpy as np

from qvqa.budget.meter import Meter
from qvqa.fermions.pools import Pool
from qvqa.method.growth import Layer, novel, parabola_depths
from qvqa.method.search import WorkingState, key_of
from qvqa.variational.derivatives import Penalised

_LEAST_ROOM = 80  # new angles at a time
_GROWTH = 0.5  # or so many for each that the state has
_LEADING_TERMS = 300  # of the state, on which generators are compared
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
    gains = parabola_depths(abs(slopes), curvatures)
    order = np.argsort(-gains.round(12), kind="stable")
    order = order[gains[order] > _NEGLIGIBLE * max(tolerance, gains.max(initial=0.0))]
    room = max(_LEAST_ROOM, int(_GROWTH * state.ansatz.n_parameters))
    tangents, _ = pool.tangents(*derivatives.leading_terms(state.trial, _LEADING_TERMS))
    chosen = novel(tangents, order, room)
    scales = np.clip(curvatures[chosen], *_CURVATURES) ** -0.5
    return Layer([pool.generators[index] for index in chosen], scales, float(gains[chosen].sum()))
