"""Determinants as text, an orbital a character: 2, a (up), b (down) or 0."""

import math
from collections.abc import Mapping

from qvqa.errors import InputError
from qvqa.fermions.determinants import hartree_fock
from qvqa.fermions.system import System

_SYMBOLS = "0ab2"


def occupation_text(determinant: int, n_orbitals: int) -> str:
    return "".join(
        _SYMBOLS[(determinant >> p & 1) + 2 * (determinant >> n_orbitals + p & 1)] for p in range(n_orbitals)
    )


def parse_reference(terms: Mapping[str, float], system: System) -> tuple[tuple[int, float], ...]:
    """A reference from `method.references`, normalised."""
    norm = math.hypot(*terms.values())
    if not norm:
        raise InputError("method.references: each reference needs a determinant with a non-zero coefficient")
    return tuple((_determinant(text, system), value / norm) for text, value in terms.items() if value)


def _determinant(text: str, system: System) -> int:
    n = system.n_orbitals
    if len(text) == n and set(text) <= set(_SYMBOLS):
        up, down = (sum(1 << p for p in range(n) if text[p] in symbols) for symbols in ("a2", "b2"))
        if (up.bit_count(), down.bit_count()) == (system.n_alpha, system.n_beta):
            return up | down << n
    raise InputError(
        f"method.references: {text!r} is not a determinant of {system.n_alpha} up and {system.n_beta} down "
        f"electrons in {n} orbitals; write one like {occupation_text(hartree_fock(system), n)!r}"
    )
