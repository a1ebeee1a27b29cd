"""Answers a solver's requests from the user's functions: in turn, on an executor, or as one batch."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import closing
from typing import Any
from uuid import uuid4

from upoqa.request import Floats, Measurement, Request, read_value
from upoqa.running.checkpoint import Checkpoint, digest

Arrivals = Generator[tuple[int, Any], None, None]
Caller = Callable[[Sequence[Request]], Arrivals]
"""Yields (position, value) for each request, as soon as the value is known."""


def in_turn(elements: Mapping[Hashable, Callable[..., Any]]) -> Caller:
    """Calls the elements one after another."""

    def call(requests: Sequence[Request]) -> Arrivals:
        for position, request in enumerate(requests):
            yield position, elements[request.element](request.x.copy())

    return call


def on_executor(elements: Mapping[Hashable, Callable[..., Any]], executor: Executor) -> Caller:
    """Submits all calls at once."""

    def call(requests: Sequence[Request]) -> Arrivals:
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
        except KeyboardInterrupt:
            yield from _salvage({future: position for future, position in pending.items() if future.done()})
            raise
        finally:
            for future in pending:
                future.cancel()

    return call


def _call(element: Callable[..., Any], x: Floats, _ticket: str) -> Any:
    """The ticket makes each call unique: Dask would merge a noisy element's repeats into one."""
    return element(x)


def _salvage(pending: Mapping[Future[Any], int]) -> Arrivals:
    """After a failure: the values of the calls that are too far on to cancel, which are paid for."""
    for future in [future for future in pending if not future.cancel()]:
        if future.exception() is None:
            yield pending[future], future.result()


def as_batch(fun: Callable[[list[Request]], Iterable[Any]]) -> Caller:
    """Hands all requests to one function."""

    def call(requests: Sequence[Request]) -> Arrivals:
        answer = fun(list(requests))
        if not isinstance(answer, Iterable):
            raise TypeError(f"with batch=True, fun must return one value for each request, got {answer!r}")
        values: list[Any] = []
        try:
            values.extend(answer)
        except BaseException:  # a generator's values up to there are paid for
            yield from enumerate(values[: len(requests)])
            raise
        if len(values) != len(requests):
            raise ValueError(f"fun gave {len(values)} values for {len(requests)} requests")
        yield from enumerate(values)

    return call


def checkpointed(caller: Caller, checkpoint: Checkpoint, positions: Mapping[Hashable, int]) -> Caller:
    """Takes what it can from the checkpoint, and records each new value as it arrives."""

    def call(requests: Sequence[Request]) -> Arrivals:
        names = [digest([positions[request.element], request.samples], request.x) for request in requests]
        missing = []
        for position, name in enumerate(names):
            if (value := checkpoint.recall(name)) is None:
                missing.append(position)
            else:
                yield position, value
        if missing:
            with closing(caller([requests[position] for position in missing])) as arrivals:
                for index, value in arrivals:
                    position = missing[index]
                    answer = Measurement(*read_value(requests[position].element, value))
                    checkpoint.record(
                        names[position], answer if isinstance(value, Measurement) else answer.value
                    )
                    yield position, value
            checkpoint.sync()

    return call


class Tally:
    """The answers to one batch, as they arrive. With `split`, each sample is a call of its own."""

    def __init__(self, requests: Sequence[Request], split: bool) -> None:
        self._requests = requests
        self._positions = [
            k for k, request in enumerate(requests) for _ in range(request.samples if split else 1)
        ]
        split = len(self._positions) > len(requests)
        self.calls = [requests[k]._replace(samples=1) for k in self._positions] if split else requests
        self.values: dict[int, Any] = {}  # of the requests that are answered in full, by position
        self._repeats: defaultdict[int, dict[int, Any]] = defaultdict(dict)

    def add(self, call: int, value: Any) -> None:
        """Take the value of `calls[call]`."""
        position = self._positions[call]
        request = self._requests[position]
        if request.samples == self.calls[call].samples:
            self.values[position] = value
            return
        repeats = self._repeats[position]
        repeats[call] = value
        if len(repeats) == request.samples:
            self.values[position] = _mean(request.element, self._repeats.pop(position).values())

    def samples(self) -> dict[int, int]:
        """How many have arrived for each position."""
        whole = {position: self._requests[position].samples for position in self.values}
        return whole | {position: len(repeats) for position, repeats in self._repeats.items()}


def _mean(element: Hashable, repeats: Iterable[Any]) -> Measurement:
    """Of the finite values. Where they state no error, their spread gives it."""
    read = sorted(pair for value in repeats if math.isfinite((pair := read_value(element, value))[0]))
    if not read:
        return Measurement(math.nan, 0.0)
    values, stds = zip(*read, strict=True)
    mean, count = math.fsum(values) / len(values), len(values)
    if not any(stds) and values[0] != values[-1]:
        return Measurement(
            mean, math.hypot(*(value - mean for value in values)) / math.sqrt(count * (count - 1))
        )
    return Measurement(mean, math.hypot(*stds) / count)
