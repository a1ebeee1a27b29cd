"""A point's first angles, carried on from those of the points before it."""

from itertools import takewhile

import numpy as np

from qvqa.result import Result, State

POINTS_USED = 3  # a parabola; higher orders magnify the optimizer's own error
_LONGEST_STEP = 2.0  # in lengths of the step before


def extrapolated(history: list[tuple[float, Result]], value: float) -> Result:
    """The first result of `history`, which runs backwards, with the angles expected at `value`."""
    last = history[0][1]
    offsets = np.array([own - value for own, _ in history])
    steps = np.diff(offsets, prepend=0.0)
    # A list of values may leap or turn back.
    ratios = steps[:-1] / steps[1:]
    usable = 1 + len(list(takewhile(lambda ratio: 0 < ratio <= _LONGEST_STEP, ratios)))
    if usable == 1 or last.evaluations.shots:  # it would magnify shot noise in the angles
        return last
    angles = [
        {state.ansatz: state.parameters for state in [*result.states, *result.spare_states]}
        for _, result in history[:usable]
    ]

    def moved(state: State) -> State:
        known = [own[state.ansatz] for own in takewhile(lambda own: state.ansatz in own, angles[1:])]
        if not known or not state.parameters:
            return state
        fit = np.polyfit(offsets[: len(known) + 1] / steps[0], [state.parameters, *known], len(known))
        return state.model_copy(update={"parameters": fit[-1].tolist()})

    return last.model_copy(
        update={"states": [*map(moved, last.states)], "spare_states": [*map(moved, last.spare_states)]}
    )
