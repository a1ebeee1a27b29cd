"""The paper's solvers for: minimise g . s + s . H s / 2 over a structured or a spherical trust region."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from upoqa.kernel import add, assign, difference, dot, kernel, scaled, square
from upoqa.request import Floats, Ints
from upoqa.trust_region.projection import Region, project, worst_violation
from upoqa.trust_region.sphere import best_turn, tangent

SMALL_GAIN = 0.01  # of the decrease so far; Powell's stopping rule
MOST_ITERATIONS = 200


class Quadratic(NamedTuple):
    """The gradient g, and the symmetric Hessian H in compressed sparse rows."""

    gradient: Floats
    data: Floats
    indices: Ints
    indptr: Ints

    @classmethod
    def of(cls, gradient: Floats, hessian: Any) -> "Quadratic":
        """From a dense or sparse Hessian."""
        hessian = sparse.csr_array(hessian)
        hessian.sort_indices()
        return cls(gradient, hessian.data, hessian.indices.astype(np.int64), hessian.indptr.astype(np.int64))

    def hessian(self) -> Any:
        """A copy of H as a SciPy array."""
        return sparse.csr_array(self[1:], shape=(self.gradient.size,) * 2, copy=True)


@kernel
def curve(model: Quadratic, d: Floats) -> Floats:
    """H d."""
    result = np.empty(d.size)
    for i in range(d.size):
        start, end = model.indptr[i], model.indptr[i + 1]
        if end - start == d.size:  # a full row needs no indices
            result[i] = dot(model.data[start:end], d)
        else:
            total = 0.0
            for k in range(start, end):
                total += model.data[k] * d[model.indices[k]]
            result[i] = total
    return result


@kernel
def reach(ss: float, sp: float, pp: float) -> float:
    """The largest t with |s + t p| <= 1, given the three inner products."""
    room = max(1 - ss, 0.0)
    root = np.sqrt(sp * sp + pp * room)
    return float(room / (root + sp) if sp > 0 else (root - sp) / pp)


@kernel
def _line_minimum(slope: float, bend: float, longest: float) -> float:
    if bend > 0:
        return min(max(-slope / bend, 0.0), longest)
    return longest if slope + 0.5 * bend * longest < 0 else 0.0


@kernel
def projected_gradient(model: Quadratic, region: Region, small_gain: float) -> Floats:
    """Algorithm 4: conjugate gradients, which restart along a projected direction on leaving the region."""
    n, widest = model.gradient.size, 0.0
    for radius in region.radii:
        widest = max(widest, radius)
    ball = min(n, region.radii.size) * square(widest)
    s, gradient, p = np.zeros(n), scaled(1.0, model.gradient), scaled(-1.0, model.gradient)
    total, stalls = 0.0, 0
    for k in range(MOST_ITERATIONS):
        if not dot(gradient, p) < 0 or stalls == 2:  # once for each of the two projections
            break
        curved = curve(model, p)
        longest = reach(dot(s, s) / ball, dot(s, p) / ball, dot(p, p) / ball)
        length = _line_minimum(dot(gradient, p), dot(p, curved), longest)
        target = scaled(1.0, s)
        add(target, length, p)
        restart = length == longest
        if worst_violation(region, target) > 1:
            restart = True
            p = difference(project(region, target, 4 * (k % 2)), s)
            curved = curve(model, p)
            length = _line_minimum(dot(gradient, p), dot(p, curved), 1.0)
        gain = -length * (dot(gradient, p) + 0.5 * length * dot(p, curved))
        if k == 0 and restart:  # a projected direction may gain less than the Cauchy step
            steepest = scaled(-1.0 / worst_violation(region, gradient), gradient)
            bent = curve(model, steepest)
            cauchy = _line_minimum(dot(gradient, steepest), dot(steepest, bent), 1.0)
            cauchy_gain = -cauchy * (dot(gradient, steepest) + 0.5 * cauchy * dot(steepest, bent))
            if cauchy_gain > gain:
                p, curved, length, gain = steepest, bent, cauchy, cauchy_gain
        total += gain
        stalls = stalls + 1 if gain <= small_gain * total else 0
        before = dot(gradient, gradient)
        add(s, length, p)
        add(gradient, length, curved)
        assign(p, 0.0 if restart else dot(gradient, gradient) / before, p)
        add(p, -1.0, gradient)
    return s


@kernel
def spherical_step(model: Quadratic, radius: float) -> Floats:
    """Truncated conjugate gradients in |s| <= radius, then turns along the boundary if they reach it."""
    n, ball = model.gradient.size, square(radius)
    s, gradient, p = np.zeros(n), scaled(1.0, model.gradient), scaled(-1.0, model.gradient)
    total = 0.0
    for _ in range(min(n, MOST_ITERATIONS)):
        if not dot(gradient, p) < 0:
            break
        curved = curve(model, p)
        longest = reach(dot(s, s) / ball, dot(s, p) / ball, dot(p, p) / ball)
        length = _line_minimum(dot(gradient, p), dot(p, curved), longest)
        gain = -length * (dot(gradient, p) + 0.5 * length * dot(p, curved))
        total += gain
        before = dot(gradient, gradient)
        add(s, length, p)
        add(gradient, length, curved)
        if length == longest:
            _turn_on_boundary(model, s, total)
            break
        if gain <= SMALL_GAIN * total:
            break
        assign(p, dot(gradient, gradient) / before, p)
        add(p, -1.0, gradient)
    return s


@kernel
def _turn_on_boundary(model: Quadratic, s: Floats, total: float) -> None:
    curved = curve(model, s)
    for _ in range(MOST_ITERATIONS):
        side = tangent(s, model.gradient, curved)
        if side.size == 0:
            return
        gain = best_turn(1.0, model.gradient, s, curved, side, curve(model, side))
        total += gain
        if gain <= SMALL_GAIN * total:
            return
