"""Corrects counts for readout errors, which are taken to be independent between qubits.

A qubit that misreads 0 with probability p0 and 1 with p1 gives <z_read> = (1 - p0 - p1) <z> + p1 - p0.
Solving that for z in each shot makes every product of such values unbiased, at a cost that is polynomial.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.circuits.operators import bit_rows
from qvqa.circuits.readout import AllZeros, Counts, Readout
from qvqa.variational.queries import Estimate

_MOST_FLIPS = 0.45  # a qubit that misreads half of the time tells nothing, and cannot be inverted
_WIDEST_TABLE = 7  # qubits; up to here all bases are read at once, from a table of all outcomes


class Calibration(NamedTuple):
    """How often each qubit is misread, of shape (qubits, prepared bit), with the standard errors."""

    flips: Floats
    stds: Floats

    @classmethod
    def from_counts(cls, zeros: Counts, ones: Counts, failures: Sequence[float]) -> "Calibration":
        """From a register prepared in all zeros and in all ones, which fails on each qubit so often."""
        n_qubits = len(failures)
        shots = np.array([times.sum() for _, times in (zeros, ones)])
        read_one = np.transpose([times @ bit_rows(outcomes, n_qubits) for outcomes, times in (zeros, ones)])
        seen = [0, 1] + [1, -1] * read_one / shots
        flips = np.minimum(seen, _MOST_FLIPS)
        flips[:, 1] -= np.multiply(failures, 1 - flips.sum(axis=1))
        # One imagined flip keeps the error positive when no real one was seen.
        return cls(flips, np.sqrt((abs(seen * (1 - seen)) + 1 / shots) / shots))

    def of(self, qubits: Sequence[int] | Integers) -> "Calibration":
        return Calibration(self.flips[qubits], self.stds[qubits])


class Reading(NamedTuple):
    """An estimate whose `std` is that of its own shots. `shifts` holds the effect of a calibration's noise.

    They are the changes of the value for one standard error of each calibrated number. Readings that share
    a calibration share that noise, so their shifts add before they are squared.
    """

    estimate: Estimate
    shifts: Floats = np.zeros(1)

    @property
    def alone(self) -> Estimate:
        """With both kinds of noise in its standard error."""
        return self.estimate._replace(std=math.hypot(self.estimate.std, *self.shifts))


def corrected(readout: Readout, counts: Sequence[Counts], calibration: Calibration) -> Reading:
    """The observable as it would be without readout errors."""
    p0, p1 = calibration.flips.T
    contrast = 1 - p0 - p1
    means, variances, shots, slopes = [], [], [], np.zeros((readout.n_qubits, 2))
    for bases, outcomes, times in _tables(counts, readout.n_qubits):
        z = (1 - 2 * bit_rows(outcomes, readout.n_qubits) - (p1 - p0)) / contrast
        shots.append(times.sum(axis=1))
        chances = times / shots[-1][:, None]
        if isinstance(readout, AllZeros):
            worth, by_z = _projector(z, chances)
        else:
            worth, by_z = _z_strings(z, chances, *_weights(readout, bases))
        means.append((chances * worth).sum(axis=1))
        variances.append((chances * (worth - means[-1][:, None]) ** 2).sum(axis=1))
        slopes += (by_z[..., None] * (z[..., None] + [1, -1])).sum(axis=0) / contrast[:, None]
    estimate = readout.estimate(
        np.concatenate(means), np.concatenate(variances), np.rint(np.concatenate(shots)).astype(np.int64)
    )
    return Reading(estimate, (slopes * calibration.stds).ravel())


def _tables(counts: Sequence[Counts], n_qubits: int) -> Iterator[tuple[range, Integers, Floats]]:
    """Some bases, their outcomes, and how often each came in each."""
    if n_qubits > _WIDEST_TABLE:
        for basis, (outcomes, times) in enumerate(counts):
            yield range(basis, basis + 1), outcomes, times[None].astype(np.float64)
    else:
        table = [np.bincount(outcomes, times, 2**n_qubits) for outcomes, times in counts]
        yield range(len(counts)), np.arange(2**n_qubits), np.array(table, dtype=np.float64)


@lru_cache(maxsize=64)
def _weights(readout: Readout, bases: range) -> tuple[Floats, Floats]:
    """The qubits of the Z strings that these bases need, and each string's weight in each basis."""
    terms = [readout.terms(basis) for basis in bases]
    strings = np.unique(np.concatenate([masks for masks, _ in terms]))
    weights = [np.bincount(np.searchsorted(strings, masks), part, len(strings)) for masks, part in terms]
    return bit_rows(strings, readout.n_qubits).astype(np.float64), np.array(weights)


def _z_strings(z: Floats, chances: Floats, supports: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each outcome's worth in each basis, and the derivative of the mean by each outcome's and qubit's z."""
    products = np.exp(np.log(abs(z)) @ supports.T) * (1 - 2 * ((z < 0) @ supports.T % 2))
    return weights @ products.T, (chances.T @ weights * products) @ supports / z


def _projector(z: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Likewise for |0...0><0...0|, the product of (1 + z) / 2."""
    factors = (1 + z) / 2
    by_z = np.where(np.eye(z.shape[1], dtype=bool), 0.5, factors[:, None]).prod(axis=2)
    return factors.prod(axis=1)[None], chances.T * by_z
