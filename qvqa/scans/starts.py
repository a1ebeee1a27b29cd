"""A point's warm start, from the results of the points before it."""

from itertools import takewhile

import numpy as np

from qvqa.result import Result, State

POINTS_USED = 3  # a parabola; higher orders magnify the optimizer's own error
_LONGEST_STEP = 2.0  # in lengths of the step before

History = list[tuple[float, Result]]  # the variable's values and their results, the latest first


def warm_start(history: History, value: float) -> Result:
    """The latest result, with the angles expected at `value`.

    The method trusts the depth of a converged start's circuits. One made at a single geometry may owe its
    sufficiency to a symmetry that only that geometry has, so it does not count as converged yet.
    """
    older = {state.ansatz.reference for _, result in history[1:2] for state in _all_states(result)}
    start = _extrapolated(history, value)
    return start.model_copy(update={"converged": all(s.ansatz.reference in older for s in start.states)})


def _all_states(result: Result) -> list[State]:
    return [*result.states, *result.spare_states]


def _extrapolated(history: History, value: float) -> Result:
    last = history[0][1]
    offsets = np.array([own - value for own, _ in history])
    steps = np.diff(offsets, prepend=0.0)
    # A list of values may leap or turn back.
    ratios = steps[:-1] / steps[1:]
    usable = 1 + len(list(takewhile(lambda ratio: 0 < ratio <= _LONGEST_STEP, ratios)))
    if usable == 1 or last.evaluations.shots:  # it would magnify shot noise in the angles
        return last
    angles = [
        {state.ansatz: state.parameters for state in _all_states(result)} for _, result in history[:usable]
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
