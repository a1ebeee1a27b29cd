"""Plain lines of atoms, and XYZ files: one frame or several, extended XYZ, and QM9's."""

import re
from dataclasses import replace

from qvqa.config.parsers.elements import atomic_number
from qvqa.config.parsers.rows import LATTICE, Frame, Row, Stated, numbered, uncommented
from qvqa.config.parsers.text import quoted, to_number

_COLUMN_TITLES = re.compile(r"(?:[a-z]{4,}[\s,;]+)?x[\s,;]+y[\s,;]+z(?:[\s,;].*)?", re.IGNORECASE)
_LATTICE_VECTOR = re.compile(r"(?i)(tv|vec(tor)?[123]|offset)\s")
_VALUE = r"""["']?(?:\s*[=:]\s*|\s+)["']?([+-]?[0-9]+(?:\.[0-9]*)?)([+-]?)(?![\w.]*\w)"""
_CHARGE = re.compile(
    rf"(?i)(?<![\w-])(?:(?:total|net|mol|molecular)[_-]?)?(?:charge|chrg|chg|q(?=\s*=)){_VALUE}"
)
_MULTIPLICITY = re.compile(rf"(?i)(?<![\w-])(?:spin[_-]?)?(?:multiplicity|mult|multi|mul|2s\+1){_VALUE}")
_UNPAIRED = re.compile(rf"(?i)(?<![\w-])(?:unpaired|uhf(?=\s*[=:])){_VALUE}")
_SPIN = re.compile(rf"(?i)(?<![\w-])(?:total_)?spin{_VALUE}")
_BARE_PAIR = re.compile(r"([+-]?[0-9])[\s,]+([1-9])(?:\s+[^\s0-9+.-].*)?")


def read_xyz(lines: list[Row]) -> list[Frame]:
    """Without a count on the first line, the text is one geometry."""
    rows = [row for row in uncommented(lines) if row.text != ">"]  # ORCA puts that between frames
    if rows and _COLUMN_TITLES.fullmatch(rows[0].text):
        rows = rows[1:]
    if not rows or _count(rows[0]) is None:
        return [without_lattice(_split_at_semicolons(rows))] if rows else []
    frames, start = [], 0
    while start < len(rows):
        # The comment may itself be a number, so the next frame is looked for after it.
        end = next((i for i in range(start + 2, len(rows)) if _count(rows[i]) is not None), len(rows))
        frames.append(_frame(rows[start], rows[start + 1 : end], lines))
        start = end
    return frames


def begins_like_atoms(text: str) -> bool:
    """Whether the first line that is no comment is a count, an atom or the titles of columns."""
    first = next((row for row in uncommented(numbered(text[:10_000], ""))), None)
    if first is None or "=" in first.text:
        return False
    is_atom = atomic_number(re.split(r"[\s,;]", first.text)[0].strip("\"'")) is not None
    return is_atom or _count(first) is not None or bool(_COLUMN_TITLES.fullmatch(first.text))


def without_lattice(rows: list[Row]) -> Frame:
    """Gaussian, ADF and Open Babel list a cell's vectors among the atoms."""
    atoms = [row for row in rows if not _LATTICE_VECTOR.match(row.text)] or rows
    return Frame(atoms, Stated(warnings=(LATTICE,) * (len(atoms) < len(rows))))


def _count(row: Row) -> int | None:
    match = re.fullmatch(r"([0-9]{1,9})(?:\s+atoms?)?[,;\s]*", row.text, re.IGNORECASE)
    return int(match[1]) if match else None


def _frame(header: Row, body: list[Row], lines: list[Row]) -> Frame:
    count = _count(header) or 0
    if body and re.match(r"gdb\s", body[0].text, re.IGNORECASE):  # QM9: frequencies and names follow
        body = [replace(row, text=row.text.replace("*^", "e")) for row in body[: count + 1]]
    if body and _is_comment(body[0], header, surplus=len(body) - count):
        body = body[1:]
    rows, stated = without_lattice(body)
    if not rows or count not in (len(rows), len(body)):
        raise header.error(
            f"the header announces {count} atoms, but {len(body)} lines follow its comment. "
            "Correct the count or the list."
        )
    text = " ".join(line.text for line in lines[header.line : body[0].line - 1]).strip(" \t#!")
    comment = Row(header.source, header.line + 1, text)
    rows, column_charge = _by_properties(rows, comment)
    charge, multiplicity, doubts = _charge_and_multiplicity(comment, rows, column_charge)
    if _is_periodic(text):
        doubts.append(LATTICE)
    mentions_bohr = bool(re.search(r"(?i)\bbohrs?\b|\bunits?\W+a\.?u\b", text))
    return Frame(
        rows, Stated(charge, multiplicity, mentions_bohr=mentions_bohr, warnings=(*stated.warnings, *doubts))
    )


def _is_comment(row: Row, header: Row, surplus: int) -> bool:
    """Whether the first line with text after an XYZ header is its comment, which may be blank or left out."""
    words = re.split(r"[\s,;]+", row.text)
    numbers = sum(to_number(word) is not None for word in words[1:4])
    has_element = atomic_number(words[0]) is not None and len(words) >= 4
    if surplus == 1:
        return not (has_element and numbers == 3)
    # Where the count is right without a comment, even a mistyped atom or a scanned one is an atom.
    return row.line == header.line + 1 and not (has_element and numbers >= 1)


def _split_at_semicolons(rows: list[Row]) -> list[Row]:
    """A semicolon separates atoms, as in 'H 0 0 0; H 0 0 1', unless it separates one atom's fields."""
    split = []
    for row in rows:
        parts = [part.strip() for part in row.text.split(";") if part.strip(", \t")]
        if len(parts) >= 4 and not re.search(r"\s", "".join(parts)) and "," not in parts[0]:
            parts = [row.text]
        split += [Row(row.source, row.line, part) for part in parts if part]
    return split


def _is_periodic(comment: str) -> bool:
    if pbc := re.search(r"""(?i)\bpbc\s*=\s*(["'\[{][^"'\]}]*|\S+)""", comment):
        return bool(re.search("(?i)t|1", pbc[1]))
    return bool(re.search(r"(?i)\b(lattice|cell)\s*=", comment))


def _by_properties(rows: list[Row], comment: Row) -> tuple[list[Row], int | None]:
    """The element and position from the columns that extended XYZ names, and the sum of its charges."""
    match = re.search(r"""(?i)\bproperties\s*=\s*["']?(\w+:[^\s"']*)""", comment.text)
    if not match:
        return rows, None
    columns, width = {}, 0
    for name, count in re.findall(r"([^:]+):[sirl]:([0-9]{1,4})(?::|$)", match[1].lower()):
        columns[name], width = slice(width, width + int(count)), width + int(count)
    element = columns.get("species") or columns.get("z") or columns.get("numbers")
    position = columns.get("pos") or columns.get("positions")
    if not element or not position or position.stop - position.start != 3:
        raise comment.error(
            f"{quoted(match[0])} does not name the columns species:S:1 and pos:R:3. Add them."
        )
    atoms, charges = [], []
    for row in rows:
        if len(fields := row.fields()) < width:
            raise row.error(f"Properties announces {width} columns, but this line has {len(fields)}.")
        atoms.append(row.of(*fields[element], *fields[position]))
        charges += [row.number(word, None) for word in fields[columns.get("initial_charges", slice(0))]]
    return atoms, whole_charge(sum(charges))


def whole_charge(total: float) -> int | None:
    """A sum of partial charges, if it is an ion's."""
    return round(total) or None if abs(total - round(total)) < 0.05 else None


def _charge_and_multiplicity(
    comment: Row, rows: list[Row], charge: int | None
) -> tuple[int | None, int | None, list[str]]:
    """Named in the comment, or as the two numbers that begin it."""
    protons = sum(max(atomic_number(row.fields()[0]) or 0, 0) for row in rows)
    if pair := _BARE_PAIR.fullmatch(comment.text):
        charge, multiplicity = int(pair[1]), int(pair[2])
        if (
            (protons - charge + multiplicity) % 2
            and multiplicity <= protons - charge + 1
            and charge < protons
        ):
            read = f"The file's comment was read as charge {charge} and multiplicity {multiplicity}."
            return charge, multiplicity, [read] * (charge != 0 or multiplicity > 2)
        return (
            None,
            None,
            [f"The comment {quoted(comment.text)} is no possible charge and multiplicity, and was ignored."],
        )
    named = [_value(pattern, comment) for pattern in (_CHARGE, _MULTIPLICITY, _UNPAIRED, _SPIN)]
    if any(value is not None and not value.is_integer() for value in named[:3]):
        return None, None, ["A charge or multiplicity in the comment is no whole number, and was ignored."]
    charge = charge if named[0] is None else int(named[0])
    if named[1] is not None or named[2] is not None:
        return charge, int(named[1] if named[1] is not None else (named[2] or 0) + 1), []
    if (spin := named[3]) is None:
        return charge, None, []
    # "spin" is 2S + 1 to some programs and 2S to others. The number of electrons allows only one of them.
    multiplicity = int(spin + (protons - (charge or 0) + spin + 1) % 2 if spin.is_integer() else 2 * spin + 1)
    read = f"The comment's spin of {spin:g} was read as multiplicity {multiplicity}."
    return charge, multiplicity, [read] * (multiplicity > 2)


def _value(pattern: re.Pattern[str], comment: Row) -> float | None:
    match = pattern.search(comment.text)
    return None if match is None else comment.number(match[1], None) * (-1 if match[2] == "-" else 1)
