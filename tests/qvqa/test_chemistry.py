import json
import re
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from scipy.spatial.transform import Rotation

from qvqa.chemistry import build, build_system
from qvqa.chemistry.groups import centred, largest_frames
from qvqa.chemistry.scf import lowest_solution
from qvqa.chemistry.series import build_series
from qvqa.config import load_config
from qvqa.errors import InputError, RunError

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
N2 = "N 0 0 0; N 0 0 1.1"


def system_of(atoms, count=1, spin="any", **molecule):
    return build_system(
        load_config({"molecule": {"atoms": atoms, **molecule}, "states": {"count": count, "spin": spin}})
    )


def spectrum(system):
    electrons = (system.n_alpha, system.n_beta)
    matrix = fci.direct_spin1.pspace(system.one_body, system.two_body, system.n_orbitals, electrons, np=999)[
        1
    ]
    return np.linalg.eigvalsh(matrix) + system.constant


def reference_energy(system):
    electrons = (system.n_alpha, system.n_beta)
    return (
        system.constant
        + fci.direct_spin1.make_hdiag(system.one_body, system.two_body, system.n_orbitals, electrons)[0]
    )


@pytest.mark.parametrize("name", [name for name in EXPECTED if "singlets" not in name])
def test_cases_have_the_expected_spectrum(name):
    system = build_system(load_config(CASES / f"{name}.toml"))
    expected = [state["energy"] for state in EXPECTED[name]]
    assert spectrum(system)[: len(expected)] == pytest.approx(expected, abs=2e-7)
    assert system.warnings == ()


@pytest.mark.parametrize(
    ("atoms", "basis", "multiplicity", "electrons", "orbitals"),
    [
        ("O 0 0 0; O 0 0 1.2", "sto-3g", 3, 8, 6),
        ("N 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", "6-31G*", 2, 3, 4),
        ("N 0 0 0; N 0 0 2.5", "6-31g", 1, 6, 6),
        ("Na 0 0 0; H 0 0 1.9", "lanl2dz", 1, 2, 2),
        ("H 0 0 0", "cc-pVDZ", 2, 1, 5),
    ],
)
def test_active_spaces_agree_with_casci(atoms, basis, multiplicity, electrons, orbitals):
    space = {"electrons": electrons, "orbitals": orbitals}
    system = system_of(atoms, basis=basis, multiplicity=multiplicity, active_space=space)
    ecp = {"Na": basis} if basis == "lanl2dz" else {}
    field = scf.RHF(gto.M(atom=atoms, basis=basis, ecp=ecp, spin=multiplicity - 1, verbose=0)).run(
        conv_tol=1e-12
    )
    assert reference_energy(system) == pytest.approx(field.e_tot, abs=1e-7)
    casci = mcscf.CASCI(field, orbitals, electrons)
    casci.fcisolver.pspace_size = 400
    assert spectrum(system)[0] == pytest.approx(casci.kernel()[0], abs=1e-6)


def test_odd_electrons_default_to_a_doublet():
    system = system_of("Li 0 0 0", frozen_core=True)
    assert (system.n_alpha, system.n_beta, system.n_orbitals) == (1, 0, 4)


@pytest.mark.parametrize("basis", ["STO3G", "sto_3g", "Sto 3G"])
def test_basis_spellings(basis):
    assert spectrum(system_of("H 0 0 0; H 0 0 0.735", basis=basis))[0] == pytest.approx(-1.13730604)


def test_a_file_named_like_the_basis_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sto-3g").write_text("H S\n 1.0 1.0\n")
    assert spectrum(system_of("H 0 0 0; H 0 0 0.735"))[0] == pytest.approx(-1.13730604)


def test_square_h4_has_the_stable_solution_and_all_of_d2h():
    system = system_of("H 0.86974134 0 0; H 0 0.86974134 0; H -0.86974134 0 0; H 0 -0.86974134 0")
    assert system.point_group == "D2h"
    assert reference_energy(system) == pytest.approx(-1.779243, abs=1e-6)


def test_scf_is_retried_where_the_default_fails():
    atoms = "Li 0 0 0; H 0 0 6"
    assert not scf.RHF(gto.M(atom=atoms, verbose=0)).run().converged
    assert reference_energy(system_of(atoms)) == pytest.approx(-7.566710, abs=1e-6)


def test_an_unstable_solution_is_left_for_a_lower_one(monkeypatch):
    monkeypatch.setattr("qvqa.chemistry.scf._GUESSES", ("minao",))
    mol = gto.M(atom="H 0 0 0; H 1.23 0 0; H 1.23 1.23 0; H 0 1.23 0", verbose=0)
    diagonal = np.array([[1, 1, 1, 1], [1, 0, -1, 0]]).T
    density = 2 * diagonal @ np.linalg.solve(diagonal.T @ mol.intor("int1e_ovlp") @ diagonal, diagonal.T)
    monkeypatch.setattr(scf.hf.RHF, "get_init_guess", lambda *args, **options: density)
    assert scf.RHF(mol).kernel() == pytest.approx(-1.701489, abs=1e-6)
    field, warnings = lowest_solution([mol])
    assert (field.e_tot, warnings) == (pytest.approx(-1.779243, abs=1e-6), [])


def test_unconverged_scf_is_an_error(monkeypatch):
    monkeypatch.setattr(scf.hf.SCF, "max_cycle", 1)
    with pytest.raises(RunError, match="did not converge"):
        system_of(WATER)


def test_orbitals_do_not_depend_on_the_guess(monkeypatch):
    # Beryllium's d shell has two degenerate orbitals of one irrep, which SCF mixes at will.
    options = {"basis": "cc-pvdz", "frozen_core": True}
    first, again = system_of("Be 0 0 0", **options), system_of("Be 0 0 0", **options)
    np.testing.assert_array_equal(first.two_body, again.two_body)
    monkeypatch.setattr("qvqa.chemistry.scf._GUESSES", ("1e",))
    np.testing.assert_allclose(system_of("Be 0 0 0", **options).two_body, first.two_body, atol=1e-5)


def ring(n, z=0.0, turn=0.0):
    angles = 2 * np.pi * np.arange(n) / n + turn
    return np.column_stack([np.cos(angles), np.sin(angles), np.full(n, z)]).tolist()


GOLDEN = (1 + 5**0.5) / 2
ICOSAHEDRON = [np.roll([0, a, b * GOLDEN], k) for a in (1, -1) for b in (1, -1) for k in range(3)]


@pytest.mark.parametrize(
    ("numbers", "positions", "group", "frames"),
    [
        ([2], [[0, 0, 0]], "D2h", 1),
        ([3, 1], [[0, 0, 0], [0, 0, 2]], "C2v", 1),
        ([1] * 3, ring(3), "C2v", 1),
        ([1] * 4, ring(4), "D2h", 2),
        ([1] * 6, ring(6), "D2h", 1),
        ([7, 1, 1, 1], [[0, 0, 1], *ring(3)], "Cs", 1),
        ([1] * 6, ring(3, 1) + ring(3, -1, np.pi), "C2h", 1),
        ([1] * 4, ring(2, 1) + ring(2, -1, 0.4), "D2", 1),
        ([1, 1, 8, 8], ring(2, 1) + ring(2, -1, 0.4), "C2", 1),
        ([1] * 4, [[1, 1, 1], [-1, -1, 1], [-1, 1, -1], [1, -1, -1]], "C2v", 2),
        ([1] * 12, ICOSAHEDRON, "D2h", 1),
        ([1, 2, 3] * 2, np.kron([[1], [-1]], [[1, 0, 0], [1, 2, 0], [1, 1, 3]]), "Ci", 1),
        ([1] * 4, [[0, 0, 0], [1, 0, 0], [0.2, 1.1, 0], [0.3, 0.4, 1.3]], "C1", 1),
    ],
)
def test_the_largest_subgroup_is_found_in_any_orientation(numbers, positions, group, frames):
    for seed in range(3):
        moved = Rotation.random(rng=seed).apply(np.array(positions, dtype=float)) + seed
        found = largest_frames(numbers, centred(numbers, moved)[None], 4e-6)
        assert (found[0].group, len(found)) == (group, frames)


def test_water_has_mullikens_labels():
    system = system_of("O 1 1 1; H 1.96 1 1; H 0.76 1.9295160031 1")
    assert [system.irrep_names[irrep] for irrep in system.orbital_irreps[:5]] == [
        "A1",
        "A1",
        "B2",
        "A1",
        "B1",
    ]


@pytest.mark.parametrize("shift", [1e-3, 2e-5, 1.5e-6, 1e-8])
def test_a_nearly_symmetric_geometry_is_neither_moved_nor_mislabelled(shift):
    atoms = f"O 0 0 0.1173; H 0 {0.7572 + shift} -0.4692; H 0 -0.7572 -0.4692"
    system = system_of(atoms)
    exact = fci.FCI(scf.RHF(gto.M(atom=atoms, verbose=0)).run()).kernel()[0]
    assert spectrum(system)[0] == pytest.approx(exact, abs=1e-9)
    assert system.point_group == ("C2v" if shift < 1e-6 else "Cs")


def test_the_integrals_overrule_a_loose_geometric_tolerance(monkeypatch):
    monkeypatch.setattr(build, "_LOOSE", 1e-4)
    assert system_of("O 0 0 0.1173; H 0 0.757203 -0.4692; H 0 -0.7572 -0.4692").point_group == "Cs"


def test_a_cut_degenerate_shell_is_warned_of():
    lower, upper = system_of(N2, basis="6-31g", active_space={"electrons": 2, "orbitals": 2}).warnings
    assert "lower edge" in lower
    assert "upper edge" in upper


@pytest.mark.parametrize(
    ("atoms", "unit", "advice"),
    [
        ("H 0 0 0; H 0 0 1.4", "angstrom", "bohr"),
        ("H 0 0 0; H 0 0 0.74", "bohr", "angstrom"),
        (WATER, "bohr", "angstrom"),
        ("O 0 0 0; H 0 1.43 1.11; H 0 -1.43 1.11", "angstrom", "bohr"),
    ],
)
def test_distances_in_the_other_unit_are_warned_of(atoms, unit, advice):
    assert f'set unit = "{advice}"' in system_of(atoms, unit=unit).warnings[0]


@pytest.mark.parametrize(("length", "unit"), [(0.074, "nanometres"), (74, "picometres")])
def test_distances_in_a_unit_that_cannot_be_set_are_warned_of(length, unit):
    assert f"bond lengths in {unit}" in system_of(f"H 0 0 0; H 0 0 {length}").warnings[0]


@pytest.fixture
def no_scf(monkeypatch):
    monkeypatch.setattr(build, "lowest_solution", lambda _: pytest.fail("SCF ran"))


@pytest.mark.usefixtures("no_scf")
@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (N2, {"basis": "cc-pvdx"}, "unknown basis 'cc-pvdx'.*Did you mean 'cc-pvdz'"),
        (N2, {"basis": "6-99g"}, "unknown basis"),
        (N2, {"basis": "gth-szv"}, "pseudopotential"),
        ("U 0 0 0", {}, "no functions for U"),
        ("Na 0 0 0", {"basis": "lanl2dz", "charge": 1}, "core potential"),
        ("He 0 0 0", {"count": 2}, "only 1 state.*Set count = 1"),
        ("H 0 0 0; H 0 0 1", {"count": 4, "spin": "singlet"}, "only 3 singlet"),
        ("He 0 0 0", {"spin": "triplet"}, "only 0 triplet"),
        ("He 0 0 0", {"multiplicity": 3}, "do not fit in 1 orbitals"),
        ("Li 0 0 0", {"charge": 1, "frozen_core": True}, "too few electrons"),
        (N2, {"active_space": {"electrons": 6, "orbitals": 7}}, "only 6 orbitals lie above"),
        (N2, {"frozen_core": True, "active_space": {"electrons": 12, "orbitals": 8}}, "only 10 electrons"),
        ("H 0 0 0; H 0 0 1", {"basis": "aug-cc-pvtz"}, "limit is 31 active orbitals"),
        (N2, {"basis": "6-31g"}, "limit is 1,000,000 determinants"),
        (WATER, {"count": 101}, "limit of 100 states"),
        (
            "; ".join(f"Ne 0 0 {3 * z}" for z in range(20)),
            {"basis": "cc-pvqz", "active_space": {"electrons": 2, "orbitals": 2}},
            "1,100 functions here pass the limit",
        ),
        ("1\n\nHe 0 0 0\n1\n\nHe 0 0 1", {}, "qvqa scan"),
    ],
)
def test_refusals_come_before_scf(atoms, options, message):
    with pytest.raises(InputError, match=message):
        system_of(atoms, **options)


@pytest.mark.parametrize(("atoms", "basis"), [(N2, "6-31g"), ("O 0 0 0; H 0 0 1", "cc-pvdz")])
def test_the_suggested_active_space_works(atoms, basis):
    with pytest.raises(InputError) as refusal:
        system_of(atoms, basis=basis)
    electrons, orbitals = map(int, re.findall(r"= (\d+)", str(refusal.value)))
    system = system_of(atoms, basis=basis, active_space={"electrons": electrons, "orbitals": orbitals})
    assert (system.n_alpha + system.n_beta, system.n_orbitals) == (electrons, orbitals)


@pytest.mark.parametrize(
    ("atoms", "values", "group"),
    [
        ("H 0 0 0; H 1.23 0 0; H 1.23 r 0; H 0 r 0", [1.33, 1.28, 1.23], "D2h"),
        ("Be; H 1 1.3; H 1 1.3 2 r", [180, 175, 170], "C2v"),
        ("Li 0 0 0; H 0 0 r", [1.5, 1.55, 1.6], "C2v"),
    ],
)
def test_a_series_has_one_group_and_continuous_integrals(atoms, values, group):
    config = load_config({"molecule": {"atoms": atoms}, "scan": {"variable": "r", "values": values}})
    systems = [solution.system for solution in build_series(config)]
    for before, after, value in zip(systems, systems[1:], values[1:], strict=False):
        assert after.point_group == group
        np.testing.assert_array_equal(after.orbital_irreps, before.orbital_irreps)
        assert np.abs(after.two_body - before.two_body).max() < 0.02
        alone = system_of(atoms.replace(" r", f" {value}"))
        assert spectrum(after)[:4] == pytest.approx(spectrum(alone)[:4], abs=1e-8)
