"""What `qvqa orbitals` prints and writes."""

from pathlib import Path
from typing import TYPE_CHECKING

from qvqa.errors import InputError

if TYPE_CHECKING:
    from qvqa.chemistry.listing import Listing


def print_orbitals(listing: "Listing") -> None:
    orbitals = listing.orbitals
    irrep = "Irrep" if orbitals.point_group == "C1" else f"Irrep ({orbitals.point_group})"
    print(f"{'#':>4}  Energy (Ha)  Occupation  {irrep}  Character")
    for index, character in enumerate(listing.characters):
        energy, occupation = orbitals.energies[index], orbitals.occupations[index]
        name = orbitals.irrep_names[orbitals.irreps[index]]
        print(f"{index + 1:>4}  {energy:>z11.5f}  {occupation:>10.3g}  {name:<{len(irrep)}}  {character}")
    for warning in listing.warnings:
        print(f"Warning: {warning}")


def write_molden(text: str, folder: Path) -> None:
    path = folder / "orbitals.molden"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another --out.") from None
    print(f"\nIn {folder}: {path.name}")
