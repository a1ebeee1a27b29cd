"""A simulator with a fixed seed repeats its noise in every job, so that averaging gains nothing."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorEstimator, StatevectorSampler


@contextmanager
def reseeded(primitives: Iterable[Any], rng: np.random.Generator) -> Iterator[None]:
    """Inside the block, each fixed seed of these primitives is replaced by a new one."""
    with ExitStack() as restore:
        for primitive in primitives:
            for settings, key in _seed_places(primitive):
                if isinstance(fixed := settings.get(key), int | np.integer):
                    restore.callback(settings.__setitem__, key, fixed)
                    fresh = np.random.default_rng([int(rng.integers(2**31)), abs(int(fixed))])
                    # These two would start an integer seed anew for each circuit.
                    restarts = isinstance(primitive, StatevectorEstimator | StatevectorSampler)
                    settings[key] = fresh if restarts else int(fresh.integers(2**31))
        yield


def _seed_places(primitive: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Where Qiskit, Aer and IBM Runtime keep a seed."""
    options = getattr(primitive, "options", None)
    yield _attributes(primitive), "_seed"
    for holder in (options, getattr(options, "simulator", None), getattr(options, "run_options", None)):
        yield _attributes(holder), "seed_simulator"


def _attributes(holder: Any) -> dict[str, Any]:
    return holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
