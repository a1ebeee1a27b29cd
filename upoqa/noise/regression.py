"""Bayesian polynomial regression of one element around a centre.

With u = stretch * (x - centre) / radius, the element is c + g.u plus terms of degree two to five whose
coefficients have Gaussian priors. The priors' variances are estimated from the data, so the model finds out
how far it can be trusted: a far point, where the higher terms are large, counts for little. It is solved
in kernel form, at a cost that depends on the number of points and not on the number of coefficients.
"""

import numpy as np
from scipy.linalg import lapack

from upoqa.request import Floats

# The families of terms. An "axis" family has only pure powers u_j^d, which dominate in many functions.
AXIS_2, MIXED_2, AXIS_3, MIXED_3, AXIS_4, MIXED_4, TAIL, NOISE = range(8)
DEGREES = np.array([2, 2, 3, 3, 4, 4, 5, 0])

# Beliefs about the variances: (family, the family it is compared with, spread of the log ratio).
_LINKS = (
    (MIXED_2, AXIS_2, 2.5),
    (AXIS_3, AXIS_2, 3.0),
    (MIXED_3, AXIS_3, 2.0),
    (AXIS_4, AXIS_2, 3.5),
    (MIXED_4, AXIS_4, 2.0),
    (TAIL, AXIS_3, 2.5),
)
_NOISE_SPREAD = 0.3  # stated standard errors are believed unless the residuals insist
_FLAT = 1e-8  # prior precision of c and g, whose units make the values of order one
_JITTER = 1e-11


class Regression:
    """The posterior of one element, given values with variances at offsets from the centre.

    `log_variances` holds one entry per family, in the element's own units, from which the estimate starts;
    `length` is the distance over which the element is expected to stop being quadratic.
    """

    def __init__(
        self,
        offsets: Floats,
        values: Floats,
        variances: Floats,
        radius: float,
        length: float,
        stretch: Floats,
        log_variances: Floats | None = None,
    ) -> None:
        self._scale = stretch / radius
        self._points = offsets * self._scale
        self._level = float(np.median(values))
        self._unit = float(np.sqrt(np.var(values) + np.mean(variances))) or 1.0
        self._values = (values - self._level) / self._unit
        self._basis = _linear_basis(self._points)
        noise = np.diag(variances / self._unit**2 + _JITTER)
        kernels = np.stack([*_kernels(self._points, self._points), noise])
        to_scaled = np.where(DEGREES > 0, 2 * (DEGREES * np.log(radius) - np.log(self._unit)), 0.0)
        expected = np.where(DEGREES > 0, 2 * (DEGREES - 2) * np.log(radius / length), 0.0)
        start = expected if log_variances is None else log_variances + to_scaled
        self.log_variances = self._estimate(kernels, start, expected) - to_scaled

    @property
    def noise_factor(self) -> float:
        """The ratio of the variance found in the residuals to the stated one."""
        return float(self._variances[NOISE])

    def taylor(self) -> tuple[float, Floats, Floats]:
        """The expected value, gradient and Hessian at the centre."""
        points, alpha = self._points, self._alpha
        axis = alpha @ points**2
        half = self._variances[MIXED_2] * (points.T * alpha) @ points
        half += self._variances[AXIS_2] * np.diag(axis + axis.sum())
        return (
            self._level + self._unit * float(self._linear[0]),
            self._unit * self._scale * self._linear[1:],
            2 * self._unit * np.outer(self._scale, self._scale) * half,
        )

    def change(self, offset: Floats) -> tuple[float, float]:
        """The mean and variance of f(centre + offset) - f(centre)."""
        point = offset[None] * self._scale
        basis = np.hstack([[[0.0]], point])
        cross = self._covariance(self._points, point)
        mean = basis @ self._linear + self._alpha @ cross
        variance = self._posterior(self._covariance(point, point), cross, basis)
        return self._unit * mean.item(), self._unit**2 * max(variance.item(), 0.0)

    def value_variance(self) -> float:
        """The variance of the value at the centre."""
        return self._unit**2 * float(self._linear_covariance[0, 0])

    def gradient_covariance(self) -> Floats:
        """The covariance of the gradient at the centre."""
        return self._unit**2 * np.outer(self._scale, self._scale) * self._linear_covariance[1:, 1:]

    def curvature_stds(self, directions: Floats) -> Floats:
        """The standard error of the second derivative along each of the given unit vectors."""
        directions, quadratic = directions * self._scale, (AXIS_2, MIXED_2)
        cross = self._covariance(self._points, directions, quadratic)
        prior = self._covariance(directions, directions, quadratic)
        variances = self._posterior(
            prior, cross, np.zeros((len(directions), self._basis.shape[1]))
        ).diagonal()
        return np.asarray(2 * self._unit * np.sqrt(np.maximum(variances, 0.0)))

    def difference_covariances(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Covariances of the halved central differences at `offsets`: with each other, with the gradient."""
        points, odd = offsets * self._scale, (AXIS_3, MIXED_3, TAIL)
        size = points.shape[1]
        basis = _linear_basis(np.vstack([points, np.diag(self._scale)]))
        basis[:, 0] = 0.0
        cross = np.pad(self._covariance(self._points, points, odd), ((0, 0), (0, size)))
        prior = np.pad(self._covariance(points, points, odd), (0, size))
        joint = self._unit**2 * self._posterior(prior, cross, basis)
        return joint[:-size, :-size], joint[-size:, :-size]

    def _covariance(self, a: Floats, b: Floats, families: tuple[int, ...] = tuple(range(NOISE))) -> Floats:
        kernels = _kernels(a, b)
        return np.asarray(sum(self._variances[family] * kernels[family] for family in families))

    def _posterior(self, prior: Floats, cross: Floats, basis: Floats) -> Floats:
        """The covariance of linear functionals, from their prior one, that with the data, and their basis."""
        whitened = self._whitener @ cross
        unexplained = basis - whitened.T @ self._white_basis
        return prior - whitened.T @ whitened + unexplained @ self._linear_covariance @ unexplained.T

    def _condition(self, kernels: Floats, logs: Floats) -> None:
        """Solve the regression for given log variances."""
        self._variances = np.exp(logs)
        self._whitener = _inverse_factor(np.tensordot(self._variances, kernels, 1))
        self._white_basis = basis = self._whitener @ self._basis
        values = self._whitener @ self._values
        root = _inverse_factor(basis.T @ basis + _FLAT * np.eye(basis.shape[1]))
        self._linear_covariance = root.T @ root
        self._linear = self._linear_covariance @ (basis.T @ values)
        self._alpha = self._whitener.T @ (values - basis @ self._linear)

    def _estimate(self, kernels: Floats, logs: Floats, expected: Floats) -> Floats:
        """Maximise the restricted likelihood times the prior over the log variances, by Newton's method."""
        precision = _prior_precision()
        for _ in range(12):
            self._condition(kernels, logs)
            slope, information = self._score(kernels)
            step = np.linalg.solve(information + precision, slope - precision @ (logs - expected))
            if np.abs(step).max() < 0.3:
                return logs
            logs = logs + step * min(1.0, 2.0 / np.abs(step).max())
        self._condition(kernels, logs)
        return logs

    def _score(self, kernels: Floats) -> tuple[Floats, Floats]:
        """The likelihood's gradient in the log variances, and its average information matrix."""
        weighted_basis = self._whitener.T @ self._white_basis
        projector = self._whitener.T @ self._whitener
        projector -= weighted_basis @ self._linear_covariance @ weighted_basis.T
        parts = self._variances[:, None] * (kernels @ self._alpha)
        freedom = self._variances * np.tensordot(kernels, projector, 2)
        slope = (parts @ self._alpha - freedom) / 2
        # The average information vanishes where a variance is far too large, so the slope's size is added.
        return slope, parts @ projector @ parts.T / 2 + np.diag(np.abs(slope)) / 2


def _linear_basis(points: Floats) -> Floats:
    return np.hstack([np.ones((len(points), 1)), points])


def _kernels(a: Floats, b: Floats) -> list[Floats]:
    """The prior covariance of each family but the noise between two sets of points, at unit variance."""
    inner = a @ b.T
    square = inner * inner
    a2, b2 = a * a, b * b
    radial = np.outer(a2.sum(axis=1), b2.sum(axis=1))  # the axes share a common part
    cube = square * inner
    return [
        a2 @ b2.T + radial,
        square,
        (a2 * a) @ (b2 * b).T,
        cube,
        (a2 * a2) @ (b2 * b2).T + radial * radial,
        square * square,
        cube * square,
    ]


def _prior_precision() -> Floats:
    precision = np.diag(np.full(len(DEGREES), 1 / 15.0**2))
    precision[NOISE, NOISE] = 1 / _NOISE_SPREAD**2
    for family, other, spread in _LINKS:
        link = np.zeros(len(DEGREES))
        link[[family, other]] = 1 / spread, -1 / spread
        precision += np.outer(link, link)
    return precision


def _inverse_factor(matrix: Floats) -> Floats:
    """W with W.T @ W = inverse(matrix), for a matrix that is positive definite but for rounding."""
    for jitter in _JITTER * 100.0 ** np.arange(7):
        factor, failed = lapack.dpotrf(matrix + jitter * np.diag(matrix.diagonal()), lower=True)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, lower=True)[0])
    raise np.linalg.LinAlgError("the regression's covariance is not finite")
