"""Trust-region radii by the combined separation criterion (the paper's Algorithm 5)."""

import numpy as np

from upoqa.kernel import kernel
from upoqa.request import Floats, Ints

MU_1, MU_2 = 0.1, 0.7
ROOT_2 = 2**0.5


@kernel
def score(predicted: Floats, actual: Floats, ratio: float, radii: Floats, resolution: float) -> Ints:
    """Each element's total score from 0 to 4, from the predicted and actual decreases."""
    q, falls, rises = radii.size, 0.0, 0.0
    for i in range(q):
        falls += max(predicted[i], 0.0)
        rises += min(predicted[i], 0.0)
    zeta = max(rises / falls, -1.0) if falls > 0 else -1.0
    scores = np.zeros(q, dtype=np.int64)
    for mu in (MU_1, MU_2):
        eta = -(1 - mu) * zeta
        alpha = ((mu + eta) * (1 + zeta) - 2 * zeta) / (1 - zeta)
        for i in range(q):
            slope = alpha if predicted[i] >= 0 else 2 - alpha
            allowed = min(slope * predicted[i], predicted[i] - eta * max(falls + rises, 0.0) / q)
            scores[i] += int(ratio >= mu) + int(actual[i] >= allowed)
    if not ratio >= MU_1:  # some radius must fall, or the same step would come again
        lowest = -1
        for i in range(q):
            if radii[i] > resolution and (lowest < 0 or scores[i] < scores[lowest]):
                lowest = i
        if lowest >= 0 and scores[lowest] > 1:
            scores[lowest] = 0
    return scores


@kernel
def adjust(radii: Floats, scores: Ints, lengths: Floats, resolution: float) -> None:
    """Move each radius as its score says. Within the paper's ranges it follows the length of the step."""
    for i in range(radii.size):
        if scores[i] >= 3:
            radius = max(radii[i], (2.0 if scores[i] == 4 else ROOT_2) * lengths[i])
        elif scores[i] == 2:
            radius = max(radii[i] / ROOT_2, lengths[i])
        else:
            radius = radii[i] / (ROOT_2 if scores[i] == 1 else 2.0)
        radii[i] = radius if radius > 1.2 * resolution else resolution
