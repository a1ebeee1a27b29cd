"""Which format a geometry is in: told from its content, or else from the name of its file."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from qvqa.config.parsers import programs, structures
from qvqa.config.parsers.rows import Frame, Row
from qvqa.config.parsers.text import MAX_GEOMETRY_BYTES, read_text
from qvqa.config.parsers.xyz import begins_like_atoms, read_xyz
from qvqa.errors import InputError

Reader = Callable[[list[Row]], list[Frame]]


class Format(NamedTuple):
    """`endings` are suffixes or names, and `mark` a pattern in the text. Without `read` it is refused."""

    name: str
    endings: str
    mark: str = ""
    read: Reader | None = None


_XYZ = Format("XYZ", ".xyz .extxyz .exyz .allxyz .trj .zmat .zmt", read=read_xyz)
_SDF = Format("SDF or MOL", ".sdf .sd .mol .mdl", rf"{structures.COUNTS_LINE}|^M  END", structures.read_sdf)
_GAUSSIAN_INPUT = rf"\A\s*(?:[%!].*\n\s*)*#(?s:.*?)\n[ \t]*\n[ \t]*{programs.CHARGE_LINE}[ \t]*\n"
# The first whose mark is found wins, so outputs come before the inputs that they quote.
_FORMATS = (
    Format(
        "Gaussian output",
        "",
        r"^ Entering Gaussian System|^ +(Input|Standard) orientation:",
        programs.read_gaussian_output,
    ),
    Format(
        "ORCA output",
        "",
        r"\* O   R   C   A \*|^CARTESIAN COORDINATES \(ANGSTROEM",
        programs.read_orca_output,
    ),
    _SDF,
    Format("MOL2", ".mol2 .ml2", r"^[ \t]*@<TRIPOS>", structures.read_mol2),
    Format("mmCIF or CIF", ".cif .mmcif", r"^[ \t]*_(atom_site[._]|cell[._]length)"),
    Format("PDB", ".pdb .ent", r"^(ATOM  |HETATM)[ 0-9]{4}[0-9] ", structures.read_pdb),
    Format("Turbomole", ".coord .tmol coord", r"^[ \t]*\$coord\b", programs.read_turbomole),
    Format("ORCA input", ".orca", rf"^{programs.ORCA_BLOCK}|^[ \t]*%coords\b", programs.read_orca),
    Format("Gaussian input", ".gjf .gjc .com .gau .gzmat", _GAUSSIAN_INPUT, programs.read_gaussian),
    Format("FCIDUMP", "", r"^[ \t]*[&$][ \t]*FCI\b"),
    Format("Molden", ".molden", r"^[ \t]*\[(Molden Format|Atoms)\]"),
    Format("Gaussian checkpoint", ".fchk .fch .chk", r"^Number of atoms +I "),
    Format("cube", ".cube .cub", r"OUTER LOOP: X"),
    Format(
        "VASP",
        ".vasp .poscar poscar contcar xdatcar outcar",
        r"^[ \t]*(Direct|Cartesian|Selective dynamics)[ \t]*\n[ \t]*-?[0-9.]",
    ),
    Format("Q-Chem input", ".qcin", r"^[ \t]*\$molecule\b"),
    Format("GAMESS input", ".gamin", r"^[ \t]*\$(data|contrl)\b"),
    Format("Psi4 input", "", r"^[ \t]*molecule\b[ \t\w]*\{"),
    Format("Molpro input", "", r"^[ \t]*geometry[ \t]*=[ \t]*\{"),
    Format("NWChem input", ".nw", r"^[ \t]*geometry\b(?s:.*?)^[ \t]*task\b"),
    Format("Dalton", "", r"^[ \t]*Atomtypes[ \t]*="),
    Format("Quantum ESPRESSO input", ".pwi", r"^[ \t]*ATOMIC_POSITIONS\b"),
    Format("CP2K input", "", r"^[ \t]*&(FORCE_EVAL|COORD)\b"),
    Format("FHI-aims", "", r"^[ \t]*atom([ \t]+-?[0-9.]+){3}[ \t]+[a-z]"),
    Format("LAMMPS", ".lammpstrj .lmp", r"^ITEM: TIMESTEP"),
    Format("XML, such as CML,", ".cml .xml .cdxml .mrv", r"\A\s*<[?a-z]"),
    Format("JSON", ".json .cjson", r"\A\s*\[?\s*\{\s*\""),
    Format("SMILES or InChI", ".smi .smiles .inchi", r"\A\s*InChI="),
    Format("MOPAC", ".mop .mopin .arc"),
    Format("GROMACS", ".gro .xtc .trr"),
    Format("XCrySDen", ".xsf", r"^[ \t]*PRIMCOORD"),
    Format("Tinker", ".txyz"),
    Format("PQR or PDBQT", ".pqr .pdbqt"),
    Format("binary", ".traj .gbw .dcd .h5 .npz .cdx .gz .zip"),
)
READABLE = "Geometries are read from XYZ, SDF, MOL, MOL2, PDB, Gaussian, ORCA and Turbomole files."
_VARIABLE = re.compile(r"\s*\w+\s*=\s*[-+.0-9]")  # a Z-matrix may begin with these
_MARKED_WITHIN = 200_000  # characters


def by_name(name: str) -> Format | None:
    """The format that files of this name have."""
    path = Path(name.lower())
    return next(
        (own for own in (_XYZ, *_FORMATS) if {path.suffix, path.name} & set(own.endings.split())), None
    )


def by_content(text: str) -> Format | None:
    """None for XYZ and plain atoms, which have no mark."""
    head, flags = text[:_MARKED_WITHIN], re.IGNORECASE | re.MULTILINE
    # An XYZ file's comment may say anything. Only a MOL file, by its title, also begins with one number.
    candidates = [_SDF] if re.match(r"\s*[0-9]+[ \t]*\n", head) else _FORMATS
    return next((own for own in candidates if own.mark and re.search(own.mark, head, flags)), None)


def read_geometry(path: Path) -> str:
    """The file's text. One that has none is refused by its format, if its name tells that."""
    try:
        return read_text(path, MAX_GEOMETRY_BYTES)
    except InputError:
        if os.path.isfile(path) and (named := by_name(path.name)) and not named.read:
            raise _refusal(named, str(path)) from None
        raise


def reader_for(text: str, source: str) -> Reader:
    """Refuses a format that is known and cannot be read."""
    if not text.strip():
        return read_xyz
    named = by_name(source)
    found = named if named and not named.read else by_content(text) or named
    if found is None and os.path.isabs(source) and not (begins_like_atoms(text) or _VARIABLE.match(text)):
        raise InputError(f"{source}: its format is none of those that can be read. {READABLE}")
    found = found or _XYZ
    if found.read is None:
        raise _refusal(found, source)
    return found.read


def _refusal(found: Format, source: str) -> InputError:
    if found.name == "FCIDUMP":
        return InputError(
            f"{source}: this is an FCIDUMP, which has no geometry. Name it with the key fcidump."
        )
    return InputError(
        f"{source}: {found.name} files cannot be read. Convert it to XYZ, for example with Open Babel or ASE."
    )
