"""The files of molecule editors and databases: SDF and MOL, MOL2, and PDB."""

import re
from collections import Counter
from itertools import pairwise

from qvqa.config.parsers.elements import atomic_number
from qvqa.config.parsers.rows import LATTICE, Frame, Row, Stated
from qvqa.config.parsers.text import quoted, to_number
from qvqa.config.parsers.xyz import whole_charge

COUNTS_LINE = r"^[ \t]*[0-9]+[ \t0-9]+V[23]000[ \t]*$"
_VALENCES = {5: 3, 6: 4, 7: 3, 8: 2, 9: 1, 14: 4, 15: 3, 16: 2, 17: 1, 35: 1, 53: 1}
_FLAT = "The file is marked as a 2D drawing, whose coordinates are not a molecule's. Use a 3D structure."
_NO_HYDROGENS = (
    "Hydrogen atoms seem to be left implicit in this file. Only the atoms that it lists are computed."
)


def _records(lines: list[Row], pattern: str) -> list[list[Row]]:
    """The parts between the lines that match."""
    cuts = [
        -1,
        *(i for i, row in enumerate(lines) if re.match(pattern, row.text.strip(), re.IGNORECASE)),
        len(lines),
    ]
    return [lines[start + 1 : end] for start, end in pairwise(cuts)]


def read_sdf(lines: list[Row]) -> list[Frame]:
    """Each record is a frame. A MOL file is one record."""
    return [
        _molfile(record) for record in _records(lines, r"\${4}") if any(row.text.strip() for row in record)
    ]


class _Molecule:
    """A connection table: atoms, and by number their charges, multiplicities and sums of bond orders."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.charges: Counter[int] = Counter()
        self.radicals: Counter[int] = Counter()
        self.bonds: Counter[int] = Counter()
        self.valences: Counter[int] = Counter()  # where the file gives an unusual one

    def bond(self, first: int, second: int, kind: int) -> None:
        for atom in (first, second):
            self.bonds[atom] += 3 if kind == 4 else 2 * min(kind, 3)  # in halves, since 4 is aromatic

    def lacks_hydrogens(self) -> bool:
        return any(2 * self._valence(atom) - self.bonds[atom] >= 2 for atom in range(1, len(self.rows) + 1))

    def _valence(self, atom: int) -> int:
        number, charge = atomic_number(self.rows[atom - 1].fields()[0]) or 0, self.charges[atom]
        if self.valences[atom] or number not in _VALENCES:
            return self.valences[atom] % 15 if self.valences[atom] > 0 else 0  # 15 and -1 stand for none
        by_charge = {5: -charge, 6: -abs(charge), 14: -abs(charge)}.get(number, charge)
        return _VALENCES[number] + by_charge - {0: 0, 2: 1}.get(self.radicals[atom], 2)


def _molfile(record: list[Row]) -> Frame:
    start = next((i for i, row in enumerate(record) if re.match(COUNTS_LINE, row.text, re.IGNORECASE)), 3)
    table = [row for row in _records(record[start:], r"M\s+END")[0] if row.text.strip()]
    if not table:
        raise record[-1].error("this record of a MOL or SDF file ends before its atoms. Write it again.")
    molecule = _v3000(table) if "V3000" in table[0].text.upper() else _v2000(table)
    if not molecule.rows:
        raise table[0].error("this record of a MOL or SDF file has no atoms.")
    is_flat = len(molecule.rows) > 1 and any(
        re.search(r"^.{20}2D|\s2D\s*$", row.text) for row in record[1:start]
    )
    radicals = [code for code in molecule.radicals.values() if code]
    return Frame(
        molecule.rows,
        Stated(
            charge=molecule.charges.total() or None,
            multiplicity=radicals[0] if len(radicals) == 1 else None,  # several may couple in any way
            unit="angstrom",
            warnings=(_FLAT,) * is_flat + (_NO_HYDROGENS,) * molecule.lacks_hydrogens(),
        ),
    )


def _v2000(table: list[Row]) -> _Molecule:
    molecule, (atoms, bonds) = _Molecule(), _narrow_columns(table[0], 2)
    if min(atoms, bonds) < 0 or len(table) <= atoms + bonds:
        raise table[0].error(f"{atoms} atoms and {bonds} bonds are announced, but the record is shorter.")
    for atom, row in enumerate(table[1 : atoms + 1], 1):
        x, y, z, element, *rest = row.words(4, "x, y, z and an element")
        molecule.rows.append(row.of(element, x, y, z))
        _, code, _, _, _, molecule.valences[atom] = (row.whole(word) for word in [*rest, *"000000"][:6])
        molecule.charges[atom], molecule.radicals[atom] = 4 - code if code else 0, 2 * (code == 4)
    for row in table[atoms + 1 : atoms + bonds + 1]:
        molecule.bond(*_narrow_columns(row, 3))
    listed = [row for row in table[atoms + bonds + 1 :] if re.match(r"(?i)\s*M\s+(CHG|RAD)", row.text)]
    if listed:  # they supersede the atoms' own codes
        molecule.charges.clear()
        molecule.radicals.clear()
    for row in listed:
        numbers = [row.whole(word) for word in row.text.split()[3:]]
        values = molecule.charges if "CHG" in row.text.upper() else molecule.radicals
        values.update(dict(zip(numbers[::2], numbers[1::2], strict=False)))
    return molecule


def _narrow_columns(row: Row, count: int) -> list[int]:
    """Numbers three characters wide, which touch from 100 on."""
    words = row.text.split()[:count]
    if len(words) < count or max(map(len, words)) > 3:
        words = [row.text[3 * column : 3 * column + 3].strip() for column in range(count)]
    return [row.whole(word) for word in words]


def _v3000(table: list[Row]) -> _Molecule:
    molecule, block, pending = _Molecule(), "", ""
    for line in table[1:]:
        text = pending + re.sub(r"(?i)^\s*M\s+V30\s?", "", line.text).rstrip().upper()
        row, pending = line.of(text), text[:-1] if text.endswith("-") else ""
        if pending:
            continue
        if text.split()[:1] in (["BEGIN"], ["END"]):
            block = " ".join(text.split())
        elif block == "BEGIN ATOM":
            molecule.rows.append(row.of(*row.words(5, "a number, an element, x, y and z")[1:5]))
            for key, values in (
                ("CHG", molecule.charges),
                ("RAD", molecule.radicals),
                ("VAL", molecule.valences),
            ):
                values[len(molecule.rows)] = sum(map(row.whole, re.findall(rf"\b{key}=(\S*)", text)))
        elif block == "BEGIN BOND":
            _, kind, first, second = map(row.whole, row.words(4, "a bond")[:4])
            molecule.bond(first, second, kind)
    if block in ("BEGIN ATOM", "BEGIN BOND"):
        raise table[-1].error("this record of a MOL or SDF file is cut short. Write it again.")
    return molecule


def read_mol2(lines: list[Row]) -> list[Frame]:
    """Each molecule is a frame. Its charge is the sum of the formal charges, or else of the partial ones."""
    return [_mol2(record) for record in _records(lines, "@<TRIPOS>MOLECULE")[1:] if record]


def _mol2(record: list[Row]) -> Frame:
    sections: dict[str, list[Row]] = {"MOLECULE": (rows := [])}
    for row in record:
        if heading := re.match(r"(?i)\s*@<TRIPOS>(\w+)", row.text):
            rows = sections.setdefault(heading[1].upper(), [])
        elif row.text.strip() and not row.text.lstrip().startswith("#"):
            rows.append(row)
    listed = sections.get("ATOM", [])
    counts = [row.text.split()[0] for row in sections["MOLECULE"][:2]]  # the name before them may be blank
    if not listed or str(len(listed)) not in counts:
        raise record[0].error(
            f"this MOL2 molecule lists {len(listed)} atoms, which its header does not announce."
        )
    atoms, partial = [], 0.0
    for row in listed:
        _, _, x, y, z, kind, *rest = row.words(6, "a number, a name, x, y, z and a type")
        atoms.append(row.of(_sybyl_element(row, kind), x, y, z))
        partial += row.number(rest[2], None) if len(rest) > 2 else 0.0
    attributes = [(row, row.text.lower().split()) for row in sections.get("UNITY_ATOM_ATTR", [])]
    formal = sum(row.whole(words[-1]) for row, words in attributes if words[0] == "charge")
    charge = formal or whole_charge(partial)
    warnings = _hydrogen_warnings(atoms) + (LATTICE,) * ("CRYSIN" in sections)
    if charge is None and (
        abs(partial) >= 0.05 or (not partial and any("N.4" in row.text for row in listed))
    ):
        warnings += ("The file seems to hold an ion, but gives no whole charge. Set molecule.charge.",)
    return Frame(atoms, Stated(charge, unit="angstrom", warnings=warnings))


def _sybyl_element(row: Row, kind: str) -> str:
    element = kind.partition(".")[0]
    if kind.islower() and "." not in kind and kind not in ("h", "c", "n", "o", "f", "s", "cl", "br", "i"):
        # In a force field's types, "ca" and "ho" are not calcium and holmium.
        raise row.error(f"{quoted(kind)} is not a SYBYL atom type, such as C.3. Save the file with those.")
    return "X" if element.upper() in ("DU", "LP") else element


def _hydrogen_warnings(atoms: list[Row]) -> tuple[str, ...]:
    """Crystal structures leave hydrogen out, and few real molecules with carbon have none."""
    numbers = Counter(atomic_number(row.fields()[0]) for row in atoms)
    has_backbone = numbers[6] or numbers[7] + numbers[8] == len(atoms) == 1
    is_oxide = numbers[6] == 1 and numbers[8] and numbers[6] + numbers[8] == len(atoms) == 3
    return (_NO_HYDROGENS,) * bool(has_backbone and not numbers[1] and not is_oxide)


def read_pdb(lines: list[Row]) -> list[Frame]:
    """Each model is a frame. Of an atom's alternative locations, the first is taken."""
    cells = [row.text.split()[1:4] for row in lines if row.text.upper().startswith("CRYST1")]
    is_periodic = any((to_number(edge) or 0) > 1 for cell in cells for edge in cell)  # 1 stands for no cell
    frames = []
    for model in _records(lines, r"END(MDL)?\b"):
        # An atom's record that does not begin its line must be refused, not passed over.
        listed = [row for row in model if re.match(r"(?i)(?!REMARK).{0,9}?(ATOM\s|HETATM)\s*[0-9]", row.text)]
        locations = [row.text[16:17].strip() for row in listed]
        first = next(filter(None, locations), "")
        listed = [row for row, location in zip(listed, locations, strict=True) if location in ("", first)]
        atoms = [_pdb_atom(row) for row in listed]
        signed = [re.fullmatch(r"([0-9])([+-])|([+-])([0-9])", row.text[78:80]) for row in listed]
        charge = sum(int("".join(sorted(match[0]))) for match in signed if match)
        warnings = _hydrogen_warnings(atoms) + (LATTICE,) * is_periodic
        frames += [Frame(atoms, Stated(charge or None, unit="angstrom", warnings=warnings))] if atoms else []
    return frames


def _pdb_atom(row: Row) -> Row:
    position = [row.text[start : start + 8].strip() for start in (30, 38, 46)]
    if len(row.text) < 54 or not all(re.fullmatch(r"-?[0-9]*\.[0-9]+", word) for word in position):
        raise row.error("a PDB file has x, y and z in columns 31 to 54, and this line does not. Align it.")
    element, name = row.text[76:78].strip(), row.text[12:16]
    if not element.isalpha():
        # A name begins with the element, right-justified in two columns, unless it is a hydrogen's of four.
        element = "H" if re.fullmatch(r"H\S{3}", name) else re.sub("[^A-Za-z]", "", name[:2])
        if not element or (name[0] == " " and re.fullmatch(r"(?i)cl|br|li|mg|al|si|zn|fe", name.strip())):
            element = name.strip()  # some programs start every name in the second column
    return row.of(element or "?", *position)
