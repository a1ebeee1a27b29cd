"""Fits tasks into jobs. All rows of a job get the same shots, a block, so a basis gets more by repetition."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Integers
from qvqa.backends.qiskit.tasks import Task

_ROUNDING_LOSS = 1.05  # in variance, that whole blocks may cost


class Part(NamedTuple):
    """A task's share of a job: the basis of each of its rows."""

    position: int
    bases: Integers


Job = list[list[Part]]  # by circuit


def blocks(tasks: Sequence[Task], granule: int, largest: int) -> tuple[int, list[Integers]]:
    """The largest block that serves, in multiples of `granule`, and how many each basis of each task gets.

    They never add up to more than the tasks' shots.
    """
    allotted = [task.readout.allot(task.shots) for task in tasks]
    wanted = np.concatenate(allotted).astype(np.float64)
    total = int(wanted.sum())
    for size in _sizes(min(total // len(wanted), largest) // granule):
        block = size * granule
        more = np.maximum(wanted / block - 1, 1e-9)
        edges = np.rint(np.cumsum(more) / more.sum() * max(total // block - len(wanted), 0)).astype(np.int64)
        counts = 1 + np.diff(edges, prepend=0)
        # Shots are allotted in proportion to standard deviations, so this is the variance.
        if np.sum(wanted**2 / (block * counts)) <= _ROUNDING_LOSS * total:
            break
    return block, np.split(counts, np.cumsum([len(own) for own in allotted[:-1]]))


def jobs(tasks: Sequence[Task], counts: Sequence[Integers], most_rows: int) -> list[Job]:
    """As few as hold the blocks."""
    packed: dict[int, dict[int, list[Part]]] = defaultdict(lambda: defaultdict(list))
    filled = 0
    for position, (task, own) in enumerate(zip(tasks, counts, strict=True)):
        bases = np.repeat(np.arange(len(own)), own)
        while len(bases):
            job, used = divmod(filled, most_rows)
            here, bases = np.split(bases, [most_rows - used])
            packed[job][id(task.circuit)].append(Part(position, here))
            filled += len(here)
    return [list(by_circuit.values()) for by_circuit in packed.values()]


def _sizes(largest: int) -> Iterator[int]:
    """Down from the largest, with few significant bits, so that a block divides evenly among twirls."""
    size = max(largest, 1)
    while size:
        spare = max(size.bit_length() - 3, 0)
        size = size >> spare << spare
        yield size
        size -= 1
