"""FCIDUMP files: a Fortran namelist, then one integral a line as 'value i j k l'."""

import re
from array import array
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.config.limits import MAX_FCIDUMP_ORBITALS
from qvqa.config.parsers.orbital_kinds import (
    complex_integral,
    conserves_momenta,
    has_conjugate_pair,
    has_spin_orbitals,
)
from qvqa.config.parsers.text import plain, quoted, read_text, to_number
from qvqa.errors import InputError

_MAX_BYTES = 2**29
_LARGEST = 1e8
_REPEATS_AGREE = 1e-6
_HEADER = re.compile(r"^[ \t]*[&$][ \t]*FCI\b(.*?)(?:[&$][ \t]*END\b|/|[&$])", re.I | re.S | re.M)
_REAL_AND_RESTRICTED = (
    "Only real, spin-restricted integrals in chemists' order can be used: write it from RHF or ROHF."
)


@dataclass(frozen=True, eq=False)
class Integrals:
    """Real integrals over spatial orbitals, in the order of the file."""

    one_body: Floats
    packed: Floats  # each distinct (pq|rs) once
    constant: float
    warnings: tuple[str, ...] = ()

    def two_body(self, p: Integers, q: Integers, r: Integers, s: Integers) -> Floats:
        """(pq|rs), broadcast over the indices."""
        return self.packed[_pair(_pair(p, q), _pair(r, s))]

    def diagonal(self) -> tuple[Floats, Floats]:
        """The Coulomb and the exchange integrals, (pp|qq) and (pq|qp)."""
        q = np.arange(len(self.one_body))
        p = q[:, None]
        return self.two_body(p, p, q, q), self.two_body(p, q, q, p)


@dataclass(frozen=True)
class Fcidump:
    """The header. The integrals are parsed on request, so that a problem can be refused by its size first."""

    path: Path
    orbitals: int
    electrons: int
    unpaired: int | None
    orbsym: tuple[int, ...]
    is_general: bool  # IGENERAL; block2 sets it for spin orbitals, and for unpacked restricted ones too
    momenta: tuple[int, ...]  # SYMLZ, if it gives any orbital an angular momentum about the axis
    body: str
    first_line: int

    def integrals(self) -> Integrals:
        lines, values, indices = self._table()
        kind = (indices > 0) @ np.array([8, 4, 2, 1])
        two, one, orbital_energy, constant = (kind == pattern for pattern in (15, 12, 8, 0))
        wrong = ~(two | one | orbital_energy | constant) | (indices > self.orbitals).any(axis=1)
        if wrong.any():
            raise InputError(
                f"{self.path}, line {lines[wrong][0]}: these indices name no integral. "
                f"They run from 1 to NORB = {self.orbitals}, with zeros only at the end."
            )
        if not (one.any() or (two.any() and constant.any())):
            raise InputError(
                f"{self.path}: it lacks one-electron integrals, and may be cut short. Write it again."
            )
        listed = indices[two] - 1, values[two]
        self._refuse_complex(*listed, lines[two])
        p, q, r, s = (indices - 1).T
        pairs = self.orbitals * (self.orbitals + 1) // 2
        orbital = np.arange(self.orbitals)
        packed = self._scatter(pairs * (pairs + 1) // 2, _pair(_pair(p, q), _pair(r, s)), values, lines, two)
        one_body = self._scatter(pairs, _pair(p, q), values, lines, one)[_pair(orbital[:, None], orbital)]
        found = Integrals(one_body, packed, float(self._scatter(1, 0 * p, values, lines, constant)[0]))
        self._refuse_paired_orbitals(found, *listed)
        return found if constant.any() else self._without_constant(found, len(set(p[one & (p == q)])))

    def _refuse_complex(self, indices: Integers, values: Floats, lines: Integers) -> None:
        if self.momenta and conserves_momenta(np.array(self.momenta), indices, values):
            raise InputError(
                f"{self.path}: SYMLZ and its integrals show complex orbitals. {_REAL_AND_RESTRICTED}"
            )
        if (row := complex_integral(indices, values)) is not None:
            raise InputError(
                f"{self.path}, line {lines[row]}: this integral changes when one pair of its indices is "
                f"swapped, as for complex orbitals. {_REAL_AND_RESTRICTED}"
            )

    def _refuse_paired_orbitals(self, found: Integrals, indices: Integers, values: Floats) -> None:
        coulomb, exchange = found.diagonal()
        if has_spin_orbitals(coulomb, exchange, found.one_body, self.is_general):
            raise InputError(f"{self.path}: its integrals are over spin orbitals. {_REAL_AND_RESTRICTED}")
        if has_conjugate_pair(coulomb, found.one_body, indices, values):
            raise InputError(f"{self.path}: its integrals are over complex orbitals. {_REAL_AND_RESTRICTED}")

    def _without_constant(self, found: Integrals, diagonal_entries: int) -> Integrals:
        """A model needs none. A molecule's file, with exchange between all its orbitals, ends with one."""
        if self.orbitals < 2 or not (found.diagonal()[1] > 0).all():
            return found
        if 0 < diagonal_entries < self.orbitals and (found.one_body.diagonal() <= 0).all():
            raise InputError(f"{self.path}: it ends among its one-electron integrals, and may be cut short.")
        missing = "The FCIDUMP has no constant (a line such as '0.0 0 0 0 0'), so it may be cut short."
        return replace(found, warnings=(missing,))

    def _table(self) -> tuple[Integers, Floats, Integers]:
        values, numbers = array("d"), array("q")
        for number, line in enumerate(self.body.split("\n"), self.first_line):
            words = line.replace(",", " ").replace(";", " ").split()
            if not words or words[0][0] in "#!":
                continue
            value = to_number(words[0])
            whole = len(words) == 5 and all(word.isdecimal() and len(word) < 9 for word in words[1:])
            if value is None or abs(value) > _LARGEST or not whole:
                is_complex = "(" in line or (len(words) == 6 and "." in words[0] and "." in words[1])
                remedy = (
                    f"It is a complex number. {_REAL_AND_RESTRICTED}"
                    if is_complex
                    else "Write one real number, with a decimal point, and four indices."
                )
                raise InputError(f"{self.path}, line {number}: cannot read {quoted(line.strip())}. {remedy}")
            values.append(value)
            numbers.extend((number, *map(int, words[1:])))
        table = np.array(numbers, dtype=np.int64).reshape(-1, 5)
        return table[:, 0], np.array(values), table[:, 1:]

    def _scatter(
        self, size: int, places: Integers, values: Floats, lines: Integers, mask: np.ndarray
    ) -> Floats:
        stored = np.zeros(size)
        stored[places[mask]] = values[mask]
        clashes = np.abs(stored[places[mask]] - values[mask]) > _REPEATS_AGREE
        if clashes.any():
            raise InputError(
                f"{self.path}, line {lines[mask][clashes][0]}: "
                f"another line gives the same integral a different value. {_REAL_AND_RESTRICTED}"
            )
        return stored


def _pair(p: Integers, q: Integers) -> Integers:
    high = np.maximum(p, q)
    return np.asarray(high * (high + 1) // 2 + np.minimum(p, q))


def read_fcidump(path: Path) -> Fcidump:
    text = plain(read_text(path, _MAX_BYTES))
    header = _HEADER.search(text, endpos=20_000)
    if not header:
        raise InputError(f"{path}: not an FCIDUMP. It must begin with '&FCI NORB=..., NELEC=..., &END'.")
    parts = re.split(r"([A-Z][A-Z0-9_]*)\s*=", re.sub(r"[!#].*", "", header[1].upper()))
    words = (re.findall(r"[^\s,;]+", value) for value in parts[2::2])
    keys = dict(zip(parts[1::2], words, strict=True))
    for flag in ("UHF", "IUHF", "TREL"):
        if _is_set(keys, flag):
            kind = "complex spinors" if flag == "TREL" else "unrestricted spin orbitals"
            raise InputError(f"{path}: its header sets {flag}, for {kind}. {_REAL_AND_RESTRICTED}")
    orbitals, electrons = (_integer(path, keys, key) for key in ("NORB", "NELEC"))
    unpaired = abs(_integer(path, keys, "MS2")) if "MS2" in keys else None
    if not 1 <= orbitals <= MAX_FCIDUMP_ORBITALS:
        raise InputError(
            f"{path}: NORB = {orbitals} is not between 1 and the limit of {MAX_FCIDUMP_ORBITALS}. "
            "Write the file for an active space."
        )
    if not 1 <= electrons <= 2 * orbitals:
        raise InputError(f"{path}: NELEC = {electrons} does not suit NORB = {orbitals}. Correct the header.")
    if unpaired is not None and (unpaired > electrons or (electrons - unpaired) % 2):
        raise InputError(f"{path}: MS2 = {unpaired} does not suit NELEC = {electrons}. Correct the header.")
    first_line = text.count("\n", 0, header.end()) + 1
    orbsym = _labels(keys.get("ORBSYM", []))
    momenta = tuple(int(word) for word in keys.get("SYMLZ", []) if re.fullmatch(r"[+-]?[0-9]{1,3}", word))
    momenta = momenta if len(momenta) == orbitals and any(momenta) else ()
    return Fcidump(
        path,
        orbitals,
        electrons,
        unpaired,
        orbsym,
        _is_set(keys, "IGENERAL"),
        momenta,
        text[header.end() :],
        first_line,
    )


def _is_set(keys: dict[str, list[str]], flag: str) -> bool:
    return any(word.lstrip(".")[:1] in ("T", "1") for word in keys.get(flag, []))


def _integer(path: Path, keys: dict[str, list[str]], key: str) -> int:
    words = keys.get(key, [])
    if len(words) != 1 or not re.fullmatch(r"[+-]?[0-9]{1,9}", words[0]):
        raise InputError(f"{path}: its header has no whole number for {key}. Add one, as in {key}=2.")
    return int(words[0])


def _labels(words: list[str]) -> tuple[int, ...]:
    """ORBSYM, where Fortran may write 3*1 for 1,1,1. It is only a hint, so an unreadable one is no error."""
    labels: list[int] = []
    for word in words:
        match = re.fullmatch(r"(?:([0-9]{1,3})\*)?([0-9]{1,3})", word)
        if not match:
            return ()
        labels += [int(match[2])] * int(match[1] or 1)
    return tuple(labels)
