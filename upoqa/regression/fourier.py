"""Trigonometric terms, for variables whose frequencies are known.

A polynomial is only good near the centre, where differences are small beside the noise. Along an axis these
terms are exact at any distance, so samples can go where they say most. Products of harmonics in different
variables vanish on the axes, and allow for the centre having moved since a sample was taken.
"""

import numpy as np

from upoqa.regression.terms import Link
from upoqa.request import Floats


class Fourier:
    """`frequencies[j]` has variable j's angular frequencies, the strongest first, padded with zeros."""

    MAIN, EVEN, ODD_LOWER, ODD_HIGHER, ODD_ODD, ODD_EVEN, ODD_ODD_ODD, EVEN_EVEN = range(8)
    odd: tuple[int, ...] = (ODD_LOWER, ODD_HIGHER, ODD_EVEN, ODD_ODD_ODD)
    links: tuple[Link, ...] = (
        Link(EVEN, MAIN, 2.0),
        # Held firmly: once these are thought small, samples go where they alias the slope and never show.
        Link(ODD_LOWER, MAIN, 0.5),
        Link(ODD_HIGHER, MAIN, 0.5),
        Link(ODD_ODD, MAIN, 2.0),
        Link(ODD_EVEN, ODD_LOWER, 2.0),
        Link(ODD_ODD_ODD, ODD_EVEN, 2.0),
        Link(EVEN_EVEN, MAIN, 2.0),
    )

    def __init__(self, stretch: Floats, frequencies: Floats) -> None:
        self.expected = np.array([0.0, -2, -2, -1, -3, -4, -5, -4])
        self.log_units = np.zeros(len(self.expected))
        self.scale = frequencies[:, 0]
        self._frequencies = frequencies
        self._ratios = frequencies / frequencies[:, :1]
        amplitudes = (stretch / self.scale) ** 2
        # The expected amplitudes. Those above the main frequency fall off, as the curvature is finite.
        self._amplitudes = (amplitudes / amplitudes.mean())[:, None] / np.maximum(self._ratios, 1.0) ** 2
        self._mixing = np.sqrt(self._amplitudes) * ((self._ratios > 0) & (self._ratios <= 1))

    def slopes(self, offsets: Floats) -> Floats:
        return np.sin(offsets * self.scale)

    def kernels(self, a: Floats, b: Floats) -> list[Floats]:
        (axis_a, mixed_a), (axis_b, mixed_b) = self._features(a), self._features(b)
        main, *others = (x @ y.T for x, y in zip(axis_a, axis_b, strict=True))
        odd, even, *alike = (x @ y.T for x, y in zip(mixed_a, mixed_b, strict=True))
        odd_odd, odd_even, even_even = odd * odd - alike[0], odd * even - alike[1], even * even - alike[2]
        return [
            main + np.outer(axis_a[0].sum(axis=1), axis_b[0].sum(axis=1)),
            *others,
            odd_odd,
            odd_even * (1 + even),
            odd_odd * odd,
            even_even + (odd_odd + even_even) * even,
        ]

    def hessian(self, offsets: Floats, weights: Floats, variances: Floats) -> Floats:
        sines, versines = self._harmonics(offsets)
        slopes = np.sum(self._mixing**2 * self._frequencies * sines, axis=2)
        hessian = 2 * variances[self.ODD_ODD] * (slopes.T * weights) @ slopes
        coefficients = self._amplitudes * np.tensordot(weights, versines, 1)
        coefficients[:, 0] = variances[self.MAIN] * (coefficients[:, 0] + coefficients[:, 0].sum())
        coefficients[:, 1:] *= variances[self.EVEN]
        np.fill_diagonal(hessian, np.sum(coefficients * self._amplitudes * self._frequencies**2, axis=1))
        return np.asarray(hessian)

    def _harmonics(self, offsets: Floats) -> tuple[Floats, Floats]:
        """sin and 1 - cos, by point, variable and frequency."""
        phases = offsets[:, :, None] * self._frequencies
        return np.sin(phases), 2 * np.sin(phases / 2) ** 2

    def _features(self, offsets: Floats) -> tuple[list[Floats], list[Floats]]:
        """The four axis families' functions; and the products' factors, then their one-variable parts."""
        sines, versines = self._harmonics(offsets)
        even = self._amplitudes * versines
        level = self._amplitudes * (sines - self._ratios * sines[:, :, :1])  # no slope at the centre
        present, lower, higher = self._ratios > 0, self._ratios < 1, self._ratios > 1
        axis = [
            even[:, :, 0],
            even[:, present & (lower | higher)],
            level[:, present & lower],
            level[:, higher],
        ]
        odd, even, mixes = self._mixing * sines, self._mixing * versines, self._mixing > 0
        variable, first, second = np.nonzero(mixes[:, :, None] & mixes[:, None, :])
        pairs = ((odd, odd), (odd, even), (even, even))
        alike = [x[:, variable, first] * y[:, variable, second] for x, y in pairs]
        return axis, [odd[:, mixes], even[:, mixes], *alike]
