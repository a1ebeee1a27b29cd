"""What the number of electrons alone allows."""

from qvqa.config.model import Config
from qvqa.errors import InputError


def check_electrons(electrons: int, config: Config, default_unpaired: int | None = None) -> int:
    """The number of unpaired electrons in the reference, once the config is known to suit them."""
    molecule = config.molecule
    if electrons < 1:
        raise InputError(f"molecule.charge: a charge of {molecule.charge} leaves no electrons. Lower it.")
    if molecule.multiplicity is not None:
        unpaired = molecule.multiplicity - 1
    else:
        unpaired = electrons % 2 if default_unpaired is None else default_unpaired
    if unpaired > electrons or (electrons - unpaired) % 2:
        possible = ", ".join(map(str, range(electrons % 2 + 1, electrons + 2, 2)[:3]))
        raise InputError(
            f"molecule.multiplicity: {electrons} electrons cannot have multiplicity {unpaired + 1}. "
            f"It is 2S+1: use one such as {possible}, or change the charge."
        )
    _check_active_electrons(electrons, unpaired, config)
    _check_wanted_spin(electrons, unpaired, config)
    return unpaired


def _check_active_electrons(electrons: int, unpaired: int, config: Config) -> None:
    space = config.molecule.active_space
    if space is None or space.electrons is None:
        return
    if not unpaired <= space.electrons <= electrons or (electrons - space.electrons) % 2:
        raise InputError(
            f"molecule.active_space: {space.electrons} of the {electrons} electrons cannot be active, "
            f"because the rest must be paired. Use an {'odd' if electrons % 2 else 'even'} number "
            f"from {unpaired or 2} to {electrons}."
        )
    if (needed := (space.electrons + unpaired) // 2) > space.size:
        raise InputError(
            f"molecule.active_space: multiplicity {unpaired + 1} with {space.electrons} electrons "
            f"needs at least {needed} orbitals. Use more orbitals."
        )


def _check_wanted_spin(electrons: int, unpaired: int, config: Config) -> None:
    wanted, name = config.states.multiplicity, config.states.spin
    if wanted is None:
        return
    if wanted > electrons + 1 or (wanted + electrons) % 2 == 0:
        example = "doublet" if electrons % 2 else "singlet"
        raise InputError(
            f'states.spin: {electrons} electrons have no {name} states. Use "{example}" or another charge.'
        )
    if wanted <= unpaired:
        raise InputError(
            f"states.spin: all states share S_z = {unpaired / 2:g} with the reference, so none is a {name}. "
            f"Set molecule.multiplicity = {wanted}."
        )
