"""The classical start: right about spin and energy, useful where bonds break, and never the whole answer."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci
from scipy import linalg

from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.fermions import csfs
from qvqa.fermions import determinants as operators
from qvqa.fermions.pools import Pool
from qvqa.fermions.wanted import count_states
from qvqa.method.guess import list_candidates
from qvqa.method.selected_ci import selected_ci

CASES = Path(__file__).parents[1] / "cases"
STRETCHED = {"atoms": "N 0 0 0; N 0 0 2.4", "active_space": {"electrons": 6, "orbitals": 6}}


@cache
def system_of(name):
    return build_system(load_config({"molecule": STRETCHED} if name == "n2" else CASES / f"{name}.toml"))


def sectors(system):
    return csfs.by_sector(csfs.low_occupations(system, 1), system)


@pytest.mark.parametrize("name", ["h3-doublet", "h4-rectangle", "lih"])
def test_the_csfs_of_all_sectors_give_the_spectrum_of_fci(name):
    system, energies = system_of(name), []
    for sector, rows in sectors(system):
        parts = [csfs.csfs_of(row, system, sector) for row in rows]
        determinants = np.concatenate([part[0] for part in parts])
        basis = linalg.block_diag(*(part[1] for part in parts))
        assert basis.shape[1] == csfs.count_csfs(rows, sector.multiplicity)
        assert np.allclose(
            operators.spin_squared(determinants, system.n_orbitals) @ basis, sector.s_squared * basis
        )
        matrix = basis.T @ operators.hamiltonian(determinants, determinants, system) @ basis
        means = system.diagonal().energies(rows, sector.multiplicity)
        assert np.trace(matrix) == pytest.approx(means @ [part[1].shape[1] for part in parts])
        energies += np.linalg.eigvalsh(matrix).tolist()
    electrons = system.n_alpha, system.n_beta
    whole = fci.direct_spin1.pspace(system.one_body, system.two_body, system.n_orbitals, electrons, np=999)[1]
    assert sorted(energies) == pytest.approx(np.linalg.eigvalsh(whole))


@pytest.mark.parametrize("name", ["h2", "h4-square", "lih", "water", "n2"])
def test_the_small_ci_mixes_at_most_half_of_a_sector(name, monkeypatch):
    """By what it hands to LAPACK and the occupations in its lowest root, not by the size it reports."""
    system, orders, eigh = system_of(name), [], np.linalg.eigh
    for sector, rows in sectors(system):
        whole = count_states(system.orbital_irreps, system.n_alpha, system.n_beta, sector.multiplicity)[
            sector.irrep
        ]
        most = min(max(whole // 2, 1), 24)
        of_one_occupation = max(csfs.csfs_of(row, system, sector)[1].shape[1] for row in rows)
        with monkeypatch.context() as patch:
            patch.setattr(np.linalg, "eigh", lambda matrix: orders.append(len(matrix)) or eigh(matrix))
            orders.clear()
            model = selected_ci(system, sector, rows, 2)
        assert 0 < max(orders) <= max(most, of_one_occupation)
        used = model.determinants[abs(model.roots[:, 0]) > 1e-9]
        up, down = used % 2**system.n_orbitals, used >> system.n_orbitals
        assert len({*zip(up & down, up ^ down, strict=True)}) <= most


def test_a_broken_triple_bond_has_its_ground_state_first_and_in_the_reference():
    system = system_of("n2")
    solver = fci.addons.fix_spin_(fci.direct_spin1.FCI(), shift=0.5, ss=0)
    energy, vector = solver.kernel(system.one_body, system.two_body, 6, (3, 3), ecore=system.constant)
    best = next(c for c in list_candidates(system, Pool(system, True), 1) if c.sector.multiplicity == 1)
    assert best.floor < energy + 1e-3 < best.estimate + 0.02 < energy + 0.05
    address = lambda string: fci.cistring.str2addr(6, 3, string)  # noqa: E731
    overlap = sum(value * vector[address(bits % 64), address(bits >> 6)] for bits, value in best.reference)
    assert 0.2 < overlap**2 < 0.7
