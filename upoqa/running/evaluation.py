"""Answers a solver's requests from the user's functions: in turn, on an executor, or as one batch."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from itertools import islice
from typing import Any
from uuid import uuid4

from upoqa.request import Floats, Measurement, Request, read_value
from upoqa.running.checkpoint import Checkpoint, digest

Evaluate = Callable[[Sequence[Request]], list[Any]]
Caller = Callable[[Sequence[Request]], Iterator[tuple[int, Any]]]
"""Yields (position, value) for each request, as soon as the value is known."""


def in_turn(elements: Mapping[Hashable, Callable[..., Any]]) -> Caller:
    def call(requests: Sequence[Request]) -> Iterator[tuple[int, Any]]:
        for position, request in enumerate(requests):
            yield position, elements[request.element](request.x.copy())

    return call


def on_executor(elements: Mapping[Hashable, Callable[..., Any]], executor: Executor) -> Caller:
    def call(requests: Sequence[Request]) -> Iterator[tuple[int, Any]]:
        pending: dict[Future[Any], int] = {}
        try:
            for position, request in enumerate(requests):
                future = executor.submit(_call, elements[request.element], request.x.copy(), uuid4().hex)
                pending[future] = position
            for future in as_completed(pending):
                position = pending.pop(future)
                if future.exception() is not None:
                    yield from _salvage(pending)
                yield position, future.result()
        finally:
            for future in pending:
                future.cancel()

    return call


def _call(element: Callable[..., Any], x: Floats, _ticket: str) -> Any:
    """The ticket makes each call unique: Dask would merge a noisy element's repeats into one."""
    return element(x)


def _salvage(pending: Mapping[Future[Any], int]) -> Iterator[tuple[int, Any]]:
    """After a failure: the values of the calls that are too far on to cancel, which are paid for."""
    for future in [future for future in pending if not future.cancel()]:
        if future.exception() is None:
            yield pending[future], future.result()


def as_batch(fun: Callable[[list[Request]], Iterable[Any]]) -> Caller:
    def call(requests: Sequence[Request]) -> Iterator[tuple[int, Any]]:
        answer = fun(list(requests))
        if not isinstance(answer, Iterable):
            raise TypeError(f"with batch=True, fun must return one value for each request, got {answer!r}")
        values = list(answer)
        if len(values) != len(requests):
            raise ValueError(f"fun gave {len(values)} values for {len(requests)} requests")
        yield from enumerate(values)

    return call


def collecting(caller: Caller) -> Evaluate:
    def evaluate(requests: Sequence[Request]) -> list[Any]:
        values = dict(caller(requests))
        return [values[position] for position in range(len(requests))]

    return evaluate


def checkpointed(caller: Caller, checkpoint: Checkpoint, positions: Mapping[Hashable, int]) -> Evaluate:
    """Takes what it can from the checkpoint, and records each new value as it arrives."""

    def evaluate(requests: Sequence[Request]) -> list[Any]:
        calls = [digest([positions[request.element], request.samples], request.x) for request in requests]
        values = [checkpoint.recall(call) for call in calls]
        if missing := [position for position, value in enumerate(values) if value is None]:
            for index, value in caller([requests[position] for position in missing]):
                position = missing[index]
                values[position] = answer = Measurement(*read_value(requests[position].element, value))
                checkpoint.record(calls[position], answer)
            checkpoint.sync()
        return values

    return evaluate


def averaging(evaluate: Evaluate) -> Evaluate:
    """Answers a request for several samples with as many single calls."""

    def evaluate_repeats(requests: Sequence[Request]) -> list[Any]:
        if all(request.samples == 1 for request in requests):
            return evaluate(requests)
        singles = [request._replace(samples=1) for request in requests for _ in range(request.samples)]
        values = iter(evaluate(singles))
        return [_mean(request.element, islice(values, request.samples)) for request in requests]

    return evaluate_repeats


def _mean(element: Hashable, repeats: Iterable[Any]) -> Measurement:
    read = [read_value(element, value) for value in repeats]
    finite = [(value, std) for value, std in read if math.isfinite(value)]
    if not finite:
        return Measurement(math.nan, 0.0)
    values, stds = zip(*finite, strict=True)
    return Measurement(math.fsum(values) / len(values), math.hypot(*stds) / len(stds))
