"""What is known before a run (earlier evaluations, models or results), and the models that a run leaves."""

import math
from collections.abc import Hashable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from upoqa.fitting import SharedModels
from upoqa.objective import Objective
from upoqa.problem import offsets
from upoqa.request import Floats, Ints, Request, read_value
from upoqa.variables import Variables

_FORMS = (
    "an earlier result, a dict of each element's Model or (x, value) pairs, or a list of "
    "(element, x, value), (Request, value) or (whole x, every element's value)"
)


class Model(NamedTuple):
    """An element's gradient and Hessian at `x`, without its weight or transform.

    For an element listed in `squares` they are those of its signed root. In a model passed as `known`, NaN in
    the gradient and zero on the Hessian's diagonal mark what is to be measured. `coords` says which variables
    the entries belong to; by default they are the element's first ones.
    """

    x: Floats
    gradient: Floats
    hessian: Floats
    coords: Ints | None = None


class Models(Mapping[Hashable, Model]):
    """A result's models by element, in the user's variables. Each is unpacked when it is asked for.

    `flat` has all gradients and all Hessians at the loops' point `y`, one element after another.
    """

    def __init__(self, variables: Variables, y: Floats, flat: tuple[Floats, Floats] | None) -> None:
        problem = variables.problem
        self._x, self._scale, self._flat = variables.outward(y), variables.scale, flat
        self._variables, self._starts = problem.variables, problem.starts
        self._hessian_starts = offsets(problem.sizes**2)
        self._positions = {} if flat is None else variables.stated.positions

    def __getitem__(self, key: Hashable) -> Model:
        i = self._positions[key]
        assert self._flat is not None
        own = slice(*self._starts[i : i + 2])
        coords = self._variables[own].copy()
        scale, hessian = self._scale[coords], self._flat[1][slice(*self._hessian_starts[i : i + 2])]
        hessian = hessian.reshape(2 * coords.shape) / scale / scale[:, None]
        return Model(self._x[coords], self._flat[0][own] / scale, hessian, coords)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<the models of {len(self)} elements>"


class Known:
    """The option `known`, checked. It is kept in the user's variables, and read in the loops'."""

    def __init__(self, given: Any, variables: Variables, objective: Objective) -> None:
        self._variables, self._stated = variables, variables.stated
        self._models: dict[int, Model] = {}
        self._evaluations: dict[int, dict[bytes, float]] = {}
        self._start: Floats | None = None
        if isinstance(given, OptimizeResult):
            self._read_result(given)
        elif given is not None:
            self._read_evaluations(list(self._entries(given)), objective)

    @property
    def start(self) -> Floats | None:
        """The best earlier point, inside the bounds."""
        if self._start is None:
            return None
        problem = self._variables.problem
        return np.clip(self._variables.inward(self._start), problem.lower, problem.upper)

    @property
    def elements(self) -> list[int]:
        """The positions of those of which anything is known."""
        return sorted(self._models.keys() | self._evaluations.keys())

    def model(self, i: int, x: Floats, value: float, is_root: bool = False) -> Model | None:
        """Element i's model at `x`, where it has `value`: an earlier one, or a fit to earlier points."""
        if (earlier := self._models.get(i)) is None:
            return None if is_root or i not in self._evaluations else self._fitted(i, x, value)
        coords = self._variables.problem.coords[i]
        _, now, then = np.intersect1d(coords, np.asarray(earlier.coords), return_indices=True)
        scale = self._variables.scale[coords[now]]
        model = Model(x[coords], np.full(coords.size, np.nan), np.zeros((coords.size, coords.size)), coords)
        model.hessian[np.ix_(now, now)] = earlier.hessian[np.ix_(then, then)] * np.outer(scale, scale)
        way = model.x[now] - earlier.x[then] / scale
        model.gradient[now] = earlier.gradient[then] * scale + model.hessian[np.ix_(now, now)] @ way
        return model

    def evaluations(self, i: int, x: Floats, value: float) -> tuple[Floats, Floats]:
        """Element i's earlier points as rows, and its values there; none if they deny its `value` at `x`."""
        points, values = self._points(i)
        kept = slice(None) if math.isclose(self._value_at(i, x, value), value, rel_tol=1e-9) else slice(0)
        return points[kept], values[kept]

    def _fitted(self, i: int, x: Floats, value: float) -> Model | None:
        coords, (points, values) = self._variables.problem.coords[i], self._points(i)
        lengths = np.sort(np.linalg.norm(points - x[coords], axis=1))
        if not (lengths := lengths[lengths > 0][: 3 * coords.size]).size:
            return None
        fit = SharedModels(1, x[coords])
        fit.add(points, values[:, None])
        fit.fit(x[coords], np.array([self._value_at(i, x, value)]), float(np.median(lengths)))
        unknown = (fit.unexplored(x[coords], lengths[-1]) ** 2).sum(axis=0) > 0.5 / coords.size
        # Fewer points than a stencil has say too little of the curvature.
        hessian = fit.hessians[0] * np.outer(~unknown, ~unknown) * (lengths.size >= 2 * np.sum(~unknown))
        return Model(x[coords], np.where(unknown, np.nan, fit.gradients[0]), hessian, coords)

    def _value_at(self, i: int, x: Floats, otherwise: float) -> float:
        points, values = self._points(i)
        return float(
            next(iter(values[(points == x[self._variables.problem.coords[i]]).all(axis=1)]), otherwise)
        )

    def _points(self, i: int) -> tuple[Floats, Floats]:
        """In the loops' variables, and only those that agree in the fixed ones."""
        coords, variables = self._stated.coords[i], self._variables
        earlier = self._evaluations.get(i, {})
        points = np.frombuffer(b"".join(earlier)).reshape(len(earlier), coords.size) / variables.scale[coords]
        free = variables.free[coords]
        agree = (points[:, ~free] == variables.problem.x0[coords[~free]]).all(axis=1)
        return points[agree][:, free], np.array([*earlier.values()])[agree]

    def _read_result(self, result: OptimizeResult) -> None:
        earlier = _vector("the x of the result in known", result.get("x"))[: self._stated.n]
        self._start = np.concatenate([earlier, self._stated.x0[earlier.size :]])
        for key, model in (result.get("models") or {}).items():
            is_finite = np.isfinite(model.hessian).all() and not np.isinf(model.gradient).any()
            if key in self._stated.positions and is_finite:
                self._read_model(key, model)

    def _read_model(self, key: Hashable, model: Model) -> None:
        i, name = self._position(key), f"the model of element {key!r} in known"
        x, gradient = _vector(name, model.x), np.array(model.gradient, dtype=np.float64)
        hessian = np.array(model.hessian, dtype=np.float64)
        coords = self._stated.coords[i][: x.size] if model.coords is None else np.asarray(model.coords)
        if not (x.shape == gradient.shape == coords.shape and hessian.shape == 2 * x.shape):
            raise ValueError(
                f"{name} has x {x.shape}, gradient {gradient.shape} and hessian {hessian.shape} "
                f"for {coords.size} variables"
            )
        if np.isinf(gradient).any() or not np.isfinite(hessian).all():
            raise ValueError(f"{name} must be finite, but for NaN in its gradient")
        self._models[i] = Model(x, gradient, (hessian + hessian.T) / 2, coords)

    def _entries(self, given: Any) -> Iterator[tuple[Hashable, Any, Any]]:
        """Every form of evaluations as (element, its x, value), with those of one point side by side."""
        if isinstance(given, Mapping):
            lists = []
            for key, own in given.items():
                if isinstance(own, Model):
                    self._read_model(key, own)
                else:
                    lists.append([(key, *_parts(pair, (2,))) for pair in _parts(own)])
            given = [entry for row in zip_longest(*lists) for entry in row if entry is not None]
        for entry in _parts(given):
            *place, value = _parts(entry, (2, 3))
            if len(place) == 2:
                yield place[0], place[1], value
            elif isinstance(place[0], Request):
                yield place[0].element, place[0].x, value
            else:
                yield from self._whole_point(place[0], value)

    def _whole_point(self, point: Any, values: Any) -> Iterator[tuple[Hashable, Any, Any]]:
        stated = self._stated
        x = _padded("a whole x in known", point, stated.x0)
        for i, value in stated.per_element("the values at a whole x in known", values).items():
            yield stated.keys[i], x[stated.coords[i]], value

    def _read_evaluations(self, entries: list[tuple[Hashable, Any, Any]], objective: Objective) -> None:
        """Wherever evaluations that follow each other make up a whole point, it competes for the start."""
        stated, lowest = self._stated, math.inf
        x, funs = stated.x0.copy(), np.full(stated.q, np.nan)
        for key, own, told in entries:
            i = self._position(key)
            coords, value = stated.coords[i], read_value(key, told)[0]
            point = _padded(f"a point of element {key!r} in known", own, stated.x0[coords])
            if math.isfinite(value):
                self._evaluations.setdefault(i, {})[point.tobytes()] = value
            funs[list(set().union(*(stated.readers_of[j] for j in coords[point != x[coords]])))] = np.nan
            x[coords], funs[i] = point, value
            is_whole = np.isfinite(funs).all() and self._is_inside(x)
            if is_whole and (total := objective.value(self._variables.inward(x), funs)) < lowest:
                lowest, self._start = total, x.copy()

    def _is_inside(self, x: Floats) -> bool:
        problem, y = self._variables.problem, self._variables.inward(x)
        return bool(((problem.lower <= y) & (y <= problem.upper)).all())

    def _position(self, key: Hashable) -> int:
        if not isinstance(key, Hashable) or key not in self._stated.positions:
            raise ValueError(f"known names the unknown element {key!r}")
        return self._stated.positions[key]


def _parts(given: Any, lengths: tuple[int, ...] = ()) -> list[Any]:
    parts = list(given) if np.iterable(given) and not isinstance(given, str | bytes) else None
    if parts is None or (lengths and len(parts) not in lengths):
        raise TypeError(f"known must be {_FORMS}; got {given!r}")
    return parts


def _vector(name: str, given: Any) -> Floats:
    try:
        vector = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a vector of finite numbers, got {given!r}")
    return vector


def _padded(name: str, given: Any, start: Floats) -> Floats:
    """Variables that were added since stand at their start."""
    point = _vector(name, given)
    if point.size > start.size:
        raise ValueError(f"{name} has {point.size} entries for {start.size} variables")
    return np.concatenate([point, start[point.size :]])
