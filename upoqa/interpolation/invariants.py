"""What `debug=True` checks at every iteration."""

import warnings

import numpy as np

from upoqa.interpolation.models import value_at, view
from upoqa.interpolation.search import Search
from upoqa.request import Floats


def check_invariants(search: Search, step: Floats) -> None:
    """Warn of a step that leaves a trust region, and of a model that rounding has moved off its points."""
    lengths = search.problem.norms(step)
    for i, key in enumerate(search.problem.keys):
        if lengths[i] > (1 + 1e-9) * search.radii[i]:
            message = f"a step of {lengths[i]:.3g} leaves element {key!r}'s radius of {search.radii[i]:.3g}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        model = view(search.models, i)
        error = np.abs([value_at(model, point) for point in model.points] - model.values).max()
        if not error <= 1e-3 * np.ptp(model.values) + 1e-10 * (1 + np.abs(model.values).max()):
            message = f"the model of element {key!r} misses one of its points by {error:.3g}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
