"""The stop on a stalled objective. With redundant angles, any optimizer can crawl along a flat valley."""

from collections import deque

_PATIENCE = 1  # evaluations for each angle: one gradient's worth
_LEAST_PATIENCE = 10
_LEAST_GAIN = 0.05  # of the tolerance, over those evaluations


class StalledError(Exception):
    """Ends an optimizer's run from inside its objective."""


class Stall:
    """Its clock is the evaluations of the busiest element, so it treats all optimizers alike."""

    def __init__(self, n_angles: int, tolerance: float) -> None:
        self._patience = max(_PATIENCE * n_angles, _LEAST_PATIENCE)
        self._least_gain = _LEAST_GAIN * tolerance
        self._recent: deque[tuple[int, float]] = deque()

    def has_stalled(self, clock: int, lowest: float) -> bool:
        """Notes the lowest objective so far, and says whether it has stopped falling."""
        recent = self._recent
        recent.append((clock, lowest))
        while len(recent) > 1 and recent[1][0] <= clock - self._patience:
            recent.popleft()
        then, earlier = recent[0]
        return then <= clock - self._patience and earlier - lowest < self._least_gain

    def forget(self) -> None:
        """After a change of the objective, earlier values say nothing."""
        self._recent.clear()
