"""Basis sets by name, each with the effective core potential that it was made for."""

import os
import re
import warnings
from difflib import get_close_matches
from typing import Any, NamedTuple

from pyscf import gto

from qvqa.config.parsers.elements import SYMBOLS
from qvqa.errors import InputError

_COMMON = ("sto-3g", "sto-6g", "3-21g", "6-31g", "6-31g*", "6-311g", "cc-pvdz", "cc-pvtz", "def2-svp")
_AUXILIARY = re.compile(r".*(fit|ri)|weigend.*|ahlrichs|demon|sapgrasp.*")
_LOOKUP_FAILURES = (RuntimeError, KeyError, OSError, ValueError, IndexError, TypeError)  # all are PySCF's

# Families made for core potentials: the names, the first element that has one, and the catalogue's entry
# that holds it. An empty entry is one that the catalogue lacks.
_FAMILIES = (
    (r"ccecp(he|reg|28|36)(aug)?ccp.*", 1, r"ccecp-\1"),
    (r"ccecp.*", 1, "ccecp"),
    (r"bfd.*", 1, "bfd"),
    (r".*ccp.*zppnr", 1, ""),
    (r".*ccp.*zpp", 1, "cc-pvdz-pp"),
    (r"(ma)?def2.*", 37, "def2-svp"),
    (r"minao", 37, "cc-pvdz-pp"),
    (r"pob.*", 37, ""),
    (r"qavgvszps", 3, "ecp-q-vszp"),
    (r"lanl.*", 11, r"\g<0>"),
    (r"(crenb|sbkjc|stuttgart).*", 3, r"\g<0>"),
)


class CorePotential(NamedTuple):
    name: str
    data: Any  # as PySCF takes it: the number of electrons that it replaces, then its terms


def load_shells(name: str, symbol: str) -> Any:
    """An element's functions, as PySCF takes them."""
    key = _key(name)
    if "gth" in key:
        raise InputError(f"molecule.basis: '{name}' needs a GTH pseudopotential. Use one such as 'def2-svp'.")
    # Up to krypton a fitting set is merely a poor basis. Beyond, its name does not say what core it expects.
    if _is_for_fitting(key) and SYMBOLS.index(symbol) > SYMBOLS.index("Kr"):
        raise InputError(f"molecule.basis: '{name}' is made for fitting, not for orbitals. Try 'def2-svp'.")
    with warnings.catch_warnings(action="ignore"):  # it advertises a package whenever a name is unknown
        try:
            if shells := gto.format_basis({symbol: _not_a_file(name.replace(" ", ""))})[symbol]:
                return shells
        except _LOOKUP_FAILURES:
            pass
    if key in gto.basis.ALIAS:
        raise InputError(
            f"molecule.basis: '{name}' has no functions for {symbol}. Try 'def2-svp', or a basis for each "
            f'element: basis = {{ {symbol} = "def2-svp", default = "{name}" }}.'
        )
    close = get_close_matches(name, _COMMON, n=1) or get_close_matches(name, gto.basis.ALIAS, n=1)
    remedy = f"Did you mean '{close[0]}'?" if close else f"Use one such as {', '.join(_COMMON)}."
    raise InputError(f"molecule.basis: unknown basis '{name}' for {symbol}. {remedy}")


def core_potential(name: str, symbol: str, shells: Any) -> CorePotential | None:
    """The potential that these functions were made for. Without it, they would give another atom."""
    key, number = _key(name), SYMBOLS.index(symbol)
    for pattern, first, entry in _FAMILIES:
        if match := re.fullmatch(pattern, key):
            if number < first:
                return None
            if potential := _load_potential(match.expand(entry), symbol):
                return potential
            break
    else:
        # A name outside the catalogue comes from the Basis Set Exchange, if that is installed.
        potential = None if key in gto.basis.ALIAS else _load_potential(name.removeprefix("unc-"), symbol)
        if potential or _is_for_fitting(key) or _has_1s(shells, number):
            return potential
    raise InputError(
        f"molecule.basis: for {symbol}, '{name}' was made for a core potential that PySCF does not have. "
        "Use another basis for that element."
    )


def _is_for_fitting(key: str) -> bool:
    return key in gto.basis.ALIAS and bool(_AUXILIARY.fullmatch(key))


def _key(name: str) -> str:
    return re.sub("[-_ ]", "", name).removeprefix("unc")


def _not_a_file(name: str) -> str:
    while os.path.exists(name):
        name += "_"  # PySCF reads a file of that name in preference, and ignores underscores in names
    return name


def _load_potential(entry: str, symbol: str) -> CorePotential | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            data = gto.basis.load_ecp(_not_a_file(entry), symbol) if entry else None
        except _LOOKUP_FAILURES:
            return None
    # With an odd number of electrons in the core, charge and multiplicity would not mean what they say.
    return CorePotential(entry, data) if data and data[0] % 2 == 0 else None


def _has_1s(shells: Any, number: int) -> bool:
    """A guard against families that are not listed: even STO-3G has an exponent of about 2 Z^2."""
    exponents = [row[0] for shell in shells if shell[0] == 0 for row in shell if isinstance(row, list)]
    return bool(max(exponents, default=0) > number**2)
