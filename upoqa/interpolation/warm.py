"""First sets from `known`: earlier points stand in for new ones, and a Hessian for half a stencil."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from upoqa.interpolation.kkt import rebuild
from upoqa.interpolation.models import Models, view
from upoqa.interpolation.sampling import Sampler
from upoqa.interpolation.updates import ANY_POINT, load
from upoqa.kernel import assign, kernel
from upoqa.known import Model
from upoqa.request import Asking, Batch, Floats, Ints, Mask
from upoqa.result import Progress
from upoqa.trust_region.overall import OverallModel

FINEST_START = 1e-3  # of radius_init: an earlier model may be that of a slightly different element
NEAR, FAR = 0.05, 5.0  # resolutions between which an earlier point serves in a first set
LEAST_PIVOT = 0.1  # of the direction to such a point, outside the span of the others


Learn = Callable[[Batch, Floats, Ints], None]


class WarmSet(NamedTuple):
    """What one element's first set is made of, besides the iterate."""

    hessian: Floats
    points: Floats  # earlier ones, affinely independent
    values: Floats
    wanted: Floats  # the points that complete them
    spare_points: Floats  # further earlier ones, the nearest last
    spare_values: Floats


def known_models(progress: Progress) -> dict[int, Model]:
    """At the start, by element."""
    models = {
        i: progress.known.model(i, progress.x, progress.funs[i])
        for i in progress.known.elements
        if progress.problem.sizes[i] and not progress.squares[i]
    }
    return {i: model for i, model in models.items() if model is not None}


def first_resolution(progress: Progress, models: dict[int, Model], overall: OverallModel) -> float:
    """A third of the way that the known models expect, since a search only refines its resolution."""
    problem, options, expansion = progress.problem, progress.options, overall.expansion
    is_partial = len(models) < np.count_nonzero(problem.sizes)
    if options.restarts or is_partial or any(np.isnan(model.gradient).any() for model in models.values()):
        return float(options.radius_init)
    expansion.gradients[:] = np.concatenate([models[i].gradient for i in sorted(models)])
    expansion.hessians[:] = np.concatenate([models[i].hessian.ravel() for i in sorted(models)])
    step, _ = overall.step(progress.x, progress.funs, np.full(problem.q, 3.0 * options.radius_init))
    least = max(FINEST_START * options.radius_init, options.radius_final)
    return float(np.clip(problem.norms(step).max() / 3, least, options.radius_init))


def _warm_set(progress: Progress, i: int, hessian: Floats, resolution: float) -> WarmSet:
    """n points that span element i's variables: earlier ones where they serve, and along axes otherwise."""
    coords = progress.problem.coords[i]
    centre, n = progress.x[coords], coords.size
    points, values = progress.known.evaluations(i, progress.x, progress.funs[i])
    lengths = np.linalg.norm(points - centre, axis=1) / resolution
    order = np.argsort(-lengths, kind="stable")
    usable = order[(lengths[order] > NEAR) & (lengths[order] < FAR)][-6 * n :]
    axes = np.eye(n)
    chosen = usable[:0]
    if usable.size:
        directions = (points[usable] - centre).T / (resolution * lengths[usable])
        basis, triangle, pivots = linalg.qr(directions, pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > LEAST_PIVOT)
        chosen = usable[pivots[:rank]]
        axes = axes[linalg.qr(basis[:, rank:].T, pivoting=True)[2][: n - rank]] if rank < n else axes[:0]
    axes = np.vstack([axes, -axes[axes @ np.diag(hessian) == 0]])  # a curvature takes both sides
    spare = usable[~np.isin(usable, chosen)]
    wanted = progress.problem.around(centre, resolution * axes, coords)
    return WarmSet(hessian, points[chosen], values[chosen], wanted, points[spare], values[spare])


def load_sets(
    sampler: Sampler, known: dict[int, Model], models: Models, broken: Mask, learn: Learn
) -> Asking[None]:
    """Complete and load the known elements' sets. One in which a point fails stays `broken`."""
    progress = sampler.progress
    sets = {i: _warm_set(progress, i, model.hessian, progress.resolution) for i, model in known.items()}
    counts = [len(own.wanted) for own in sets.values()]
    wanted = np.concatenate([np.empty(0), *(own.wanted.ravel() for own in sets.values())])
    batch = Batch(np.repeat(np.array([*sets], dtype=np.int64), counts), wanted)
    answers = yield from sampler.evaluate_stencils(batch, np.arange(batch.elements.size))
    for (i, own), new in zip(sets.items(), np.split(answers, np.cumsum(counts)), strict=False):
        points = np.vstack([progress.x[progress.problem.coords[i]], own.points, own.wanted]).ravel()
        values = np.concatenate([progress.funs[i : i + 1], own.values, new])
        broken[i] = np.isnan(values).any() or not _load_curved(models, i, points, values, own.hessian.ravel())
        if not broken[i] and (count := own.spare_values.size):
            learn(
                Batch(np.full(count, i), own.spare_points.ravel()),
                own.spare_values,
                np.full(count, ANY_POINT),
            )


@kernel
def _load_curved(models: Models, i: int, points: Floats, values: Floats, hessian: Floats) -> bool:
    """Like `load`, but the model is the one whose Hessian is nearest to `hessian`."""
    if not load(models, i, points, values):
        return False
    model = view(models, i)
    assign(model.hessian.reshape(hessian.size), 1.0, hessian)
    return rebuild(model, model.points[0], models.adaptive)
