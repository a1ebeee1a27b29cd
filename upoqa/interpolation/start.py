"""The first interpolation sets, and the search among their points for a better start."""

from collections import defaultdict

import numpy as np

from upoqa.interpolation.sampling import Sampler, usable
from upoqa.problem import Problem, offsets
from upoqa.request import Asking, Batch, Floats, Ints, Mask
from upoqa.result import Progress, Status, Stop

ATTEMPTS = 20
RETREAT = -0.6  # changes side as well, for a start on the edge of an element's domain


def finite_start(progress: Progress) -> Asking[None]:
    """Move the start at random in the variables of the elements that fail there."""
    problem, x, funs = progress.problem, progress.x.copy(), usable(progress.funs)
    for attempt in range(2 * ATTEMPTS):
        moving = problem.read_by(np.isnan(funs))
        if not moving.any():
            break
        shifts = np.zeros(x.size)
        spread = progress.options.radius_init * min(1e-3 * 2**attempt, 1.0)
        shifts[moving] = spread * progress.rng.standard_normal(moving.sum())
        x[moving] = problem.around(progress.x, shifts)[moving]
        again = problem.readers(moving)
        funs[again] = usable((yield problem.at(x, again)).values)
    if not np.isfinite(progress.objective.value(x, funs)):
        raise Stop(Status.NOT_FINITE)
    if not np.array_equal(x, progress.x):
        progress.start_at(x, funs)


def stencil(n: int, count: int) -> Floats:
    """The offsets of a first set, but for its centre: along each axis both ways, then along pairs of axes."""
    axes = np.eye(n)
    rows = [axes, -axes]
    for gap in range(1, n):
        if sum(map(len, rows)) < count - 1:
            rows.append(axes[:-gap] + axes[gap:])
    return np.concatenate(rows)[: count - 1]


def sample_sets(
    sampler: Sampler, elements: Ints, counts: Ints, x: Floats, radii: Floats
) -> Asking[tuple[Batch, Floats]]:
    """Evaluate a stencil around `x` for each of the elements, or as much of it as `maxfev` allows."""
    progress, problem = sampler.progress, sampler.progress.problem
    allowed = np.minimum(counts - 1, progress.budgets - progress.nfev).astype(np.int64)[elements]
    shapes = list(zip(problem.sizes[elements].tolist(), (allowed + 1).tolist(), strict=True))
    stencils = {shape: stencil(*shape).ravel() for shape in set(shapes)}
    asked = np.repeat(elements, allowed)
    variables = problem.variables_of(asked)
    centres = x[variables]
    rows = np.repeat(np.arange(asked.size), problem.sizes[asked])
    steps = np.concatenate([stencils[shape] for shape in shapes]) * radii[asked][rows]
    points = problem.around(centres, steps, variables)
    values = yield from sampler.evaluate_stencils(
        Batch(asked, points), _opposites(allowed, problem.sizes[elements])
    )
    for _ in range(ATTEMPTS):
        failed = np.isnan(values)
        affordable = np.bincount(asked[failed], minlength=problem.q) <= progress.budgets - progress.nfev
        if not (failed.any() and affordable.all()):
            break
        points = np.where(
            failed[rows], problem.around(centres, RETREAT * (points - centres), variables), points
        )
        values[failed] = yield from sampler.evaluate(Batch(asked[failed], points[failed[rows]]))
    return Batch(asked, points), values


def _opposites(counts: Ints, sizes: Ints) -> Ints:
    """For each point of a run of stencils, the one across its centre, or else its stencil's first."""
    starts, n = np.repeat(offsets(counts)[:-1], counts), np.repeat(sizes, counts)
    rows = np.arange(starts.size) - starts
    across = np.where(rows < n, rows + n, rows - n)
    return np.asarray(starts + np.where((rows < 2 * n) & (across < np.repeat(counts, counts)), across, 0))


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


def closed_elements(problem: Problem) -> Mask:
    """The elements that share variables with their twins alone, so that their point is a whole point."""
    readers = problem.readers_of
    mixed = np.array([any(readers[j] != readers[c[0]] for j in c) for c in problem.coords])
    return ~problem.readers(problem.read_by(mixed))


def point_counts(progress: Progress) -> tuple[Ints, Ints]:
    """How many points each set starts with, and how many it may grow to."""
    n, options = progress.problem.sizes, progress.options
    full = (n + 1) * (n + 2) // 2
    first = (2 * n + 1, np.minimum(full, 3 * n + 1), full)[int(options.noise_level)]
    # A full quadratic up to ten variables. Beyond that, an update's O(npt^2) limits the set.
    grown = np.minimum(full, np.clip(6 * n + 1, 66, 150))
    capacity = first if options.algorithm == "paper" else np.maximum(first, grown)
    given = progress.point_counts
    return np.where(given, given, first), np.where(given, given, capacity)
