"""What a geometry's file says about the molecule, set against the config's own keys, which win."""

import re

from qvqa.config.molecule import MoleculeConfig
from qvqa.config.parsers.geometry import Geometry


def with_stated(molecule: MoleculeConfig, geometry: Geometry) -> MoleculeConfig:
    """With the file's charge and multiplicity. They stay unset keys, so that another file may change them."""
    stated, values = geometry.stated, dict(molecule)
    if stated.charge is not None and "charge" not in molecule.model_fields_set:
        values["charge"] = stated.charge
    lowest = (geometry.protons - values["charge"]) % 2 + 1
    is_same_ion = values["charge"] == (stated.charge or 0)
    if molecule.multiplicity is None and is_same_ion and stated.multiplicity != lowest:
        values["multiplicity"] = stated.multiplicity
    return MoleculeConfig.model_construct(molecule.model_fields_set, **values)


def stated_warnings(molecule: MoleculeConfig, geometry: Geometry) -> list[str]:
    """The reader's own doubts, and where the file and the config differ."""
    stated, warnings = geometry.stated, list(geometry.stated.warnings)
    multiplicity = molecule.multiplicity or (geometry.protons - molecule.charge) % 2 + 1
    for key, used, said in (
        ("charge", molecule.charge, stated.charge),
        ("multiplicity", multiplicity, stated.multiplicity),
    ):
        if said not in (None, used):
            warnings.append(f"The geometry's file gives {key} {said}, but the config's keys make it {used}.")
    if molecule.unit == "bohr" and geometry.unit != "bohr":
        warnings.append('The geometry\'s format fixes its unit as angstrom, so unit = "bohr" has no effect.')
    if stated.mentions_bohr and geometry.unit != "bohr":
        warnings.append(
            "The comment mentions bohr, but the geometry was read in angstrom. Check the key unit."
        )
    if (
        stated.basis
        and "basis" not in molecule.model_fields_set
        and re.sub("[-_]", "", stated.basis) != "sto3g"
    ):
        warnings.append(
            f"Only the molecule is read from the file, so the basis is sto-3g and not its {stated.basis}. "
            "Set molecule.basis to choose one."
        )
    return warnings
