"""Which states a config asks of a system, and whether it has that many."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from qvqa.config.limits import MAX_STATES
from qvqa.config.parsers.text import quoted
from qvqa.config.states import StatesConfig
from qvqa.errors import InputError
from qvqa.fermions.system import System

_IRREPS = range(8)


@dataclass(frozen=True)
class Wanted:
    """The lowest `count` states of this multiplicity, or of any. `by_irrep` shares them among irreps."""

    count: int
    multiplicity: int | None
    by_irrep: dict[int, int] | None


def wanted_states(system: System, states: StatesConfig) -> Wanted:
    """With no more states than exist. `check_states` refuses a count that was given and is too large."""
    existing = count_states(system.orbital_irreps, system.n_alpha, system.n_beta, states.multiplicity)
    if not states.by_irrep:
        return Wanted(min(states.count, sum(existing)), states.multiplicity, None)
    asked = by_irrep_number(states.by_irrep, system.irrep_names, "states.symmetry")
    counts = {irrep: min(count, existing[irrep]) for irrep, count in asked.items()}
    return Wanted(sum(counts.values()), states.multiplicity, counts)


def check_states(system: System, states: StatesConfig) -> None:
    """Refuses irreps that the system lacks, and more states than it has."""
    existing = count_states(system.orbital_irreps, system.n_alpha, system.n_beta, states.multiplicity)
    size = system.n_alpha + system.n_beta, system.n_orbitals
    for irrep, count in by_irrep_number(states.by_irrep, system.irrep_names, "states.symmetry").items():
        check_count(states, count, existing[irrep], *size, system.irrep_names[irrep])
    check_count(states, states.count, sum(existing), *size)


def check_count(
    states: StatesConfig, count: int, existing: int, electrons: int, orbitals: int, irrep: str = ""
) -> None:
    """Refuses `count` states, in all or of one irrep, where only `existing` are."""
    if existing < (count if states.count_given else 1):
        kind = "".join(f"{word} " for word in (states.spin, irrep) if word not in ("any", ""))
        key, name = ("symmetry", irrep) if irrep and isinstance(states.symmetry, dict) else ("count", "count")
        remedy = f"Set {name} = {existing}" if existing else f"Choose another {'irrep' if irrep else 'spin'}"
        raise InputError(
            f"states.{key}: {count} states are asked for, but only {existing} {kind}state(s) exist with "
            f"{electrons} electrons in {orbitals} orbitals. {remedy}, or use a larger basis or active space."
        )
    if count > MAX_STATES:
        raise InputError(f"states.count: {count} passes the limit of {MAX_STATES} states. Lower it.")


def count_states(irreps: Iterable[int], n_alpha: int, n_beta: int, multiplicity: int | None) -> list[int]:
    """For each irrep, the number of states with these electrons in orbitals of these irreps."""
    labels = [int(irrep) for irrep in irreps]
    if multiplicity is None:
        return _count_determinants(labels, n_alpha, n_beta)
    # Multiplets of spin S number the determinants with S_z = S, less those with S_z = S + 1.
    electrons = n_alpha + n_beta
    down = (electrons - multiplicity + 1) // 2
    own, higher = (_count_determinants(labels, electrons - n, n) for n in (down, down - 1))
    return [own[irrep] - higher[irrep] for irrep in _IRREPS]


def _count_determinants(irreps: list[int], n_alpha: int, n_beta: int) -> list[int]:
    if n_beta < 0:
        return [0] * len(_IRREPS)
    strings = [[int(n == irrep == 0) for irrep in _IRREPS] for n in range(max(n_alpha, n_beta) + 1)]
    for orbital in irreps:
        for n in range(len(strings) - 1, 0, -1):
            strings[n] = [strings[n][irrep] + strings[n - 1][irrep ^ orbital] for irrep in _IRREPS]
    return [sum(strings[n_alpha][up] * strings[n_beta][up ^ irrep] for up in _IRREPS) for irrep in _IRREPS]


def by_irrep_number(counts: Mapping[str, int], names: Sequence[str], key: str) -> dict[int, int]:
    """Counts by irreps' names, in any letter case, as counts by their numbers. `key` is for messages."""
    numbers = {_spelling(name): number for number, name in enumerate(names)}
    for name in counts:
        if _spelling(name) not in numbers:
            hint = "Give the spin as states.spin." if _spelling(name[1:]) in numbers else "Choose from these."
            raise InputError(
                f"{key}: there is no irrep {quoted(name)} here. The symmetry that was found, in D2h or a "
                f"subgroup, has {', '.join(names)}. {hint}"
            )
    found = {numbers[_spelling(name)]: count for name, count in counts.items()}
    if len(found) < len(counts):
        raise InputError(f"{key}: an irrep is given twice. Remove one.")
    return {irrep: count for irrep, count in sorted(found.items()) if count}


def _spelling(name: str) -> str:
    return name.strip("() ").lower().replace("_", "").replace("''", '"')
