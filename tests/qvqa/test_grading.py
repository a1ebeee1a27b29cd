"""Exact energies against dense diagonalisation, and what they do to the verdict."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qvqa
from qvqa.chemistry import build_system
from qvqa.fermions import determinants
from qvqa.fermions.system import System
from qvqa.grading import davidson, fci
from qvqa.grading.annotation import annotated

HARD = {
    # Twenty spin couplings within a few millihartree.
    "stretched N2": {"atoms": "N 0 0 0; N 0 0 3.2", "active_space": {"electrons": 6, "orbitals": 6}},
    # Threefold levels and hidden symmetries, with no point group to part them.
    "octahedral H6": {
        "atoms": "H 1.3 0 0; H -1.3 0 0; H 0 1.3 0; H 0 -1.3 0; H 0 0 1.3; H 0 0 -1.3",
    },
    "H7 chain": {"atoms": "; ".join(f"H 0 0 {2.6 * k}" for k in range(7)), "multiplicity": 2},
}


@cache
def spectrum(name):
    """The system, and each state's energy, multiplicity and irrep."""
    system, states = build_system(qvqa.load_config({"molecule": HARD[name]})), []
    if name.startswith("octahedral"):
        system = replace(system, orbital_irreps=0 * system.orbital_irreps)
    basis = determinants.all_determinants(system)
    for irrep in np.unique(irreps := determinants.irreps_of(basis, system)):
        block = basis[irreps == irrep]
        matrix = determinants.hamiltonian(block, block, system).toarray()
        spins, vectors = np.linalg.eigh(determinants.spin_squared(block, system.n_orbitals).toarray())
        for multiplicity in np.unique(multiplicities := np.sqrt(1 + 4 * spins).round()):
            own = vectors[:, multiplicities == multiplicity]
            energies = np.linalg.eigvalsh(own.T @ matrix @ own) + system.constant
            states += [(energy, multiplicity, irrep) for energy in energies]
    return system, np.array(sorted(states))


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(fci, "_MOST_DENSE", 40)
    monkeypatch.setattr(fci, "_DENSE_PER_ROOT", 0)
    monkeypatch.setattr(fci, "_GUESS_DETERMINANTS", 1)


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize("above_lowest", [None, 0, 2])
@pytest.mark.parametrize("name", HARD)
def test_no_root_is_missed(name, above_lowest):
    system, states = spectrum(name)
    multiplicity = None if above_lowest is None else system.n_alpha - system.n_beta + 1 + above_lowest
    wanted = states if multiplicity is None else states[states[:, 1] == multiplicity]
    assert fci.exact_energies(system, 4, multiplicity) == pytest.approx(wanted[:4, 0], abs=5e-6)


def test_so_many_of_each_irrep():
    system, states = spectrum("stretched N2")
    triplets = states[states[:, 1] == 3]
    expected = sorted([*triplets[triplets[:, 2] == 0][:1, 0], *triplets[triplets[:, 2] == 3][:2, 0]])
    assert fci.exact_energies(system, 3, 3, {0: 1, 3: 2}) == pytest.approx(expected, abs=1e-9)


@pytest.fixture(scope="module")
def h2():
    return qvqa.run("h2"), build_system(qvqa.load_config("h2"))


@pytest.mark.parametrize(
    ("error", "std", "tolerance", "converged", "warned"),
    [
        (1.5e-3, 0.0, 1e-4, True, False),
        (1.7e-3, 0.0, 1e-4, False, True),
        (-1.7e-3, 0.0, 1e-4, False, True),
        (4e-3, 0.0, 5e-3, True, True),
        (6e-3, 0.0, 5e-3, False, True),
        (6e-3, 1e-3, 1e-4, True, True),
    ],
)
def test_a_noiseless_miss_withdraws_the_verdict(h2, error, std, tolerance, converged, warned):
    result, system = h2
    last = result.states[-1]
    moved = last.model_copy(update={"energy": last.exact_energy + error, "energy_std": std})
    graded = annotated(
        result.model_copy(update={"states": [*result.states[:-1], moved]}), system, None, tolerance
    )
    assert (graded.converged, bool(graded.warnings)) == (converged, warned)


def test_grading_never_grants_the_verdict(h2):
    result, system = h2
    assert not annotated(result.model_copy(update={"converged": False}), system, None).converged


def test_an_unfinished_full_ci_grades_nothing_and_says_so(h2, monkeypatch):
    monkeypatch.setattr(davidson, "_MAX_ITERATIONS", 1)
    monkeypatch.setattr(fci, "_MOST_DENSE", 40)
    assert fci.exact_energies(spectrum("H7 chain")[0], 2, None) is None
    monkeypatch.setattr("qvqa.grading.annotation.exact_energies", lambda *_: None)
    assert "not checked" in annotated(*h2, None).notes[-1]


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize(
    ("electrons", "multiplicity"), [((2, 1), 4), ((3, 0), None), ((9, 3), None), ((8, 7), 4), ((2, 2), 3)]
)
def test_an_empty_or_a_full_spin_and_no_coupling_at_all(electrons, multiplicity):
    levels = np.arange(9.0) // 2 + 0.01 * np.arange(9) ** 2
    system = System(np.diag(levels), np.zeros((9,) * 4), 0.0, *electrons, np.zeros(9, dtype=np.int64))
    up = electrons[0] if multiplicity is None else (sum(electrons) + multiplicity - 1) // 2
    lowest = levels[:up].sum() + levels[: sum(electrons) - up].sum()
    assert fci.exact_energies(system, 1, multiplicity) == pytest.approx([lowest], abs=1e-6)
