"""Bayesian regression of one element around a centre.

The element is a value and a slope, of which nothing is assumed, plus families of terms whose coefficients
have Gaussian priors. The priors' variances are estimated from the data, so the model finds out how far it can
be trusted: a far point, where the higher terms are large, counts for little. It is solved in kernel form, at
a cost that depends on the number of points and not on the number of coefficients.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from upoqa.regression.terms import Terms
from upoqa.request import Floats

_NOISE_SPREAD = 0.3  # of the log variance: stated standard errors are believed unless the residuals insist
_FAMILY_SPREAD = 15.0  # hardly a belief at all
_FLAT = 1e-8  # prior precision of the value and slope, in units that make the values of order one
_JITTER = 1e-11


class Regression:
    """The posterior of one element, given values with variances at offsets from the centre.

    `log_variances` has an entry for each family and a last one for the noise. Its estimate starts there.
    """

    def __init__(
        self,
        terms: Terms,
        offsets: Floats,
        values: Floats,
        variances: Floats,
        log_variances: Floats | None = None,
    ) -> None:
        self._terms, self._offsets = terms, offsets
        self._families = range(len(terms.expected))
        self._level = float(np.median(values))
        self._unit = float(np.sqrt(np.var(values) + np.mean(variances))) or 1.0
        self._values = (values - self._level) / self._unit
        self._basis = _with_constant(1.0, terms.slopes(offsets))
        kernels = np.stack([*terms.kernels(offsets, offsets), np.diag(variances / self._unit**2 + _JITTER)])
        to_scaled = np.append(terms.log_units - 2 * np.log(self._unit), 0.0)
        expected = np.append(terms.expected, 0.0)
        start = expected if log_variances is None else log_variances + to_scaled
        self.log_variances = self._estimate(kernels, start, expected) - to_scaled

    @property
    def noise_factor(self) -> float:
        """The ratio of the variance found in the residuals to the stated one."""
        return float(self._variances[-1])

    def taylor(self) -> tuple[float, Floats, Floats]:
        """The expected value, gradient and Hessian at the centre."""
        return (
            self._level + self._unit * float(self._linear[0]),
            self._unit * self._terms.scale * self._linear[1:],
            self._unit * self._terms.hessian(self._offsets, self._alpha, self._variances),
        )

    def changes(self, offsets: Floats) -> Floats:
        """The expected f(centre + offset) - f(centre), for each row of offsets."""
        cross = self._covariance(self._offsets, offsets, self._families)
        return self._unit * (self._terms.slopes(offsets) @ self._linear[1:] + self._alpha @ cross)

    def change_variance(self, offset: Floats) -> float:
        """The variance of f(centre + offset) - f(centre)."""
        rows = offset[None]
        return max(self._posterior(rows, self._families, self._terms.slopes(rows)).item(), 0.0)

    def value_variance(self) -> float:
        """The variance of the value at the centre."""
        return self._unit**2 * float(self._linear_covariance[0, 0])

    def gradient_covariance(self) -> Floats:
        """The covariance of the gradient at the centre."""
        scale = self._unit * self._terms.scale
        return np.outer(scale, scale) * self._linear_covariance[1:, 1:]

    def curvature_stds(self, directions: Floats) -> Floats:
        """The standard error of the second derivative along each of the given unit vectors."""
        step = 1e-3 / self._terms.scale.max()
        even = [family for family in self._families if family not in self._terms.odd]
        variances = self._posterior(step * directions, even, np.zeros_like(directions)).diagonal()
        return np.asarray(2 / step**2 * np.sqrt(np.maximum(variances, 0.0)))

    def difference_covariances(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Covariances of the halved central differences at `offsets`: with each other, with the gradient."""
        size = offsets.shape[1]
        slopes = np.vstack([self._terms.slopes(offsets), np.diag(self._terms.scale)])
        joint = self._posterior(np.vstack([offsets, np.zeros((size, size))]), self._terms.odd, slopes)
        return joint[:-size, :-size], joint[-size:, :-size]

    def _covariance(self, a: Floats, b: Floats, families: Iterable[int]) -> Floats:
        kernels = self._terms.kernels(a, b)
        return np.asarray(sum(self._variances[family] * kernels[family] for family in families))

    def _posterior(self, offsets: Floats, families: Iterable[int], slopes: Floats) -> Floats:
        """The covariance of: these families at each offset, plus its row of `slopes` times the slope."""
        whitened = self._whitener @ self._covariance(self._offsets, offsets, families)
        unexplained = _with_constant(0.0, slopes) - whitened.T @ self._white_basis
        covariance = self._covariance(offsets, offsets, families) - whitened.T @ whitened
        return self._unit**2 * (covariance + unexplained @ self._linear_covariance @ unexplained.T)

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
        precision = self._prior_precision()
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

    def _prior_precision(self) -> Floats:
        precision = np.diag([_FAMILY_SPREAD**-2] * len(self._families) + [_NOISE_SPREAD**-2])
        for family, other, spread in self._terms.links:
            link = np.zeros(len(precision))
            link[[family, other]] = 1 / spread, -1 / spread
            precision += np.outer(link, link)
        return precision


def _with_constant(constant: float, columns: Floats) -> Floats:
    return np.hstack([np.full((len(columns), 1), constant), columns])


def _inverse_factor(matrix: Floats) -> Floats:
    """W with W.T @ W = inverse(matrix), for a matrix that is positive definite but for rounding."""
    for jitter in _JITTER * 100.0 ** np.arange(7):
        factor, failed = lapack.dpotrf(matrix + jitter * np.diag(matrix.diagonal()), lower=True)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, lower=True)[0])
    raise np.linalg.LinAlgError("the regression's covariance is not finite")
