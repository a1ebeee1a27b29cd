"""The table `active_space` under [molecule]."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import (
    PositiveInt,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.text import plain, quoted
from qvqa.config.section import Section, is_counts, is_whole

_LABEL = re.compile(r"(?:([0-9]{1,3}) +)?([a-z]{1,2}) *([1-7][spdf][xyz0-9^+-]{0,6})")


class AtomicLabel(NamedTuple):
    """Atomic orbitals as PySCF names them: "C 2p", "C 2px", or "0 C 2px" for the first atom's."""

    atom: int | None
    element: str
    orbital: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _LABEL.fullmatch(plain(text).strip().lower())
        if not match or match[2].capitalize() not in SYMBOLS:
            raise ValueError(f'{quoted(text)} names no atomic orbital. Write one such as "C 2px" or "Fe 3d".')
        return cls(None if match[1] is None else int(match[1]), match[2].capitalize(), match[3])


class ActiveSpace(Section):
    """`electrons` in `orbitals` (a count, their numbers, or a count for each irrep), or else `labels`."""

    electrons: PositiveInt | None = None
    orbitals: int | tuple[int, ...] | dict[str, int] | None = None
    labels: tuple[str, ...] | None = None

    @field_validator("orbitals", mode="before")
    @classmethod
    def _count_numbers_or_irreps(cls, orbitals: Any) -> object:
        if isinstance(orbitals, Mapping):
            if not is_counts(orbitals):
                raise ValueError("give a whole number of orbitals for each irrep: { A1 = 3, B1 = 1 }.")
        elif isinstance(orbitals, list | tuple | range | np.ndarray):
            if not len(orbitals) or not all(is_whole(number, 1) for number in orbitals):
                raise ValueError("list the orbitals' numbers, counted from 1 as `qvqa orbitals` shows them.")
            if len(set(orbitals)) < len(orbitals):
                raise ValueError("an orbital is listed twice. List each once.")
            return tuple(sorted(map(int, orbitals)))
        elif orbitals is not None and not re.fullmatch(r"0*[1-9][0-9]{0,8}(\.0*)?", str(orbitals).strip()):
            raise ValueError("must be a positive count, a list such as [4, 5, 7], or { A1 = 3, B1 = 1 }.")
        return orbitals

    @field_validator("labels", mode="before")
    @classmethod
    def _atomic_orbitals(cls, labels: Any) -> object:
        if labels is None:
            return None
        labels = labels if isinstance(labels, list | tuple) else [labels]
        for label in labels or [""]:
            AtomicLabel.parse(str(label))
        return labels

    @model_validator(mode="after")
    def _one_way_to_choose(self) -> Self:
        if self.labels is not None:
            if self.electrons is not None or self.orbitals is not None:
                raise ValueError("labels decide the electrons and the orbitals. Give labels alone.")
        elif self.electrons is None or self.orbitals is None:
            missing = "electrons" if self.electrons is None else "orbitals"
            raise ValueError(f"active_space.{missing} is missing. Give electrons and orbitals, or labels.")
        elif self.electrons > 2 * self.size:
            raise ValueError(
                f"{self.electrons} electrons do not fit in {self.size} orbitals. "
                "Use more orbitals or fewer electrons."
            )
        return self

    @model_serializer(mode="wrap")
    def _only_what_is_given(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in serialise(self).items() if value is not None}

    @property
    def size(self) -> int:
        """The number of orbitals; 0 with `labels`, which settle it only after SCF."""
        if isinstance(self.orbitals, dict):
            return sum(self.orbitals.values())
        return len(self.orbitals) if isinstance(self.orbitals, tuple) else self.orbitals or 0
