"""Units for the variables, so that round trust regions and stencils suit a badly scaled problem.

The search runs on x / unit. Units are powers of two, so a change of unit rounds nothing.
"""

import numpy as np

from upoqa.models import Expansion
from upoqa.problem import Problem, offsets
from upoqa.request import Batch, Floats
from upoqa.tune import T


def in_users_units(batch: Batch, problem: Problem, units: Floats) -> Batch:
    sizes = problem.sizes[batch.elements]
    places = np.repeat(problem.starts[batch.elements] - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum())
    return batch._replace(points=batch.points * units[problem.variables[places]])


def unit_factors(problem: Problem, expansion: Expansion, weights: Floats) -> Floats:
    """What to multiply each unit by to even out the curvatures; 1 unless they differ widely."""
    places = np.arange(problem.variables.size) - problem.starts[problem.owners]
    diagonals = expansion.hessians[expansion.starts[problem.owners] + places * (problem.sizes[problem.owners] + 1)]
    curvatures = np.zeros(problem.n)
    np.maximum.at(curvatures, problem.variables, np.abs(weights[problem.owners] * diagonals))
    curved = np.isfinite(curvatures) & (curvatures > 0)
    exponents = np.zeros(problem.n)
    if curved.any():
        exponents[curved] = -0.5 * np.log2(curvatures[curved] / np.quantile(curvatures[curved], T.quant))
    highest, lowest = np.full(problem.q, -np.inf), np.full(problem.q, np.inf)
    clipped = np.clip(exponents, -T.down, T.up)
    np.maximum.at(highest, problem.owners, (exponents if T.local else clipped)[problem.variables])
    np.minimum.at(lowest, problem.owners, (exponents if T.local else clipped)[problem.variables])
    uneven = (highest - lowest).max() if T.local else np.abs(np.clip(exponents, None, T.up)).max()
    if not uneven >= T.trigger:
        return np.ones(problem.n)
    return np.exp2(np.round(T.damp * clipped))
