"""One line of a geometry: its fields, and the numbers in them."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from qvqa.config.parsers.elements import atomic_number
from qvqa.config.parsers.text import UNSIGNED, quoted, to_number
from qvqa.errors import InputError

_LARGEST = 1e5  # far beyond any separation of interest, and safe to square


class Variable(NamedTuple):
    """The scanned name and its value at one point."""

    name: str
    value: float


@dataclass(frozen=True)
class Row:
    source: str
    line: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}, line {self.line}: {problem}")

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
            value = _linear(word, variable)
        if value is None:
            raise self.error(f"{quoted(word)} is not a number. {_number_remedy(word, variable)}")
        if not abs(value) <= _LARGEST:
            raise self.error(f"{quoted(word)} is too large. Keep coordinates below {_LARGEST:g}.")
        return value


def _number_remedy(word: str, variable: Variable | None) -> str:
    if variable:
        name = variable.name
        return f"Write a number, or the variable without spaces, as in {name}, -{name}/2 or 1.2+0.5*{name}."
    if word.isidentifier() and word.lower() not in ("nan", "inf"):
        return f'Write a number such as 0.735, or set variable = "{word}" under [scan].'
    return "Write a plain number such as 0.735; arithmetic is not evaluated."


def _linear(word: str, variable: Variable) -> float | None:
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
