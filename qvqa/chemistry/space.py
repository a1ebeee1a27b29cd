"""Which orbitals are frozen and which are active, and whether the request fits in them."""

from dataclasses import dataclass

from qvqa.config import Config
from qvqa.config.limits import MAX_STATES, count_determinants, exceeded_limit
from qvqa.errors import InputError

_SUGGESTED_ORBITALS = 6  # a run of this size takes seconds to minutes


@dataclass(frozen=True)
class Space:
    """`core` doubly occupied orbitals, then `orbitals` active ones with these electrons."""

    core: int
    orbitals: int
    n_alpha: int
    n_beta: int

    @property
    def active(self) -> slice:
        return slice(self.core, self.core + self.orbitals)

    def count_states(self, multiplicity: int | None) -> int:
        if multiplicity is None:
            return count_determinants(self.orbitals, self.n_alpha, self.n_beta)
        # Multiplets of spin S number the determinants with S_z = S, less those with S_z = S + 1.
        electrons = self.n_alpha + self.n_beta
        down = (electrons - multiplicity + 1) // 2
        sizes = [
            count_determinants(self.orbitals, electrons - n, n) if n >= 0 else 0 for n in (down, down - 1)
        ]
        return sizes[0] - sizes[1]


def choose_space(config: Config, orbitals: int, electrons: int, unpaired: int, core: int = 0) -> Space:
    """The space that the config asks for. `core` counts the orbitals that `frozen_core` would freeze."""
    if electrons < max(unpaired, 1):
        raise InputError(
            "molecule: too few electrons lie outside the basis's core potential. "
            "Lower the charge or the multiplicity, or use an all-electron basis."
        )
    n_beta = (electrons - unpaired) // 2
    n_alpha = electrons - n_beta
    if n_alpha > orbitals:
        raise InputError(
            f"molecule: {electrons} electrons with multiplicity {unpaired + 1} do not fit in {orbitals} "
            "orbitals. Use a larger basis, or change the charge or the multiplicity."
        )
    frozen = core if config.molecule.frozen_core else 0
    if frozen > n_beta or frozen == n_alpha:
        raise InputError(
            "molecule.frozen_core: too few electrons are left outside the core. Set it to false."
        )
    space = Space(frozen, orbitals - frozen, n_alpha - frozen, n_beta - frozen)
    if asked := config.molecule.active_space:
        space = _narrow(space, asked.electrons, asked.orbitals)
    _check_size(space, config.backend.kind, sampled=config.backend.shots is not None)
    _check_count(space, config)
    return space


def _narrow(whole: Space, electrons: int, orbitals: int) -> Space:
    available = whole.n_alpha + whole.n_beta
    if electrons > available:
        raise InputError(
            f"molecule.active_space: only {available} electrons lie outside the core. "
            "Use that many at most, or unfreeze the core."
        )
    pairs = (available - electrons) // 2
    if orbitals > whole.orbitals - pairs:
        raise InputError(
            f"molecule.active_space: only {whole.orbitals - pairs} orbitals lie above the "
            f"{whole.core + pairs} inactive ones, not {orbitals}. Use fewer orbitals or a larger basis."
        )
    return Space(whole.core + pairs, orbitals, whole.n_alpha - pairs, whole.n_beta - pairs)


def _check_size(space: Space, kind: str, sampled: bool) -> None:
    limit = exceeded_limit(kind, sampled, space.orbitals, space.n_alpha, space.n_beta)
    if limit is None:
        return
    unpaired = space.n_alpha - space.n_beta
    paired = min(space.n_beta, max(_SUGGESTED_ORBITALS - unpaired, 0) // 2)
    orbitals = min(max(_SUGGESTED_ORBITALS, unpaired), space.orbitals - space.n_beta + paired)
    if exceeded_limit(kind, sampled, orbitals, paired + unpaired, paired):
        remedy = "Lower the multiplicity, and choose an active_space."
    else:
        remedy = f"Try active_space = {{ electrons = {2 * paired + unpaired}, orbitals = {orbitals} }}"
        remedy += " under [molecule]."
    raise InputError(
        f"molecule: {space.n_alpha + space.n_beta} electrons in {space.orbitals} orbitals are too large a "
        f"problem for the '{kind}' backend, whose limit is {limit}. {remedy}"
    )


def _check_count(space: Space, config: Config) -> None:
    states = config.states
    existing = space.count_states(states.multiplicity)
    if states.count > existing:
        kind = "" if states.spin == "any" else f"{states.spin} "
        lower = f"Set count = {existing}" if existing else "Choose another spin"
        raise InputError(
            f"states.count: {states.count} states are asked for, but only {existing} {kind}state(s) exist "
            f"with {space.n_alpha + space.n_beta} electrons in {space.orbitals} orbitals. "
            f"{lower}, or use a larger basis or active space."
        )
    if states.count > MAX_STATES:
        raise InputError(f"states.count: {states.count} passes the limit of {MAX_STATES} states. Lower it.")
