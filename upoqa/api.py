"""`minimize`: a loop over a Solver's ask and tell."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from upoqa.problem import Problem
from upoqa.running import evaluation
from upoqa.running.adapters import WithArguments, given, is_hosted, solver_options
from upoqa.running.checkpoint import Checkpoint, digest
from upoqa.running.display import progress_display
from upoqa.running.partial import PartialSolver
from upoqa.running.vector import answer_calls, checkpointed_calls
from upoqa.vector.solver import VectorSolver

Element = Callable[..., Any]


def minimize(
    fun: Element | Sequence[Element] | Mapping[Any, Element],
    x0: ArrayLike,
    coords: Any = None,
    maxiter: int | None = None,
    maxfev: Any = None,
    weights: Any = None,
    xforms: Any = None,
    xform_bounds: Any = None,
    extra_fun: Any = None,
    npt: Any = None,
    radius_init: float = 1.0,
    radius_final: float = 1e-6,
    noise_level: int = 0,
    seek_global_minimum: bool = False,
    f_target: float | None = None,
    tr_shape: str = "structured",
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    verbose: bool = False,
    debug: bool = False,
    seed: Any = None,
    *,
    bounds: Any = None,
    x_scale: ArrayLike | None = None,
    args: Any = (),
    known: Any = None,
    vector: bool = False,
    batch: bool = False,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **more: Any,
) -> OptimizeResult:
    """Minimise f_0(x) + sum_i w_i h_i(f_i(x[coords[i]])) without derivatives of the elements f_i.

    `fun` is one element, or a list or dict of them. An element gets its own variables and returns a number,
    or a `Measurement` if it is noisy. `coords`, `maxfev`, `weights`, `npt`, `xforms` and `xform_bounds` are
    per element: a list in `fun`'s order, a dict that may leave elements out, or one value for all.
    `xforms[i]` (h_i) and `extra_fun` (f_0) are [value, gradient, Hessian] callables.

    `bounds` is a (low, high) pair for each variable, or SciPy's `Bounds`; no element is called outside them.
    `x_scale` gives each variable's typical range. The radii are then in those units.

    `known` is an earlier result, or earlier evaluations, to start from. With `vector=True`, `fun` takes the
    whole x and returns every element's value; `maxfev` and `nfev` then count its calls.

    With `batch=True`, `fun` gets a list of `Request`s and returns their values, and `coords` names the
    elements. `executor` runs each batch's calls in parallel. `checkpoint` is a file of evaluations from which
    the same call goes on after a crash. `more` holds the further options of `Solver`, and what SciPy and
    Qiskit Algorithms pass: this function is their `method` or `optimizer`.

    An exception during the run, Ctrl-C included, carries the best result so far as `partial_result`.
    """
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    if vector:
        coords = given(coords)
        problem, caller = Problem(x0, coords), _vector_caller(fun, batch, executor, args)
    elif batch:
        problem, caller = Problem(x0, coords), _batch_caller(fun, executor, args)
    else:
        elements = _read_elements(fun, args)
        coords = _index_sets(elements, given(coords), keyed=isinstance(fun, Mapping))
        problem, caller = Problem(x0, coords), _element_caller(elements, executor)
    options = {
        "maxiter": maxiter,
        "maxfev": given(maxfev),
        "weights": given(weights),
        "xforms": given(xforms),
        "xform_bounds": given(xform_bounds),
        "extra_fun": given(extra_fun),
        "npt": given(npt),
        "radius_init": radius_init,
        "radius_final": radius_final,
        "noise_level": noise_level,
        "seek_global_minimum": seek_global_minimum,
        "f_target": f_target,
        "tr_shape": tr_shape,
        "callback": callback,
        "debug": debug,
        "seed": seed,
        "bounds": bounds,
        "x_scale": x_scale,
        "known": known,
        "vector": vector,
    }
    solver: PartialSolver | VectorSolver = PartialSolver(x0, coords, **options | solver_options(more))
    serial = not batch and executor is None
    with ExitStack() as stack:
        if checkpoint is not None:
            # A vector call's values do not depend on the weights, and its elements are not yet counted.
            identity = "vector " + _identity(problem, None) if vector else _identity(problem, given(weights))
            file = stack.enter_context(closing(Checkpoint(checkpoint, identity)))
            if isinstance(solver, VectorSolver):
                caller = checkpointed_calls(caller, file, solver.read, names_known=coords is not None)
            else:
                caller = evaluation.checkpointed(caller, file, problem.positions)
        show = stack.enter_context(progress_display(solver.result, disp, verbose))
        result = _drive(solver, caller, show, batch, serial)
    if is_hosted(more, bounds):
        result.nfev = result.max_nfev
    return result


def _drive(
    solver: PartialSolver | VectorSolver,
    caller: evaluation.Caller,
    show: Callable[[], None],
    batch: bool,
    serial: bool,
) -> OptimizeResult:
    try:
        while not solver.done:
            if isinstance(solver, VectorSolver):
                answer_calls(solver, caller, serial)
            else:
                _answer(solver, caller, evaluation.Tally(solver.ask(), split=not batch), serial)
            show()
    except BaseException as error:
        # The result calls the user's transforms, which may be what failed; and some exceptions are frozen.
        with suppress(Exception):
            error.partial_result = solver.result()  # type: ignore[attr-defined]
            error.add_note("upoqa: the best result so far is this exception's `partial_result`.")
        raise
    return solver.result()


def _answer(solver: PartialSolver, caller: evaluation.Caller, tally: evaluation.Tally, serial: bool) -> None:
    """Evaluate one batch. A serial run leaves it at `f_target`. On an exception its values are kept."""
    try:
        with closing(caller(tally.calls)) as arrivals:
            for count, (call, value) in enumerate(arrivals, start=1):
                tally.add(call, value)
                if serial and count < len(tally.calls) and solver.meets_target(tally.values):
                    return solver.abandon(tally.values, tally.samples())
    except BaseException:
        with suppress(Exception):
            solver.abandon(tally.values, tally.samples())
        raise
    solver.tell([tally.values[position] for position in range(len(tally.values))])


def _read_elements(fun: Any, args: tuple[Any, ...]) -> dict[Hashable, Element]:
    if not (callable(fun) or isinstance(fun, Mapping | Sequence)):
        raise TypeError(f"fun must be a callable, or a list or a dict of callables, got {fun!r}")
    elements = dict(fun) if isinstance(fun, Mapping) else dict(enumerate([fun] if callable(fun) else fun))
    for key, element in elements.items():
        if not callable(element):
            raise TypeError(f"element {key!r} must be callable, got {element!r}")
    return {key: WithArguments(element, args) for key, element in elements.items()} if args else elements


def _index_sets(elements: Mapping[Hashable, Element], coords: Any, keyed: bool) -> Any:
    """One entry for each element, as a dict if `keyed` and as a list otherwise."""
    if coords is None:
        coords = {}
    elif not isinstance(coords, Mapping):
        if not isinstance(coords, Iterable):
            raise TypeError(f"coords must be a list or a dict of index sets, got {coords!r}")
        listed = list(coords)
        if len(elements) == 1 and all(isinstance(index, Integral) for index in listed):
            listed = [listed]
        if len(listed) != len(elements):
            raise ValueError(f"coords has {len(listed)} entries for {len(elements)} elements")
        coords = dict(zip(elements, listed, strict=True))
    for key in coords:
        if key not in elements:
            raise ValueError(f"coords names the unknown element {key!r}")
    index_sets = {key: coords.get(key) for key in elements}
    return index_sets if keyed else list(index_sets.values())


def _element_caller(elements: Mapping[Hashable, Element], executor: Executor | None) -> evaluation.Caller:
    if executor is None:
        return evaluation.in_turn(elements)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}; "
            "for a Dask client, pass client.get_executor()"
        )
    return evaluation.on_executor(elements, executor)


def _vector_caller(
    fun: Any, batch: bool, executor: Executor | None, args: tuple[Any, ...]
) -> evaluation.Caller:
    if not callable(fun):
        raise TypeError(
            f"with vector=True, fun must be one callable that gives every element's value, got {fun!r}"
        )
    if batch:
        return _batch_caller(fun, executor, args)
    return _element_caller({None: WithArguments(fun, args)}, executor)


def _batch_caller(fun: Any, executor: Executor | None, args: tuple[Any, ...]) -> evaluation.Caller:
    if not callable(fun):
        raise TypeError(
            f"with batch=True, fun must be one callable that takes a list of requests, got {fun!r}"
        )
    if executor is not None:
        raise ValueError(
            "batch=True and executor exclude each other: a batch callable does its own scheduling"
        )
    return evaluation.as_batch(WithArguments(fun, args))


def _identity(problem: Problem, weights: Any) -> str:
    """What tells one problem from another, as far as it can be seen without calling an element."""
    # The text of any other key may hold an address, which changes from run to run.
    names = [key if isinstance(key, str) else None for key in problem.keys]
    by_position = problem.per_element("weights", weights)
    all_weights = [float(by_position.get(position, 1.0)) for position in range(problem.q)]
    return digest([names, [indices.tolist() for indices in problem.coords], all_weights], problem.x0)
