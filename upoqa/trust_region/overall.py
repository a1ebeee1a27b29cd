"""The overall model: the element models, transformed and weighted, summed into one sparse quadratic."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from upoqa.kernel import compile_from_now, dot, kernel, times
from upoqa.objective import Objective
from upoqa.options import Options
from upoqa.problem import Problem, offsets
from upoqa.request import Floats, Ints
from upoqa.trust_region.barrier import interior_point
from upoqa.trust_region.envelope import find_envelope
from upoqa.trust_region.projection import Region
from upoqa.trust_region.subproblem import SMALL_GAIN, Quadratic, decrease, projected_gradient, spherical_step

MOST_FILL = 20  # a factorisation's work for each entry of the Hessian; beyond it, conjugate gradients run
TIGHT_GAIN = 1e-3  # their stopping rule
GAP = 1e-2  # the interior-point method's
MOST_INTERPRETED = 1000  # entries of the elements' Hessians; with more, one step in Python takes seconds


class Expansion(NamedTuple):
    """Every element's gradient and Hessian at the iterate, one after another."""

    gradients: Floats
    hessians: Floats
    starts: Ints  # of the Hessians


def allocate_expansion(problem: Problem) -> Expansion:
    starts = offsets(problem.sizes**2)
    return Expansion(np.zeros(problem.variables.size), np.zeros(starts[-1]), starts)


class OverallModel:
    """Builds the subproblem and solves it."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        problem = objective.problem
        n = problem.n
        if np.sum(problem.sizes**2) > MOST_INTERPRETED:
            compile_from_now()
        self.expansion = allocate_expansion(problem)  # at the iterate; the search keeps it current
        entries = np.concatenate([(indices[:, None] * n + indices).ravel() for indices in problem.coords])
        distinct, self._places = np.unique(entries, return_inverse=True)
        self._indices = distinct % n
        self._indptr = np.searchsorted(distinct, np.arange(n + 1) * n)
        self._pattern = self._sparse(np.ones(distinct.size))
        self._envelope = find_envelope(self._pattern)
        # A variable that no element reads gets a cylinder of its own: only f_0 can move it.
        self._free = np.setdiff1d(np.arange(n), problem.variables)
        self._starts = np.append(problem.starts, problem.starts[-1] + 1 + np.arange(self._free.size))
        self._variables = np.append(problem.variables, self._free)
        self._free_radius = 0.0

    def quadratic(self, expansion: Expansion, x: Floats, funs: Floats) -> Quadratic:
        """The second-order expansion of f_0 + sum_i w_i h_i(m_i) at `x`."""
        gradient, data = np.zeros(x.size), np.zeros(self._indices.size)
        model = Quadratic(gradient, data, self._indices, self._indptr)
        slopes = self.objective.slopes(funs)
        _assemble(expansion, self._starts, self._variables, *slopes, self._places, model)
        if self.objective.extra_fun is None:
            return model
        extra_gradient, extra_hessian = self.objective.extra_derivatives(x)
        hessian = self._sparse(data) + (extra_hessian + extra_hessian.T) / 2
        hessian.sort_indices()
        indices, indptr = hessian.indices.astype(np.int64), hessian.indptr.astype(np.int64)
        return Quadratic(gradient + extra_gradient, hessian.data, indices, indptr)

    def step(self, x: Floats, funs: Floats, radii: Floats) -> tuple[Floats, Floats]:
        """A trust-region step, and the change that each element's model predicts along it."""
        model = self.quadratic(self.expansion, x, funs)
        step = self._solve(model, radii)
        if not np.isfinite(step).all():
            step = np.zeros(x.size)
        changes = self.changes(step)
        if self.objective.xforms or self.objective.extra_fun is not None:
            # The white boxes are free to evaluate, so their own nonlinearity need not cost a failed step.
            value = self.objective.value(x, funs)
            for _ in range(30):
                if value - self.objective.value(x + step, funs + changes) >= 0.1 * decrease(model, step):
                    break
                step = step / 2
                changes = self.changes(step)
        if self._free.size:
            self._free_radius = 2 * np.abs(step[self._free]).max()
        return step, changes

    def changes(self, step: Floats) -> Floats:
        problem = self.objective.problem
        return _changes(self.expansion, problem.starts, step[problem.variables])

    def _solve(self, model: Quadratic, radii: Floats) -> Floats:
        if self.options.tr_shape == "spherical":
            return spherical_step(model, max(radii.max(), self._free_radius))
        if self._free.size:
            radii = np.append(radii, np.full(self._free.size, max(radii.max(), self._free_radius)))
        region = Region(self._starts, self._variables, radii)
        if self.options.algorithm == "paper":
            return projected_gradient(model, region, SMALL_GAIN)
        if self.objective.extra_fun is not None:
            self._widen_pattern(model)
        if self._envelope.work > MOST_FILL * model.data.size:
            return projected_gradient(model, region, TIGHT_GAIN)
        return interior_point(model, region, self._envelope, GAP)

    def _widen_pattern(self, model: Quadratic) -> None:
        """Make room in the envelope for the entries of f_0's Hessian."""
        entries = sparse.csr_array((np.ones(model.data.size), *model[2:]), shape=self._pattern.shape)
        pattern = self._pattern + entries
        if pattern.nnz > self._pattern.nnz:
            self._pattern, self._envelope = pattern, find_envelope(pattern)

    def _sparse(self, data: Floats) -> Any:
        n = self.objective.problem.n
        return sparse.csr_array((data, self._indices, self._indptr), shape=(n, n))


@kernel
def _assemble(
    expansion: Expansion,
    starts: Ints,
    variables: Ints,
    first: Floats,
    second: Floats,
    places: Ints,
    model: Quadratic,
) -> None:
    for i in range(first.size):
        slope, entry = expansion.gradients[starts[i] : starts[i + 1]], expansion.starts[i]
        for j in range(slope.size):
            model.gradient[variables[starts[i] + j]] += first[i] * slope[j]
            for k in range(slope.size):
                curvature = first[i] * expansion.hessians[entry] + second[i] * slope[j] * slope[k]
                model.data[places[entry]] += curvature
                entry += 1


@kernel
def _changes(expansion: Expansion, starts: Ints, steps: Floats) -> Floats:
    changes = np.empty(starts.size - 1)
    for i in range(changes.size):
        s = steps[starts[i] : starts[i + 1]]
        hessian = expansion.hessians[expansion.starts[i] : expansion.starts[i + 1]].reshape((s.size, s.size))
        changes[i] = dot(expansion.gradients[starts[i] : starts[i + 1]], s) + 0.5 * dot(s, times(hessian, s))
    return changes
