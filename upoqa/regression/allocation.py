"""How many samples each element gets in the next batch."""

from collections.abc import Mapping

import numpy as np

from upoqa.regression.element import NoisyElement
from upoqa.request import Floats, Ints
from upoqa.result import Progress

_GROWTH = 1.5  # of a batch's samples, each time that noise hides the progress
_FINAL_SHARE = 0.03  # of the samples, for the fresh measurement of the returned point
_FULL_NEED = 0.3  # of the greatest need; an element that reaches it gets as many samples as any
_LEAST_BATCH = 3  # the centre and one pair


class Allocation:
    """`level` is the number of samples for the elements that need them most."""

    def __init__(self, progress: Progress, elements: Mapping[int, NoisyElement]) -> None:
        self._progress, self._elements = progress, elements
        self._least = 2 * progress.problem.sizes + 1
        self._level, self._spent = 0.0, False
        self._last = self._least.astype(np.float64)
        self._radii = {i: element.radius for i, element in elements.items()}

    def affords_first_batch(self) -> bool:
        """Whether every budget covers a stencil."""
        return bool((self._progress.nfev + self._least <= self._progress.budgets).all())

    def next_batch(self, gaps: Floats, hidden: bool) -> Ints | None:
        """Each element's samples, or None when a budget is spent. `hidden`: noise hides the progress."""
        progress, active = self._progress, list(self._elements)
        spare = np.floor((1 - _FINAL_SHARE) * progress.budgets) - progress.nfev
        if self._spent or (spare[active] < np.maximum(_LEAST_BATCH, self._least[active] // 4)).any():
            return None
        # A gap falls as 1 / samples, so the sum of gaps is least for samples in proportion to this (Neyman).
        needs = np.sqrt(gaps * self._last)
        needs[[i for i, element in self._elements.items() if element.exact]] = 0.0
        if needs.any():
            neediest = int(np.argmax(needs))
            # While its sampling radius collapses, an element suffers from misfit, which samples don't cure.
            if hidden and self._elements[neediest].radius > self._radii[neediest] / 2:
                self._level = _GROWTH * max(self._level, self._least[neediest])
            needs = np.minimum(needs / (_FULL_NEED * needs.max()), 1.0)
        self._radii = {i: element.radius for i, element in self._elements.items()}
        wanted = np.maximum(self._least, self._level * needs)
        # A remainder that would be too small for a batch of its own joins this one.
        ending = spare < 1.7 * wanted
        self._spent = any(
            ending[i] and spare[i] > self._least[i] and not e.exact for i, e in self._elements.items()
        )
        self._last = np.where(ending, spare, wanted).clip(0, 2.0**53)
        return self._last.astype(np.int64)

    def final_batch(self) -> Ints:
        """The samples for the fresh measurement."""
        progress = self._progress
        wanted = np.ceil(_FINAL_SHARE * progress.nfev)
        wanted[[i for i, element in self._elements.items() if element.exact]] = 1
        return np.asarray(np.minimum(wanted, progress.budgets - progress.nfev), dtype=np.int64)
