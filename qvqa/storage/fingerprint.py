"""Tells whether a batch is the one that a stored answer belongs to, allowing for rounding.

Another processor changes the last bits of the angles, so they are compared as a weighted sum.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.fermions.ansatz import Ansatz
from qvqa.variational.queries import Observable, Overlap, Query


class Fingerprint(NamedTuple):
    shape: int  # 32 bits from everything that is discrete
    numbers: float

    def matches(self, other: "Fingerprint", tolerance: float) -> bool:
        return self.shape == other.shape and abs(self.numbers - other.numbers) <= tolerance


def fingerprint(queries: Sequence[Query]) -> Fingerprint:
    # Python hashes numbers and tuples of them alike in every process.
    shapes: list[object] = []
    angles, total = [np.empty(0)], 0.0
    for query in queries:
        if isinstance(query, Overlap):
            trials = [query.bra, query.ket]
            shapes += query.signed, query.samples, query.mitigated
        else:
            trials = [query.state]
            shapes += query.samples, query.mitigated
            if isinstance(query.observable, Observable):
                total += sum(query.observable)
            else:
                shapes.append(query.observable)
        for ansatz, parameters in trials:
            shape, numbers = _of_ansatz(ansatz)
            shapes.append(shape)
            angles.append(parameters)
            total += numbers
    vector = np.concatenate(angles)
    weights = _weights(len(vector).bit_length())[: len(vector)]
    return Fingerprint(hash(tuple(shapes)) & 0xFFFFFFFF, total + float(vector @ weights))


@lru_cache(maxsize=64)
def _of_ansatz(ansatz: Ansatz) -> Fingerprint:
    determinants = frozenset(determinant for determinant, _ in ansatz.reference)
    numbers = sum(coefficient * math.cos(determinant) for determinant, coefficient in ansatz.reference)
    return Fingerprint(hash((determinants, ansatz.rotations, ansatz.fermionic)), numbers)


@lru_cache(maxsize=16)
def _weights(bits: int) -> Floats:
    return np.asarray(1.5 + np.cos(np.arange(2**bits)))
