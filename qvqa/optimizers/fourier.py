"""A coordinate sweep that jumps to the minimum of each angle's Fourier series.

Along one excitation's angle, an energy or a squared overlap is a series of order two, so five values fix it
(ExcitationSolve, arXiv:2409.05939). An angle that drives several excitations has the sum of their orders.
"""

from collections.abc import Iterable
from itertools import count

import numpy as np

from qvqa.arrays import Floats
from qvqa.optimizers.task import Task

_GRID = 256
_SWEEPS = 4  # with shots, among which the samples are shared


def fourier_sweep(task: Task) -> bool:
    block, noisy = task.block, task.rounds is not None
    series = task.series()
    current = task.values([task.x])[0]
    sweeps: Iterable[int] = count(1)
    if task.rounds is not None:
        affordable = (task.rounds - 1) // sum(2 * order + 1 for _, order in series)
        task.samples = max(affordable // _SWEEPS, 1)
        sweeps = range(1, max(affordable // task.samples, 1) + 1)
    for sweep in sweeps:
        before = block.combine(current)
        for variable, (frequency, order) in enumerate(series):
            keys = [key for key, coords in block.coords.items() if variable in coords]
            step = np.zeros(len(task.x))
            step[variable] = 1 / frequency
            phases = 2 * np.pi * np.arange(2 * order + 1) / (2 * order + 1)
            # Without noise the value at the current point is known from the last fit.
            rows = task.values([task.x + phase * step for phase in phases[0 if noisy else 1 :]], keys)
            samples = np.array([[row[key] for key in keys] for row in ([] if noisy else [current]) + rows])
            totals = np.array([block.combine(dict(zip(keys, row, strict=True))) for row in samples])
            if noisy:
                # Noise would pick at random among equivalent minima, half a turn apart. Moving only part
                # of the way averages this sweep with the earlier ones.
                reach = np.pi / 2 * frequency / task.scales[variable]
                phase = _lowest_phase(totals, reach) / sweep
            else:
                phase = _lowest_phase(totals, np.pi)
            current |= dict(zip(keys, _interpolate(samples, np.array([phase]))[0].tolist(), strict=True))
            task.accept(task.x + phase * step, current)
        task.check_stall(block.combine(current))
        if not noisy and before - block.combine(current) < 0.01 * task.tolerance:
            return True
    return False


def _interpolate(samples: Floats, phases: Floats) -> Floats:
    """The trigonometric polynomial through an odd number of evenly spaced samples."""
    coefficients = np.fft.rfft(samples, axis=0) / len(samples)
    waves = np.exp(1j * np.outer(phases, np.arange(1, len(coefficients))))
    return np.asarray(coefficients[0].real + 2 * (waves @ coefficients[1:]).real)


def _lowest_phase(samples: Floats, width: float) -> float:
    best = 0.0
    for _ in range(3):
        phases = best + np.linspace(-width, width, _GRID + 1)
        # A tiny preference for short steps settles ties between equivalent minima.
        best = float(phases[np.argmin(_interpolate(samples, phases) + 1e-9 * phases**2)])
        width *= 2 / _GRID
    return best
