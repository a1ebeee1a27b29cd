"""Which orbitals are frozen and which are active, and whether the request fits in them."""

from dataclasses import dataclass

from qvqa.config import Config
from qvqa.config.active_space import ActiveSpace
from qvqa.config.limits import exceeded_limit
from qvqa.errors import InputError
from qvqa.fermions.wanted import check_count, count_states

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


def whole_space(orbitals: int, electrons: int, unpaired: int, frozen: int = 0) -> Space:
    """All orbitals but the `frozen` lowest."""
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
    if frozen > n_beta or frozen == n_alpha:
        raise InputError(
            "molecule.frozen_core: too few electrons are left outside the core. Set it to false."
        )
    return Space(frozen, orbitals - frozen, n_alpha - frozen, n_beta - frozen)


def narrowed(whole: Space, asked: ActiveSpace | None) -> Space:
    """The size of an active space that gives its electrons and orbitals."""
    if asked is None or asked.electrons is None:
        return whole
    if isinstance(asked.orbitals, tuple):
        for number in asked.orbitals:
            if not whole.core < number <= whole.active.stop:
                raise InputError(
                    f"molecule.active_space: there is no orbital {number} to make active. Those outside the "
                    f"frozen core run from {whole.core + 1} to {whole.active.stop}; `qvqa orbitals` lists "
                    "them."
                )
    electrons, orbitals = asked.electrons, asked.size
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


def check_space(space: Space, config: Config) -> None:
    """Refuses a space that is too large for the backend, or has too few states."""
    check_size(space, config)
    states = config.states
    existing = sum(count_states([0] * space.orbitals, space.n_alpha, space.n_beta, states.multiplicity))
    check_count(states, states.count, existing, space.n_alpha + space.n_beta, space.orbitals)


def check_size(space: Space, config: Config) -> None:
    """Refuses a space that is too large for the backend, and suggests a smaller one."""
    kind, sampled = config.backend.kind, config.backend.shots is not None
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
