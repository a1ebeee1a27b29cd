"""The white-box parts of f(x) = f_0(x) + sum_i w_i h_i(f_i(x)): weights, transforms and f_0."""

import math
import pickle
from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from upoqa.options import Options, real
from upoqa.request import Floats
from upoqa.variables import Variables

Triple = tuple[Callable[..., Any], ...]


class Objective:
    """Turns element values into the objective. `version` counts the changes made during a run.

    Its points are in the loops' variables.
    """

    def __init__(self, variables: Variables, options: Options) -> None:
        self.variables, self.problem = variables, variables.problem
        self.weights = np.ones(self.problem.q)
        self.xforms: dict[int, Triple] = {}
        self.bounds = self._read_bounds(options.xform_bounds)
        self.extra_fun = None if options.extra_fun is None else _triple("extra_fun", options.extra_fun)
        self.version = 0
        self.update_weights(options.weights)
        self.update_xforms(options.xforms)

    def update_weights(self, weights: Any) -> None:
        """Set the weights given; elements left out keep theirs."""
        updated = self.weights.copy()
        for i, weight in self.problem.per_element("weights", weights).items():
            updated[i] = real(f"the weight of element {self.problem.keys[i]!r}", weight)
        self.version += not np.array_equal(updated, self.weights)
        self.weights = updated

    def update_xforms(self, xforms: Any) -> None:
        """Set the transforms given. None is the identity; elements left out of a dict keep theirs."""
        if isinstance(xforms, list | tuple) and any(map(callable, xforms)):
            xforms = [xforms] * self.problem.q
        given = self.problem.per_element("xforms", xforms)
        keys = self.problem.keys
        kept = {i: h for i, h in self.xforms.items() if isinstance(xforms, dict) and keys[i] not in xforms}
        updated = kept | {i: _triple(f"xforms of element {keys[i]!r}", h) for i, h in given.items()}
        self.version += updated != self.xforms
        self.xforms = updated

    def term(self, i: int, value: float, derivative: int = 0) -> float:
        """w_i h_i(value), or its first or second derivative."""
        if i not in self.xforms:
            return float(self.weights[i] * (value, 1.0, 0.0)[derivative])
        if not math.isfinite(value):
            return math.nan
        low, high = self.bounds.get(i, (-math.inf, math.inf))
        transformed = self.xforms[i][derivative](min(max(value, low), high))
        return float(self.weights[i]) * _scalar(f"xforms of element {self.problem.keys[i]!r}", transformed)

    def terms(self, funs: Floats) -> Floats:
        """w_i h_i(f_i) for every element."""
        terms = self.weights * np.where(np.isfinite(funs), funs, np.nan)
        for i in self.xforms:
            terms[i] = self.term(i, funs[i])
        return terms

    def slopes(self, funs: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of each term by its element's value."""
        first, second = self.weights.copy(), np.zeros(self.problem.q)
        for i in self.xforms:
            first[i], second[i] = self.term(i, funs[i], 1), self.term(i, funs[i], 2)
        return first, second

    def extra(self, x: Floats) -> float:
        """f_0(x)."""
        return (
            0.0
            if self.extra_fun is None
            else _scalar("extra_fun", self.extra_fun[0](self.variables.outward(x)))
        )

    def extra_derivatives(self, x: Floats) -> tuple[Floats, Any]:
        """The gradient of f_0 and its Hessian as a CSR array. There must be an f_0."""
        assert self.extra_fun is not None
        gradient = np.asarray(self.extra_fun[1](self.variables.outward(x)), dtype=np.float64).ravel()
        hessian = self.extra_fun[2](self.variables.outward(x))
        hessian = sparse.csr_array(
            hessian if sparse.issparse(hessian) else np.atleast_2d(hessian), dtype=float
        )
        if gradient.shape != x.shape or hessian.shape != (x.size, x.size):
            raise ValueError(
                f"extra_fun gave a gradient of shape {gradient.shape} and a Hessian of shape "
                f"{hessian.shape} for {x.size} variables"
            )
        scale = self.variables.scale
        return gradient * scale, sparse.csr_array(hessian * scale * scale[:, None])

    def value(self, x: Floats, funs: Floats) -> float:
        """The objective at `x`, where the elements have the values `funs`."""
        return float(self.terms(funs).sum()) + self.extra(x)

    def _read_bounds(self, given: Any) -> dict[int, tuple[float, float]]:
        if isinstance(given, list | tuple) and any(isinstance(bound, Real) for bound in given):
            given = [given] * self.problem.q
        bounds = {}
        for i, pair in self.problem.per_element("xform_bounds", given).items():
            try:
                low, high = pair
                bounds[i] = (
                    -math.inf if low is None else float(low),
                    math.inf if high is None else float(high),
                )
                if not bounds[i][0] <= bounds[i][1]:
                    raise ValueError
            except (TypeError, ValueError):
                raise ValueError(
                    f"xform_bounds of element {self.problem.keys[i]!r} must be (low, high) "
                    f"with low <= high, got {pair!r}"
                ) from None
        return bounds


class Manager:
    """Shows the weights and transforms, and lets a callback change them, which costs no evaluation."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.update_weights = objective.update_weights
        self.update_xforms = objective.update_xforms

    @property
    def weights(self) -> Any:
        """Each element's weight: a dict if the elements are one, otherwise a list."""
        return self._labelled(self._objective.weights.tolist())

    @property
    def xforms(self) -> Any:
        """Each element's [value, gradient, Hessian], or None for the identity, in the form of `weights`."""
        xforms = self._objective.xforms
        return self._labelled(
            [list(xforms[i]) if i in xforms else None for i in range(self._objective.problem.q)]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A result must stay picklable, so a copy only shows the weights, and the transforms if it can."""
        xforms = self.xforms
        try:
            pickle.dumps(xforms)
        except (pickle.PicklingError, AttributeError, TypeError):
            xforms = None
        return SimpleNamespace, (), {"weights": self.weights, "xforms": xforms}

    def _labelled(self, values: list[Any]) -> Any:
        problem = self._objective.problem
        return dict(zip(problem.keys, values, strict=True)) if problem.keyed else values


def _triple(name: str, given: Any) -> Triple:
    if not (isinstance(given, list | tuple) and len(given) == 3 and all(map(callable, given))):
        raise TypeError(f"{name} must be three callables [value, gradient, Hessian], got {given!r}")
    return tuple(given)


def _scalar(name: str, value: Any) -> float:
    if np.size(value) != 1:
        raise TypeError(f"{name} must return one number, got shape {np.shape(value)}")
    return math.nan if np.ma.is_masked(value) else float(np.asarray(value).item())
