"""Quadratic models through whatever points there are: a vector simulator's, or those of `known`."""

import numpy as np

from upoqa.request import Floats

# Third derivatives beside the change of a Hessian, over the points' median distance. One part is modelled,
# and one is taken for noise, so that far or crowded points need not be met exactly.
_CUBIC, _NOISE = 0.1, 0.02
_NEAR, _FAR = 0.1, 3.0  # radii between which a point shows a slope well
_LEAST_SPREAD = 0.1  # of the directions to such points, along any axis


class SharedModels:
    """The models of elements that have the same variables and points, one in each row, about `centre`."""

    def __init__(self, count: int, centre: Floats) -> None:
        n = centre.size
        self.centre, self.gradients, self.hessians = centre, np.zeros((count, n)), np.zeros((count, n, n))
        self._points, self._values = np.empty((0, n)), np.empty((0, count))
        self._capacity = min(n * (n + 5) // 2, max(3 * n, 20))  # the points of one fit

    def add(self, points: Floats, values: Floats) -> None:
        """Remember these points, but for any where one of the elements failed."""
        finite = np.isfinite(values).all(axis=1)
        if len(self._points) > 8 * self._capacity:
            distances = np.linalg.norm(self._points - self.centre, axis=1)
            kept = np.sort(np.argsort(distances, kind="stable")[: 4 * self._capacity])
            self._points, self._values = self._points[kept], self._values[kept]
        self._points = np.vstack([self._points, points[finite]])
        self._values = np.vstack([self._values, values[finite]])

    def unexplored(self, centre: Floats, radius: float) -> Floats:
        """Orthonormal rows for the directions in which no point shows the slopes, the worst first."""
        offsets = (self._points - centre) / radius
        lengths = np.maximum(np.linalg.norm(offsets, axis=1), _NEAR)
        weighted = offsets * (np.minimum(1.0, _FAR / lengths) ** 3 / lengths)[:, None]
        spreads, axes = np.linalg.eigh(weighted.T @ weighted)
        return np.asarray(axes.T[spreads < _LEAST_SPREAD**2])

    def fit(self, centre: Floats, values: Floats, radius: float) -> None:
        """Change the Hessians least, so that the models have `values` at `centre` and fit the nearest points.

        An element starts again from a zero Hessian where that needs the smaller change.
        """
        self.gradients, self.centre = self.expanded(centre - self.centre)[1], centre
        lengths = np.linalg.norm(self._points - centre, axis=1)
        order = np.argsort(lengths, kind="stable")
        chosen = order[lengths[order] > _NEAR**4 * radius][: self._capacity]
        if not chosen.size:
            return
        n, lengths = centre.size, lengths[chosen, None]
        directions, unit = (self._points[chosen] - centre) / lengths, float(np.median(lengths))
        # Each condition is divided by its squared distance, which keeps near and far points in one system.
        unexplained = ((self._values[chosen] - values) / lengths - directions @ self.gradients.T) / lengths
        bends = 0.5 * np.einsum("ijk,kj->ki", self.hessians @ directions.T, directions)
        right = np.vstack([np.hstack([unexplained - bends, unexplained]), np.zeros((n, 2 * values.size))])
        solutions = np.linalg.solve(_system(directions, lengths / unit), right)
        kept, afresh = np.split(np.einsum("ki,ki->i", solutions, right), 2)
        solution = np.where(kept <= afresh, *np.hsplit(solutions, 2))
        self.hessians[kept > afresh] = 0.0
        self.hessians += 2 * (directions.T * solution[:-n].T[:, None, :]) @ directions
        self.gradients += unit * solution[-n:].T

    def rescale(self, factors: Floats) -> None:
        """Measure the variables in units that are larger by these factors."""
        self.centre, self._points = self.centre / factors, self._points / factors
        self.gradients *= factors
        self.hessians *= np.outer(factors, factors)

    def expanded(self, step: Floats) -> tuple[Floats, Floats]:
        """The models' changes along `step`, and their gradients at its end."""
        bends = self.hessians @ step
        return (self.gradients + 0.5 * bends) @ step, self.gradients + bends


def _system(directions: Floats, reaches: Floats) -> Floats:
    """The KKT matrix of the least change. In a direction without points, a gradient stays as it is."""
    cosines, linear = directions @ directions.T, directions / reaches
    kernel = cosines**2 * (1 + _CUBIC**2 * cosines * (reaches @ reaches.T))
    kernel += np.diag(1e-10 + (_NOISE * reaches.ravel()) ** 2)
    return np.block([[kernel, linear], [linear.T, -1e-10 * np.eye(linear.shape[1])]])
