"""Scales for the variables, so that round trust regions and stencils suit a badly scaled problem."""

import numpy as np

from upoqa.problem import Problem
from upoqa.request import Floats, Mask
from upoqa.trust_region.overall import Expansion

UNEVEN = 5  # units change once some variable's should be 2^5 times smaller
SMALLEST_UNIT = 2.0**-20


def better_units(
    units: Floats, problem: Problem, expansion: Expansion, weights: Floats, confined: Mask
) -> Floats:
    """Units that bring each variable's curvature towards that of the flattest tenth, in powers of two.

    The `confined` variables have too little room to set that standard.
    """
    owners = problem.owners
    rows = np.arange(owners.size) - problem.starts[owners]
    diagonals = expansion.hessians[expansion.starts[owners] + rows * (problem.sizes[owners] + 1)]
    curvatures = np.zeros(problem.n)  # not a sum, or a variable of many elements would look stiff
    np.maximum.at(curvatures, problem.variables, np.abs(weights[owners] * diagonals))
    curved = np.isfinite(curvatures) & (curvatures > 0)
    if not (curved & ~confined).any():
        return units
    excess = np.zeros(problem.n)
    excess[curved] = 0.5 * (
        np.log2(curvatures[curved]) - np.log2(np.quantile(curvatures[curved & ~confined], 0.1))
    )
    excess = np.where(units > SMALLEST_UNIT, np.clip(excess, 0, 16), 0)
    if excess.max() < UNEVEN:
        return units
    # Half of the way: points too far apart for a variable exaggerate its curvature.
    smaller: Floats = np.maximum(units / np.exp2(np.round(excess / 2)), SMALLEST_UNIT)
    return smaller
