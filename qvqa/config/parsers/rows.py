"""What every format is reduced to: rows of atoms that know their place, and what else the file says."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from qvqa.config.parsers.elements import atomic_number
from qvqa.config.parsers.text import UNSIGNED, plain, quoted, to_number
from qvqa.errors import InputError

_LARGEST = 1e5  # far beyond any separation of interest, and safe to square
LATTICE = "The file gives a periodic lattice, which is ignored: the atoms are computed as one free molecule."


class Variable(NamedTuple):
    """The scanned name and its value at one point."""

    name: str
    value: float


@dataclass(frozen=True)
class Row:
    """A line of text, and its place for messages."""

    source: str
    line: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}, line {self.line}: {problem}")

    def of(self, *words: str) -> "Row":
        """This line, reworded."""
        return Row(self.source, self.line, " ".join(words))

    def words(self, least: int, expected: str) -> list[str]:
        if len(words := self.text.split()) < least:
            raise self.error(f"{quoted(self.text.strip())} is too short. It should hold {expected}.")
        return words

    def whole(self, word: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,6}", word):
            raise self.error(f"{quoted(word)} should be a whole number. Correct it.")
        return int(word)

    def fields(self) -> list[str]:
        """Split at spaces, or at commas and semicolons where they can only be separators."""
        words = re.split(r"[\s;]+", self.text.strip("; \t"))
        if not re.search(r"[0-9],[0-9]", self.text):
            return self._split_at_commas()
        decimal = [bool(re.fullmatch(r"[+-]?[0-9]+,[0-9]+([eEdD][+-]?[0-9]+)?", word)) for word in words[1:4]]
        # A spreadsheet separates its cells by tabs or semicolons, and writes whole numbers without a comma.
        from_spreadsheet = " " not in self.text and len(words) >= 4 and "." not in self.text
        if decimal == [True] * 3 or (from_spreadsheet and any(decimal)):
            return [word.replace(",", ".") for word in words]
        fields = self._split_at_commas()
        if any(decimal) or (len(fields) > 4 and "." not in self.text):
            raise self.error(
                f"a comma in {quoted(self.text)} could be a decimal comma or a separator. "
                "Write decimal points, and separate the numbers with spaces."
            )
        return fields

    def _split_at_commas(self) -> list[str]:
        return [field.strip("\"'") for field in re.split(r"\s*[,;]\s*|\s+", self.text.rstrip(",; \t"))]

    def element(self, label: str) -> int:
        number = atomic_number(label)
        if number is None:
            raise self.error(f"unknown element {quoted(label)}. Use a symbol such as H, or an atomic number.")
        return number

    def number(self, word: str, variable: Variable | None) -> float:
        value = to_number(word)
        if value is None and variable:
            value = linear_term(word, variable)
        if value is None:
            raise self.error(f"{quoted(word)} is not a number. {_number_remedy(word, variable)}")
        if not abs(value) <= _LARGEST:
            raise self.error(f"{quoted(word)} is too large. Keep coordinates below {_LARGEST:g}.")
        return value


@dataclass(frozen=True)
class Stated:
    """What a file says besides its atoms. None is not said."""

    charge: int | None = None
    multiplicity: int | None = None
    unit: str | None = None  # fixed by the format, whatever the config says
    basis: str | None = None
    mentions_bohr: bool = False
    warnings: tuple[str, ...] = ()


class Frame(NamedTuple):
    """One geometry, as rows of 'element x y z' or of a Z-matrix, with any definitions of variables."""

    rows: list[Row]
    stated: Stated


def numbered(text: str, source: str) -> list[Row]:
    return [Row(source, number, line) for number, line in enumerate(re.split(r"\r\n|\r|\n", plain(text)), 1)]


def uncommented(lines: list[Row]) -> list[Row]:
    """Without what follows # or !, and without the lines that this leaves empty."""
    rows = [line.of(re.split("[#!]", line.text)[0].strip()) for line in lines]
    return [row for row in rows if row.text.strip(",; \t")]


def _number_remedy(word: str, variable: Variable | None) -> str:
    if variable:
        name = variable.name
        return f"Write a number, or the variable without spaces, as in {name}, -{name}/2 or 1.2+0.5*{name}."
    if word.isidentifier() and word.lower() not in ("nan", "inf"):
        return f'Write a number, add a line {word} = 0.735, or set variable = "{word}" under [scan].'
    return "Write a plain number such as 0.735; arithmetic is not evaluated."


def linear_term(word: str, variable: Variable) -> float | None:
    """The value of a+b*r/c+d, where every part but r is optional."""
    name = re.escape(variable.name)
    match = re.fullmatch(
        rf"(?:(?P<before>[+-]?{UNSIGNED})(?=[+-]))?(?P<sign>[+-]?)(?:(?P<left>{UNSIGNED})\*)?"
        rf"(?:{name}|\{{{name}\}})(?:\*(?P<right>{UNSIGNED}))?(?:/(?P<divisor>{UNSIGNED}))?"
        rf"(?P<after>[+-]{UNSIGNED})?",
        word,
        re.IGNORECASE,
    )
    if not match:
        return None
    left, right, divisor = (to_number(match[part] or "1") for part in ("left", "right", "divisor"))
    before, after = (to_number(match[part] or "0") for part in ("before", "after"))
    if left is None or right is None or before is None or after is None or not divisor:
        return None
    sign = -1 if match["sign"] == "-" else 1
    return before + sign * left * right * variable.value / divisor + after
