"""The structure of a problem: the start, and which variables each element reads."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upoqa.request import Batch, Floats, Ints, Mask


class Problem:
    """Validated index sets, also packed flat: element i reads `variables[starts[i]:starts[i + 1]]`."""

    def __init__(self, x0: ArrayLike, coords: Mapping[Any, Any] | Iterable[Any] | None) -> None:
        self.x0 = _read_start(x0)
        self.keyed = isinstance(coords, Mapping)
        if coords is not None and not isinstance(coords, Iterable):
            raise TypeError(f"coords must be a list or a dict of index sets, got {coords!r}")
        named = (
            coords if isinstance(coords, Mapping) else dict(enumerate([None] if coords is None else coords))
        )
        if not named:
            raise ValueError("the problem has no elements")
        self.keys: list[Hashable] = list(named)
        self.positions = {key: position for position, key in enumerate(self.keys)}
        self.n, self.q = self.x0.size, len(self.keys)
        self.lower, self.upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)  # `Variables` sets them
        self.bounded = False
        self.coords = [_read_indices(key, indices, self.n) for key, indices in named.items()]
        self.sizes: Ints = np.array([len(indices) for indices in self.coords], dtype=np.int64)
        self.starts = offsets(self.sizes)
        self.variables: Ints = np.concatenate(self.coords)
        self.owners: Ints = np.repeat(np.arange(self.q), self.sizes)
        self.readers_of: list[set[int]] = [set() for _ in range(self.n)]
        for i, j in zip(self.owners.tolist(), self.variables.tolist(), strict=True):
            self.readers_of[j].add(i)

    def at(self, x: Floats, chosen: Mask | None = None) -> Batch:
        """The batch that evaluates the chosen elements (default: all) at the full point `x`."""
        if chosen is None:
            return Batch(np.arange(self.q), x[self.variables])
        return Batch(np.flatnonzero(chosen), x[self.variables[chosen[self.owners]]])

    def variables_of(self, elements: Ints) -> Ints:
        """The variables of these elements one after another, like the points of a batch."""
        sizes = self.sizes[elements]
        shifts = np.repeat(self.starts[elements] - offsets(sizes)[:-1], sizes)
        return self.variables[shifts + np.arange(shifts.size)]

    def moved(self, x: Floats, step: Floats, variables: Ints | slice = slice(None)) -> Floats:
        """x + step in these variables, but exactly on each bound that the step reaches or all but reaches."""
        if not self.bounded:
            return x + step
        lower, upper, further = self.lower[variables], self.upper[variables], (1 + 1e-8) * step
        return np.where(further <= lower - x, lower, np.where(further >= upper - x, upper, x + step))

    def inside(self, centre: Floats, shifts: Floats, variables: Ints | slice = slice(None)) -> Floats:
        """Shifts of these variables from `centre` that keep within the bounds.

        One with room for at least half its length stops at the bound. Any other turns round and is halved, so
        that it stays distinct from its opposite.
        """
        if not self.bounded:
            return shifts
        low, high = self.lower[variables] - centre, self.upper[variables] - centre
        shifts = np.clip(shifts, (low - high) / 2, (high - low) / 2)
        cut = np.clip(shifts, low, high)
        return np.where(np.abs(cut) >= np.abs(shifts) / 2, cut, -shifts / 2)

    def around(self, centre: Floats, shifts: Floats, variables: Ints | slice = slice(None)) -> Floats:
        """The points at those shifts."""
        return self.moved(centre, self.inside(centre, shifts, variables), variables)

    def readers(self, marked_variables: Mask) -> Mask:
        """The elements that read any of the marked variables."""
        chosen = np.zeros(self.q, dtype=np.bool_)
        chosen[self.owners[marked_variables[self.variables]]] = True
        return chosen

    def read_by(self, chosen: Mask) -> Mask:
        """The variables that any of the chosen elements reads."""
        marked = np.zeros(self.n, dtype=np.bool_)
        marked[self.variables[chosen[self.owners]]] = True
        return marked

    def norms(self, step: Floats) -> Floats:
        """The length of each element's part of a full step."""
        lengths: Floats = np.sqrt(np.bincount(self.owners, step[self.variables] ** 2, self.q))
        return lengths

    def per_element(self, name: str, given: Any) -> dict[int, Any]:
        """Read a list, a dict or one value for all as {position: value}, leaving out every None."""
        if isinstance(given, Mapping):
            for key in given:
                if key not in self.positions:
                    raise ValueError(f"{name} names the unknown element {key!r}")
            return {self.positions[key]: value for key, value in given.items() if value is not None}
        if isinstance(given, list | tuple) or np.ndim(given) > 0:
            if len(given) != self.q:
                raise ValueError(f"{name} has {len(given)} entries for {self.q} elements")
            return {position: value for position, value in enumerate(given) if value is not None}
        return {} if given is None else dict.fromkeys(range(self.q), given)

    def labelled(self, values: Floats | Ints) -> Any:
        """One number per element in the user's form: a dict by key, or an array."""
        return dict(zip(self.keys, values.tolist(), strict=True)) if self.keyed else values.copy()


def offsets(sizes: Ints) -> Ints:
    """Where each of a run of blocks starts, followed by where the last one ends."""
    return np.concatenate(([0], np.cumsum(sizes))).astype(np.int64)


def _read_start(x0: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(x0):
            raise TypeError
        start = np.array(np.ma.filled(np.ma.asarray(x0, dtype=np.float64), np.nan), ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"x0 must be a vector of real numbers, got {x0!r}") from None
    if start.ndim != 1:
        raise ValueError(f"x0 must be one-dimensional, got shape {start.shape}")
    for index in np.flatnonzero(~np.isfinite(start)):
        raise ValueError(f"x0 must be finite, but x0[{index}] is {start[index]}")
    return start


def _read_indices(key: Hashable, given: Any, n: int) -> Ints:
    if given is None:
        return np.arange(n)
    if isinstance(given, set | frozenset):
        given = sorted(given)
    indices = list(given) if np.iterable(given) else [given]
    seen = set()
    for index in indices:
        if isinstance(index, bool) or not isinstance(index, int | np.integer):
            raise TypeError(f"coords of element {key!r} must be integers, got {index!r}")
        if not 0 <= index < n:
            raise ValueError(f"coords of element {key!r}: index {index} is out of range for {n} variables")
        if index in seen:
            raise ValueError(f"coords of element {key!r}: index {index} is repeated")
        seen.add(index)
    return np.array(indices, dtype=np.int64)
