"""The overall model: the element models, transformed and weighted, summed into one sparse quadratic."""

from typing import NamedTuple

import numpy as np

from upoqa.kernel import compile_from_now, dot, kernel, times
from upoqa.objective import Objective
from upoqa.options import Options
from upoqa.problem import Problem, offsets
from upoqa.request import Floats, Ints
from upoqa.trust_region.region import TrustRegion
from upoqa.trust_region.subproblem import Quadratic, curve
from upoqa.trust_region.walls import Wall

MOST_INTERPRETED = 1000  # entries of the elements' Hessians; with more, one step in Python takes seconds


class Expansion(NamedTuple):
    """Every element's gradient and Hessian at the iterate, one after another."""

    gradients: Floats
    hessians: Floats
    starts: Ints  # of the Hessians


def allocate_expansion(problem: Problem) -> Expansion:
    """An expansion of zeros."""
    starts = offsets(problem.sizes**2)
    return Expansion(np.zeros(problem.variables.size), np.zeros(starts[-1]), starts)


class OverallModel:
    """Builds the subproblem and solves it. A loop keeps `expansion` and `walls` up to date."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective = objective
        self.problem = problem = objective.problem
        self.expansion = allocate_expansion(problem)
        self.walls: list[Wall] = []
        if self.expansion.hessians.size > MOST_INTERPRETED:
            compile_from_now()
        # For each entry of the elements' Hessians: its element, and its row and column among the gradients.
        self._owners = np.repeat(np.arange(problem.q), problem.sizes**2)
        within = np.arange(self._owners.size) - self.expansion.starts[self._owners]
        self._rows, self._columns = problem.starts[self._owners] + np.divmod(
            within, problem.sizes[self._owners]
        )
        n, variables = problem.n, problem.variables
        entries, self._places = np.unique(
            variables[self._rows] * n + variables[self._columns], return_inverse=True
        )
        self._layout = Quadratic(
            np.zeros(n), np.ones(entries.size), entries % n, np.searchsorted(entries, np.arange(n + 1) * n)
        )
        self.region = TrustRegion(problem, options, self._layout.hessian())

    def terms(self, expansion: Expansion, funs: Floats) -> Expansion:
        """The expansions of the terms w_i h_i(m_i), by the chain rule."""
        first, second = self.objective.slopes(funs)
        gradients, hessians = expansion.gradients, first[self._owners] * expansion.hessians
        if self.objective.xforms:
            hessians += second[self._owners] * gradients[self._rows] * gradients[self._columns]
        return Expansion(first[self.problem.owners] * gradients, hessians, expansion.starts)

    def total(self, terms: Expansion, x: Floats) -> Quadratic:
        """The sum of the terms' expansions and that of f_0 at `x`."""
        model = self._layout._replace(
            gradient=np.bincount(self.problem.variables, terms.gradients, x.size).astype(
                np.float64, copy=False
            ),
            data=np.bincount(self._places, terms.hessians).astype(np.float64, copy=False),
        )
        if self.objective.extra_fun is None:
            return model
        gradient, hessian = self.objective.extra_derivatives(x)
        return Quadratic.of(model.gradient + gradient, model.hessian() + (hessian + hessian.T) / 2)

    def quadratic(self, expansion: Expansion, x: Floats, funs: Floats) -> Quadratic:
        """The second-order expansion of f_0 + sum_i w_i h_i(m_i) at `x`."""
        return self.total(self.terms(expansion, funs), x)

    def step(
        self, x: Floats, funs: Floats, radii: Floats, model: Quadratic | None = None
    ) -> tuple[Floats, Floats]:
        """A trust-region step, and the change that each element's model predicts along it.

        It minimises `model`, by default the quadratic of `expansion`.
        """
        model = model or self.quadratic(self.expansion, x, funs)
        step = self.region.minimiser(model, x, radii, self.walls)
        changes = self.changes(step)
        if self.objective.xforms or self.objective.extra_fun is not None:
            # The white boxes are free to evaluate, so their own nonlinearity need not cost a failed step.
            value = self.objective.value(x, funs)
            for _ in range(30):
                promised = -step @ (model.gradient + curve(model, step) / 2)
                if value - self.objective.value(x + step, funs + changes) >= 0.1 * promised:
                    break
                step = step / 2
                changes = self.changes(step)
        self.region.follow(step)
        return step, changes

    def changes(self, step: Floats) -> Floats:
        """The change of each element's model along `step`."""
        return _changes(self.expansion, self.problem.starts, step[self.problem.variables])


@kernel
def _changes(expansion: Expansion, starts: Ints, steps: Floats) -> Floats:
    changes = np.empty(starts.size - 1)
    for i in range(changes.size):
        s = steps[starts[i] : starts[i + 1]]
        hessian = expansion.hessians[expansion.starts[i] : expansion.starts[i + 1]].reshape((s.size, s.size))
        changes[i] = dot(expansion.gradients[starts[i] : starts[i + 1]], s) + 0.5 * dot(s, times(hessian, s))
    return changes
