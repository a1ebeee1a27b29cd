"""What the classical start and screening say about a state's curvature, before any is measured."""

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Rotation, split_terms
from qvqa.method.plan import Plan
from qvqa.method.search import Phase, WorkingState
from qvqa.optimizers.models import Prior

_LEAST_GAP = 0.1  # hartree; a determinant's own energy can lie near or below the state's


def prior_of(plan: Plan, state: WorkingState) -> Prior:
    if (rows := pool_rows(plan, state)) is None or not len(rows):
        return Prior()
    guess = state.guess
    terms = (
        split_terms(state.ansatz.reference)
        if state.phase is Phase.COLD
        else (guess.determinants, guess.amplitudes)
    )
    hessian = guessed_hessian(plan, state, rows, *terms)
    if state.screened is None:
        return Prior(hessian=hessian)
    slopes, curvatures = (np.append(np.full(len(rows) - len(own), np.nan), own) for own in state.screened)
    return Prior(slopes, curvatures, hessian)


def pool_rows(plan: Plan, state: WorkingState) -> Integers | None:
    """The pool's generator for each of the state's angles; None if a stored circuit has others."""
    generators: list[tuple[Rotation, ...]] = [() for _ in state.angles]
    for rotation in state.ansatz.rotations:
        generators[rotation.parameter] += (rotation._replace(parameter=0),)
    index = {generator: row for row, generator in enumerate(plan.pool.generators)}
    return (
        np.array([index[own] for own in generators], dtype=np.int64)
        if index.keys() >= {*generators}
        else None
    )


def guessed_hessian(
    plan: Plan, state: WorkingState, rows: Integers, determinants: Integers, amplitudes: Floats
) -> Floats:
    """2 T (H - E) T^T, for the tangents T of these generators at this wavefunction, and the diagonal of H."""
    tangents, reached = plan.pool.tangents(determinants, amplitudes)
    tangents = tangents[rows]
    gaps = operators.diagonal(reached, plan.system) + plan.system.constant - state.guess.estimate
    return np.asarray(2 * (tangents.multiply(np.maximum(gaps, _LEAST_GAP)) @ tangents.T).toarray())
