"""Bytes to clean text, and words to numbers."""

import codecs
import math
import re
from pathlib import Path

from qvqa.errors import InputError

MAX_GEOMETRY_BYTES = 2**24
UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"[+-]?{UNSIGNED}")

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\f\v", " ")
    | dict.fromkeys("\u200b\u2060\ufeff\x1a", "")
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain line ends, whatever its encoding."""
    data = _read(path, max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MB. Check the path.")
    text = _cleaned(_decode(data))
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Unpack it, or save it as plain text.")
    return text


def read_head(path: Path) -> str:
    """Enough of a file's text to tell its format."""
    return plain(_cleaned(_decode(_read(path, 2**17))))


def _read(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Check the path.") from None


def _cleaned(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:  # UTF-16 without a mark: every other byte of ASCII text is zero
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on ASCII, and other characters are expected only in comments.
        return data.decode("cp1252", errors="replace")


def plain(text: str) -> str:
    """Typographic minus signs and spaces as ASCII, and invisible characters removed."""
    return text if text.isascii() and "\f" not in text else text.translate(_PLAIN)


def to_number(word: str) -> float | None:
    """A finite decimal number, with a Fortran exponent or not."""
    if not _NUMBER.fullmatch(word):
        return None
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def quoted(text: str) -> str:
    """A user's text, short and printable enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
