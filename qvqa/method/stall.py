"""The stop on energy. With redundant angles, UPOQA can crawl along a flat valley at a coarse resolution."""

from collections import deque
from collections.abc import Mapping

from qvqa.optimizers.task import Watch
from qvqa.variational.objective import Key, Objective

_PATIENCE = 2  # iterations for each angle
_LEAST_PATIENCE = 40
_LEAST_GAIN = 0.05  # of the tolerance, over those iterations


def until_stalled(watch: Watch, n_angles: int, tolerance: float) -> Watch:
    """`watch`, which also ends UPOQA's run once the objective has stopped falling."""
    recent: deque[float] = deque(maxlen=max(_PATIENCE * n_angles, _LEAST_PATIENCE))

    def watching(
        block: Objective, values: Mapping[Key, float], resolution: float | None
    ) -> Mapping[Key, float]:
        if raised := watch(block, values, resolution):
            recent.clear()
        elif resolution is not None:
            recent.append(block.combine(values))
            if len(recent) == recent.maxlen and recent[0] - recent[-1] < _LEAST_GAIN * tolerance:
                raise StopIteration
        return raised

    return watching
