"""A system from an FCIDUMP, whose orbitals may come in any order and with any labels."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.orbitals import cut_shell_warnings, system_in
from qvqa.chemistry.purity import hidden_irreps, obeys_symmetry, purified
from qvqa.chemistry.scf import relaxed_orbitals
from qvqa.chemistry.space import Space, choose_space
from qvqa.config import Config
from qvqa.config.electrons import check_electrons
from qvqa.config.parsers.fcidump import Integrals, read_fcidump
from qvqa.fermions.system import System

_WORTH_RELAXING = 0.02  # hartree above Hartree-Fock; natural and CASSCF orbitals are usually closer


def dumped_system(path: Path, config: Config) -> System:
    dump = read_fcidump(path)
    unpaired = check_electrons(dump.electrons, config, dump.unpaired)
    space = choose_space(config, dump.orbitals, dump.electrons, unpaired)
    integrals = dump.integrals()
    order, energies = _energy_order(integrals, space.core + space.n_alpha, space.core + space.n_beta)
    system = _active_system(integrals, order, space)
    warnings = cut_shell_warnings(energies, space)
    labels = np.array(dump.orbsym)[order[space.active]] if len(dump.orbsym) == dump.orbitals else None
    if (rotation := relaxed_orbitals(system, _WORTH_RELAXING)) is not None:
        system, labels = system_in(system, rotation), None
        warnings.append(
            "The FCIDUMP's orbitals are far from Hartree-Fock's, to which determinants now refer."
        )
    return _with_irreps(replace(system, warnings=tuple(warnings)), labels, zero_based=0 in dump.orbsym)


@dataclass(frozen=True, eq=False)
class _Diagonal:
    """The integrals that a single determinant's energy needs. An occupation is 0, 1 (spin up) or 2."""

    bare: Floats
    coulomb: Floats
    exchange: Floats

    def energy(self, occupations: Floats) -> float:
        spins = np.array([occupations > 0, occupations > 1], dtype=float)
        repulsion = occupations @ self.coulomb @ occupations - np.sum(spins @ self.exchange * spins)
        return float(occupations @ self.bare + repulsion / 2)

    def orbital_energies(self, occupations: Floats) -> Floats:
        return self.bare + (self.coulomb - self.exchange / 2) @ occupations

    def descend(self, occupations: Floats) -> Floats:
        """Exchange two orbitals' occupations for as long as that lowers the energy."""
        while True:
            swaps = [occupations]
            for p, q in np.argwhere(occupations[:, None] > occupations):
                swaps.append(occupations.copy())
                swaps[-1][[p, q]] = occupations[[q, p]]
            best = min(swaps, key=self.energy)
            if self.energy(best) > self.energy(occupations) - 1e-8:
                return occupations
            occupations = best


def _energy_order(integrals: Integrals, n_alpha: int, n_beta: int) -> tuple[Integers, Floats]:
    """The order that puts the lowest determinant first and sorts by orbital energy, and those energies."""
    q = np.arange(len(integrals.one_body))
    p = q[:, None]
    diagonal = _Diagonal(
        np.diag(integrals.one_body), integrals.two_body(p, p, q, q), integrals.two_body(p, q, q, p)
    )
    as_listed = (q < n_alpha).astype(float) + (q < n_beta)
    by_bare_energy = as_listed[np.argsort(np.argsort(diagonal.bare, kind="stable"))]
    starts = (diagonal.descend(start) for start in (as_listed, by_bare_energy))
    occupations = min(starts, key=lambda start: round(diagonal.energy(start), 8))
    energies = diagonal.orbital_energies(occupations)
    order = np.lexsort((energies.round(7), -occupations))
    return order, energies[order]


def _active_system(integrals: Integrals, order: Integers, space: Space) -> System:
    core, active = order[: space.core], order[space.active]
    p, q, c = np.ix_(order, order, core)
    screening = (2 * integrals.two_body(p, q, c, c) - integrals.two_body(p, c, c, q)).sum(axis=2)
    bare = integrals.one_body[np.ix_(order, order)]
    return System(
        one_body=(bare + screening)[space.active, space.active],
        two_body=integrals.two_body(*np.ix_(active, active, active, active)),
        constant=integrals.constant + float(np.diag(2 * bare + screening)[: space.core].sum()),
        n_alpha=space.n_alpha,
        n_beta=space.n_beta,
        orbital_irreps=np.zeros(space.orbitals, dtype=np.int64),
    )


def _with_irreps(system: System, labels: Integers | None, zero_based: bool) -> System:
    """Labelled by ORBSYM if the integrals obey it and have no more symmetry, and else by what they have."""
    irreps, first = hidden_irreps(system.one_body, system.two_body), 1
    if labels is not None:
        # Molpro and Psi4 count from 1. PySCF counts from 0, and its last digit is the irrep in D2h or C2v.
        readings = [(labels % 10, 0)] if zero_based else [(labels - 1, 1), (labels % 10, 0)]
        true = [
            (claimed, base)
            for claimed, base in readings
            if claimed.max() < 8 and obeys_symmetry(system.one_body, system.two_body, claimed)
        ]
        if not true:
            ignored = "The FCIDUMP's integrals do not obey its ORBSYM, which was ignored."
            system = replace(system, warnings=(*system.warnings, ignored))
        elif len(set(true[0][0])) >= len(set(irreps)):
            irreps, first = true[0]
    generators = int(irreps.max()).bit_length()
    if generators == 0:
        return system
    names = tuple(f"({first + irrep})" for irrep in range(2**generators))
    group = " x ".join(["Z2"] * generators)
    return purified(replace(system, orbital_irreps=irreps, irrep_names=names, point_group=group))
