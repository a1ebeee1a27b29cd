"""What screening and the classical start tell the optimizer about a state before it moves."""

import numpy as np

from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Rotation, split_terms
from qvqa.method.plan import Plan
from qvqa.method.search import Phase, WorkingState
from qvqa.optimizers.models import Prior

_LEAST_GAP = 0.1  # hartree; a determinant's own energy can lie near or below the state's


def prior_of(plan: Plan, state: WorkingState) -> Prior:
    """The Hessian's guess is 2 T (H - E) T^T, for the angles' tangents T and the diagonal of H."""
    generators: list[tuple[Rotation, ...]] = [() for _ in state.angles]
    for rotation in state.ansatz.rotations:
        generators[rotation.parameter] += (rotation._replace(parameter=0),)
    index = {generator: row for row, generator in enumerate(plan.pool.generators)}
    if not generators or not all(generator in index for generator in generators):
        return Prior()
    guess = state.guess
    determinants, amplitudes = (
        split_terms(state.ansatz.reference)
        if state.phase is Phase.COLD
        else (guess.determinants, guess.amplitudes)
    )
    tangents, reached = plan.pool.tangents(determinants, amplitudes)
    tangents = tangents[[index[generator] for generator in generators]]
    gaps = operators.diagonal(reached, plan.system) + plan.system.constant - guess.estimate
    hessian = 2 * (tangents.multiply(np.maximum(gaps, _LEAST_GAP)) @ tangents.T).toarray()
    if state.screened is None:
        return Prior(hessian=hessian)
    slopes, curvatures = (
        np.append(np.full(len(state.angles) - len(own), np.nan), own) for own in state.screened
    )
    return Prior(slopes, curvatures, hessian)
