"""The [molecule] section."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveInt, field_validator, model_validator

from qvqa.config.active_space import ActiveSpace
from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.formats import read_geometry
from qvqa.config.parsers.geometry import Geometry, parse_frames
from qvqa.config.parsers.rows import Variable
from qvqa.config.parsers.text import plain, quoted
from qvqa.config.section import Section
from qvqa.errors import InputError

SOURCES = ("atoms", "xyz", "fcidump")


def _line(atom: object) -> str:
    parts = atom.tolist() if isinstance(atom, np.ndarray) else atom
    return " ".join(map(_line, parts)) if isinstance(parts, list | tuple) else str(parts)


def _basis_name(basis: object) -> str:
    # PySCF would hand anything that looks like basis data to eval.
    name = plain(basis).strip().lower() if isinstance(basis, str) else ""
    if not re.fullmatch(r"[a-z0-9][a-z0-9+*(),_ -]{0,59}", name):
        raise ValueError('must be the name of a basis set, such as "sto-3g" or "cc-pvdz".')
    return name


def _basis_key(key: object) -> str:
    symbol = str(key).strip().capitalize()
    if symbol != "Default" and symbol not in SYMBOLS[1:]:
        raise ValueError(
            f"{quoted(str(key))} is no element. Use symbols such as Ag, and default for the rest."
        )
    return symbol.replace("Default", "default")


class MoleculeConfig(Section):
    """The molecule or its integrals, and the orbitals in which its states are sought."""

    atoms: str | None = None
    xyz: str | None = None
    fcidump: str | None = None
    unit: Literal["angstrom", "bohr"] = "angstrom"
    basis: str | dict[str, str] = "sto-3g"
    charge: int = Field(default=0, ge=-1000, le=1000)
    multiplicity: PositiveInt | None = None  # None: the lowest possible, or what the file says
    frozen_core: bool = False
    active_space: ActiveSpace | None = None
    orbitals: Literal["hartree-fock", "optimised"] = "hartree-fock"

    @field_validator("atoms", mode="before")
    @classmethod
    def _join_lines(cls, atoms: object) -> object:
        """A list of lines, or of atoms as PySCF takes them: ["H", 0, 0, 0] or ("H", (0, 0, 0))."""
        return "\n".join(map(_line, atoms)) if isinstance(atoms, list | tuple) else atoms

    @field_validator("basis", mode="before")
    @classmethod
    def _names_by_element(cls, basis: object) -> object:
        if not isinstance(basis, Mapping):
            return _basis_name(basis)
        names = {_basis_key(key): _basis_name(name) for key, name in basis.items()}
        if not names or len(names) < len(basis):
            raise ValueError('name each element once, as in { Ag = "cc-pvdz-pp", default = "cc-pvdz" }.')
        return names

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in SOURCES if getattr(self, key) is not None]
        if len(given) != 1:
            found = f"has {' and '.join(given)}" if given else "has no geometry"
            raise ValueError(f"{found}. Give exactly one of atoms, xyz and fcidump.")
        if self.fcidump is not None and self.frozen_core:
            raise ValueError("frozen_core needs atoms, and an FCIDUMP names none. Use active_space instead.")
        if self.fcidump is not None and self.active_space and self.active_space.labels:
            raise ValueError("active_space.labels needs atoms, and an FCIDUMP names none. List the orbitals.")
        if self.fcidump is not None and self.charge:
            raise ValueError("an FCIDUMP fixes the number of electrons. Remove charge, and edit its NELEC.")
        return self

    def frames(self, variable: Variable | None = None) -> list[Geometry]:
        """The geometries in `atoms` or in the file `xyz`."""
        if self.xyz is None:
            return parse_frames(self.atoms or "", "molecule.atoms", self.unit, variable)
        return parse_frames(read_geometry(Path(self.xyz)), self.xyz, self.unit, variable)

    def basis_of(self, symbol: str) -> str:
        """The name of an element's basis set."""
        names = {"default": self.basis} if isinstance(self.basis, str) else self.basis
        if symbol not in names and "default" not in names:
            raise InputError(
                f'molecule.basis: none is given for {symbol}. Add {symbol} = "...", or default = "...".'
            )
        return names.get(symbol) or names["default"]
