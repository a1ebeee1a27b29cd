"""Noticing a geometry that was meant in another unit."""

from pyscf.data import radii

from qvqa.config.parsers.geometry import ANGSTROM_PER_BOHR, Geometry

_ANGSTROMS_PER_UNIT = {"angstrom": 1.0, "bohr": ANGSTROM_PER_BOHR, "nanometres": 10.0, "picometres": 0.01}
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_RADII = {2: 0.46 / ANGSTROM_PER_BOHR, 9: 0.68 / ANGSTROM_PER_BOHR}  # PySCF's are short for HeH+ and F2
_BONDED_SHARE = 0.7  # of the atoms; a complex may hold an ion or an atom at a distance


def unit_warnings(geometry: Geometry) -> list[str]:
    """A warning if the atoms are at a bond's length from their neighbours only in another unit."""
    nuclei, unit = geometry.without_ghosts(), geometry.unit
    if len(nuclei.numbers) < 2 or max(nuclei.numbers) >= len(radii.COVALENT):
        return []
    for other, angstroms in _ANGSTROMS_PER_UNIT.items():
        if other != unit and _has_bonds(nuclei, angstroms / _ANGSTROMS_PER_UNIT[unit]):
            can_be_set = other in ("angstrom", "bohr") and not geometry.stated.unit
            remedy = f'set unit = "{other}"' if can_be_set else f"convert them to {unit}"
            return [
                f"The distances look like bond lengths in {other}, but were read in {unit}. "
                f"If that is not intended, {remedy}."
            ]
    return []


def _has_bonds(geometry: Geometry, factor: float) -> bool:
    """Whether, scaled by this factor, most atoms are bonded to a neighbour and none is too near."""
    bonded, lone = 0, 0
    for number, row in zip(geometry.numbers, geometry.distances(), strict=True):
        shortest, longest = _bond_range(number, geometry.numbers[row.argmin()], geometry.numbers)
        if factor > 1:  # no one compresses a molecule by half, whereas stretching it is common
            longest = max(longest, 0.9 * shortest * min(factor, 1 / ANGSTROM_PER_BOHR))
        if row.min() * factor < shortest:
            return False
        bonded += row.min() * factor <= longest
        lone += row.min() * factor > longest and number not in _NOBLE_GASES
    return bonded > 0 and bonded >= _BONDED_SHARE * (bonded + lone)


def _bond_range(first: int, second: int, molecule: tuple[int, ...]) -> tuple[float, float]:
    """The usual lengths of a bond between two elements, in bohr."""
    if first == second == 1:
        # Chains and rings of hydrogen are studied at every distance, so only H2's own length is suspect.
        if molecule == (1, 1, 1):
            return 1.33, 1.7  # up to that of H3+
        return (1.33, 1.47) if set(molecule) == {1} and len(molecule) > 2 else (1.25, 1.48)
    single = sum(_RADII.get(number, float(radii.COVALENT[number])) for number in (first, second))
    if 1 in (first, second):
        return 0.85 * single, 1.15 * single
    return (0.6 if max(first, second) > 18 else 0.75) * single, 1.12 * single  # metals bind more tightly
