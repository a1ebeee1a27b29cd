"""What is known of a state's elements before a stage, and what the optimizer has learnt after it.

All derivatives are by the state's angles, in radians, and carry no weight or penalty.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers


class Prior(NamedTuple):
    """What pool screening and the classical start say at a stage's first angles. Any part may be missing.

    Each array covers all of the state's angles. A poor guess costs evaluations, but never moves the minimum.
    """

    slopes: Floats | None = None  # of the state's observable, as measured; NaN where they were not
    curvatures: Floats | None = None  # likewise
    hessian: Floats | None = None  # a guess, positive semidefinite
    overlaps: Mapping[int, Floats] = {}  # by the other state's label: a guess of the gradient, up to its sign


class StateModel(NamedTuple):
    """The optimizer's models of one state at `angles`. They stay of use when angles are appended."""

    angles: Floats
    gradient: Floats  # of the state's observable
    hessian: Floats
    overlaps: dict[int, Floats]  # by the other state's label: the gradient of the signed overlap

    def keeping(self, kept: Sequence[int] | Integers) -> "StateModel":
        """The models of a circuit with only these angles, in this order, as if the others were zero."""
        indices = np.asarray(kept, dtype=np.int64)
        removed = self.angles.copy()
        removed[indices] = 0.0
        return StateModel(
            self.angles[indices],
            (self.gradient - self.hessian @ removed)[indices],
            self.hessian[np.ix_(indices, indices)],
            {label: gradient[indices] for label, gradient in self.overlaps.items()},
        )
