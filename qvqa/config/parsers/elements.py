"""Element symbols, kept here so that a geometry is checked without importing PySCF."""

import re

_TABLE = """
X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu
Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr
Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
"""
SYMBOLS = tuple(_TABLE.split())  # by atomic number
DUMMY = 0  # "X": a point that a Z-matrix refers to, with no nucleus
_NUMBERS = {symbol.lower(): number for number, symbol in enumerate(SYMBOLS)}
_NUMBERS |= {"d": 1, "t": 1, "xx": DUMMY, "bq": DUMMY}
# As PySCF, Psi4, NWChem, ORCA and Gaussian write an atom that has basis functions and no nucleus.
_GHOST = re.compile(r"(?:ghost[-_:]?|gh[-_:]|bq[-_:]?|x[-_:]?|@)(\w+)|gh\((\w+)\)|(\w+)(?::|-bq)")


def atomic_number(label: str) -> int | None:
    """From a symbol in any letter case, a label such as H1 or C_2a, or the number. A ghost's is negative."""
    ghost = _GHOST.fullmatch(label := label.lower())
    if ghost and not (name := "".join(ghost.groups(""))).isdigit() and (number := _element(name)):
        return -number
    return _element(label)


def _element(label: str) -> int | None:
    if match := re.fullmatch(r"([0-9]{1,3})(?:\.0*)?", label):
        return int(match[1]) if 0 < int(match[1]) < len(SYMBOLS) else None
    match = re.fullmatch(r"([a-z]{1,2})(?:[_-]?[0-9]+[a-z]?|\([0-9]+\)|_[a-z0-9]+)?", label)
    return _NUMBERS.get(match[1]) if match else None
