"""Runs a VectorSolver on the user's function, in any of the ways of `evaluation`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np

from upoqa.request import Floats, Request
from upoqa.running.checkpoint import Checkpoint, digest
from upoqa.running.evaluation import Arrivals, Caller
from upoqa.vector.solver import VectorSolver


def answer_calls(solver: VectorSolver, caller: Caller, serial: bool) -> None:
    """Evaluate one batch. A serial run leaves it at `f_target`. On an exception its values are kept."""
    requests, rows = solver.ask(), dict[int, Floats]()
    try:
        with closing(caller(requests)) as arrivals:
            for position, answer in arrivals:
                rows[position] = solver.read(answer)
                if serial and len(rows) < len(requests) and solver.meets_target(position, rows[position]):
                    return solver.abandon(rows)
    except BaseException:
        with suppress(Exception):
            solver.abandon(rows)
        raise
    solver.tell([rows[position] for position in range(len(rows))])


def checkpointed_calls(
    caller: Caller, checkpoint: Checkpoint, read: Callable[[Any], Floats], names_known: bool
) -> Caller:
    """Takes what it can from the checkpoint, and records each new call as it arrives.

    A call has a record for each value, and then one for their number, which shows that it is whole.
    """

    def recall(name: str) -> Floats | None:
        count = checkpoint.recall(name)
        return (
            np.array([checkpoint.recall(f"{name}.{i}") for i in range(int(count))])
            if isinstance(count, float)
            else None
        )

    def call(requests: Sequence[Request]) -> Arrivals:
        nonlocal names_known
        names, missing = [digest("vector", request.x) for request in requests], []
        for position, name in enumerate(names):
            if (values := recall(name)) is None:
                missing.append(position)
            else:
                yield position, values
        if not missing:
            return
        with closing(caller([requests[position] for position in missing])) as arrivals:
            for index, answer in arrivals:
                name, values = names[missing[index]], read(answer)
                # The file cannot hold a dict's keys, so the call that shows them is made again on a resume.
                if names_known or not isinstance(answer, Mapping):
                    for i, value in enumerate(values.tolist()):
                        checkpoint.record(f"{name}.{i}", value)
                    checkpoint.record(name, float(values.size))
                names_known = True
                yield missing[index], values
        checkpoint.sync()

    return call
