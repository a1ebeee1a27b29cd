"""Where to sample an element next: the pairs centre +- offset that most reduce the expected excess of f.

An error e in the gradient puts the model's minimiser e.A.e / 2 above the true minimum, where A is the inverse
Hessian. Pairs are picked greedily to reduce the expectation of that. Wide pairs beat noise and narrow ones
beat the higher terms, and the regression knows the size of both, so the sampling radius follows.
"""

import numpy as np

from upoqa.regression.posterior import Regression
from upoqa.request import Floats, Ints, Mask

_OBLIQUE_SHARE = 0.15  # of the picks: the gradient may favour the axes, which never show mixed curvature


def candidate_offsets(metric: Floats, radii: Floats, rng: np.random.Generator) -> tuple[Floats, Mask]:
    """Offsets of each length along random directions, the axes and the metric's eigenvectors.

    The mask marks the random, oblique ones.
    """
    size = len(metric)
    directions = np.linalg.qr(rng.standard_normal((size, size)))[0]
    if size > 1:
        directions = np.vstack([directions, np.eye(size), np.linalg.eigh(metric)[1].T])
    oblique = np.arange(len(directions)) < size
    return np.vstack([radius * directions for radius in radii]), np.tile(oblique, len(radii))


def pick_pairs(
    model: Regression, offsets: Floats, oblique: Mask, variances: Floats, metric: Floats, count: int
) -> Ints:
    """How often each offset is picked, out of `count` picks.

    `variances` is the noise of the halved central difference that one pick of each offset buys.
    """
    covariance, with_gradient = model.difference_covariances(offsets)
    unknown = np.maximum(covariance.diagonal(), 0.0)
    # Where noise is slight, rounding matters: the floor and the clip keep the covariance positive definite.
    variances = variances + 1e-8 * unknown.max() + 1e-300
    learned = np.zeros((count, len(offsets)))
    picks = np.zeros(len(offsets), dtype=np.int64)
    for pick in range(count):
        total = unknown + variances
        worth = np.sum(with_gradient * (metric @ with_gradient), axis=0) / total
        if pick < _OBLIQUE_SHARE * count - 0.5:
            worth[~oblique] = -np.inf
        best = int(np.argmax(worth))
        scale = np.sqrt(total[best])
        remaining = covariance[best] - learned[:pick, best] @ learned[:pick]
        learned[pick] = np.clip(remaining / scale, -np.sqrt(unknown), np.sqrt(unknown))
        with_gradient = with_gradient - np.outer(with_gradient[:, best] / scale, learned[pick])
        unknown = np.maximum(unknown - learned[pick] ** 2, 0.0)
        picks[best] += 1
    return picks
