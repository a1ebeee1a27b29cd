"""The first interpolation sets, and the search among their points for a better start."""

from collections import defaultdict

import numpy as np

from upoqa.interpolation.sampling import evaluate, usable
from upoqa.problem import offsets
from upoqa.request import Batch, Floats, Ints
from upoqa.result import Asking, Progress, Status, Stop

ATTEMPTS = 20
RETREAT = -0.6  # changes side as well, for a start on the edge of an element's domain


def finite_start(progress: Progress) -> Asking[tuple[Floats, Floats]]:
    """The start and its values, moved at random in the variables of the elements that fail there."""
    problem, x, funs = progress.problem, progress.x.copy(), usable(progress.funs)
    for attempt in range(2 * ATTEMPTS):
        moving = problem.read_by(np.isnan(funs))
        if not moving.any():
            break
        spread = progress.options.radius_init * min(1e-3 * 2**attempt, 1.0)
        x[moving] = problem.x0[moving] + spread * progress.rng.standard_normal(moving.sum())
        again = problem.readers(moving)
        funs[again] = yield from evaluate(problem.at(x, again))
    if not np.isfinite(progress.objective.value(x, funs)):
        raise Stop(Status.NOT_FINITE)
    progress.x, progress.funs = x.copy(), funs.copy()
    return x, funs


def stencil(n: int, count: int) -> Floats:
    """The offsets of a first set, but for its centre: along each axis both ways, then along pairs of axes."""
    axes = np.eye(n)
    rows = [axes, -axes]
    for gap in range(1, n):
        if sum(map(len, rows)) < count - 1:
            rows.append(axes[:-gap] + axes[gap:])
    return np.concatenate(rows)[: count - 1]


def sample_sets(
    progress: Progress, elements: Ints, counts: Ints, x: Floats, radii: Floats
) -> Asking[tuple[Batch, Floats]]:
    """Evaluate a stencil around `x` for each of the elements, or as much of it as `maxfev` allows."""
    problem = progress.problem
    allowed = np.minimum(counts - 1, progress.budgets - progress.nfev).astype(np.int64)[elements]
    shapes = list(zip(problem.sizes[elements].tolist(), (allowed + 1).tolist(), strict=True))
    stencils = {shape: stencil(*shape).ravel() for shape in set(shapes)}
    asked = np.repeat(elements, allowed)
    centres = np.concatenate([x[problem.coords[i]] for i in asked] or [np.empty(0)])
    rows = np.repeat(np.arange(asked.size), problem.sizes[asked])
    steps = np.concatenate([stencils[shape] for shape in shapes]) * radii[asked][rows]
    values = yield from evaluate(Batch(asked, centres + steps))
    for _ in range(ATTEMPTS):
        failed = np.isnan(values)
        affordable = np.bincount(asked[failed], minlength=problem.q) <= progress.budgets - progress.nfev
        if not (failed.any() and affordable.all()):
            break
        steps[failed[rows]] *= RETREAT
        values[failed] = yield from evaluate(Batch(asked[failed], (centres + steps)[failed[rows]]))
    return Batch(asked, centres + steps), values


def best_known_point(
    progress: Progress, x: Floats, funs: Floats, batch: Batch, values: Floats
) -> tuple[Floats, Floats]:
    """The lowest point found by combining the batch's points, with its element values. Costs no evaluation.

    A move of some variables has a known effect when each of their readers was evaluated with just that
    move. Moves that share no reader add up, so they are taken greedily, the best first.
    """
    problem, objective = progress.problem, progress.objective
    starts = offsets(problem.sizes[batch.elements])
    moves: dict[tuple[tuple[int, float], ...], dict[int, float]] = defaultdict(dict)
    for k, i in enumerate(batch.elements.tolist()):
        point, indices = batch.points[starts[k] : starts[k + 1]], problem.coords[i]
        moved = point != x[indices]
        moves[tuple(sorted(zip(indices[moved].tolist(), point[moved].tolist(), strict=True)))][i] = values[k]
    terms, extra, gains = objective.terms(funs), objective.extra(x), {}
    for move, known in moves.items():
        if move and all(problem.readers_of[j] <= known.keys() for j, _ in move):
            gain = sum(terms[i] - objective.term(i, value) for i, value in known.items())
            if objective.extra_fun is not None:
                gain += extra - objective.extra(_moved(x, move))
            if gain > 0:
                gains[move] = gain
    x, funs, taken = x.copy(), funs.copy(), set[int]()
    for move in sorted(gains, key=gains.__getitem__, reverse=True):
        known = moves[move]
        if not taken.isdisjoint(known):
            continue
        if objective.extra_fun is not None:  # f_0 couples the moves
            gain = sum(terms[i] - objective.term(i, value) for i, value in known.items())
            if not gain + objective.extra(x) - objective.extra(_moved(x, move)) > 0:
                continue
        taken.update(known)
        for j, value in move:
            x[j] = value
        funs[list(known)] = list(known.values())
    return x, funs


def _moved(x: Floats, move: tuple[tuple[int, float], ...]) -> Floats:
    moved = x.copy()
    for j, value in move:
        moved[j] = value
    return moved
