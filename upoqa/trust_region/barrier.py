"""A primal-dual interior-point solver for the structured subproblem, which converges whatever H's condition.

With slacks c_i = 1 - |s_i|^2 / radius_i^2 it follows the minimisers of q(s) - mu sum_i log c_i as mu falls.
The barrier's Hessian couples only variables that share an element, so it is as sparse as H.
"""

import numpy as np

from upoqa.kernel import add, assign, dot, kernel, scaled, square
from upoqa.request import Floats
from upoqa.trust_region.envelope import Envelope, factorise, solve
from upoqa.trust_region.projection import Region, inner_products, worst_violation
from upoqa.trust_region.subproblem import Quadratic, curve, reach

MOST_ITERATIONS = 60


@kernel
def interior_point(model: Quadratic, region: Region, envelope: Envelope, gap: float) -> Floats:
    """A local minimiser to within the share `gap` of its decrease; Newton's step if that fits."""
    n, q = model.gradient.size, region.radii.size
    hessian = _spread(model, envelope)
    matrix = scaled(1.0, hessian)
    if factorise(envelope, matrix):
        newton = solve(envelope, matrix, scaled(-1.0, model.gradient))
        if worst_violation(region, newton) <= 1:
            return newton
    s, gradient = np.zeros(n), scaled(1.0, model.gradient)
    mu = _first_barrier_weight(model, region)
    if not 0 < mu < np.inf:
        return s
    slacks, duals, shift = np.empty(q), np.empty(q), 0.0
    slacks[:] = 1.0
    duals[:] = mu
    for _ in range(MOST_ITERATIONS):
        shift = 0.25 * shift if shift > 0.01 * mu else 0.0
        while not _factorise_newton(region, envelope, hessian, matrix, s, slacks, duals, shift):
            shift = max(4 * shift, mu)
            if not shift < np.inf:
                return s
        downhill = scaled(-1.0, gradient)
        for i in range(q):
            for k in range(region.starts[i], region.starts[i + 1]):
                j = region.variables[k]
                downhill[j] -= 2 * mu * s[j] / (slacks[i] * square(region.radii[i]))
        p = solve(envelope, matrix, downhill)
        promise = dot(downhill, p)
        _advance(model, region, s, gradient, p, slacks, duals, mu, promise)
        if promise <= mu * q:
            gained = -0.5 * (dot(gradient, s) + dot(model.gradient, s))
            if mu * q <= gap * gained:
                break
            mu *= 0.2 if promise > 0.05 * mu * q else 0.05
    return s


@kernel
def _first_barrier_weight(model: Quadratic, region: Region) -> float:
    """About the decrease per element that the gradient promises."""
    squares = inner_products(region, model.gradient, model.gradient)
    total = 0.0
    for i in range(squares.size):
        total += np.sqrt(squares[i]) * square(region.radii[i])
    return 0.1 * total / squares.size * model.gradient.size / region.variables.size


@kernel
def _advance(
    model: Quadratic,
    region: Region,
    s: Floats,
    gradient: Floats,
    p: Floats,
    slacks: Floats,
    duals: Floats,
    mu: float,
    promise: float,
) -> None:
    """Move along `p` as far as lowers the barrier function, and update the other arrays to match."""
    across, along, curved = inner_products(region, s, p), inner_products(region, p, p), curve(model, p)
    slope, bend, length = dot(gradient, p), dot(p, curved), 1.0
    for i in range(slacks.size):
        if along[i] > 0:
            length = min(length, 0.95 * reach(1 - slacks[i], across[i], along[i]))
    for _ in range(20):
        change = length * (slope + 0.5 * length * bend)
        for i in range(slacks.size):
            change -= mu * np.log(1 - length * (2 * across[i] + length * along[i]) / slacks[i])
        if change <= -0.01 * length * promise:
            break
        length *= 0.5
    add(s, length, p)
    add(gradient, length, curved)
    for i in range(slacks.size):
        dual = (mu + 2 * duals[i] * across[i]) / slacks[i]
        slacks[i] -= length * (2 * across[i] + length * along[i])
        duals[i] = min(max(dual, 0.1 * mu / slacks[i]), 100 * mu / slacks[i])


@kernel
def _spread(model: Quadratic, envelope: Envelope) -> Floats:
    """H in the envelope's layout."""
    matrix = np.zeros(envelope.size)
    for i in range(model.gradient.size):
        for k in range(model.indptr[i], model.indptr[i + 1]):
            row, column = envelope.rank[i], envelope.rank[model.indices[k]]
            if column <= row:
                matrix[envelope.rows[row] + column] = model.data[k]
    return matrix


@kernel
def _factorise_newton(
    region: Region,
    envelope: Envelope,
    hessian: Floats,
    matrix: Floats,
    s: Floats,
    slacks: Floats,
    duals: Floats,
    shift: float,
) -> bool:
    """Factorise the primal-dual Newton matrix in `matrix`, with every multiplier raised by `shift`."""
    assign(matrix, 1.0, hessian)
    for i in range(slacks.size):
        weight = 2 / square(region.radii[i])
        for a in range(region.starts[i], region.starts[i + 1]):
            row = envelope.rank[region.variables[a]]
            matrix[envelope.rows[row] + row] += weight * (duals[i] + shift)
            factor = square(weight) * duals[i] / slacks[i] * s[region.variables[a]]
            for b in range(region.starts[i], region.starts[i + 1]):
                column = envelope.rank[region.variables[b]]
                if column <= row:
                    matrix[envelope.rows[row] + column] += factor * s[region.variables[b]]
    return factorise(envelope, matrix)
