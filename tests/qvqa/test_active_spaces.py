import json
import pickle

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.mcscf import avas
from scipy.spatial.transform import Rotation

from qvqa.chemistry import build_solution, build_system
from qvqa.chemistry.series import build_series
from qvqa.config import load_config
from qvqa.errors import InputError
from qvqa.fermions.wanted import Wanted, count_states, wanted_states

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
FORMALDEHYDE = "C 0 0 0; O 1.2 0 0; H -0.58 0.94 0; H -0.58 -0.94 0"  # not in Mulliken's axes
H2 = "H 0 0 0; H 0 0 0.735"


def config_of(atoms, space=None, states=None, **molecule):
    molecule |= {"atoms": atoms, "active_space": space}
    return load_config({"molecule": molecule, "states": {"count": 1} if states is None else states})


def spectrum(system):
    electrons = system.n_alpha, system.n_beta
    _, matrix = fci.direct_spin1.pspace(
        system.one_body, system.two_body, system.n_orbitals, electrons, np=999
    )
    return np.linalg.eigvalsh(matrix) + system.constant


def mean_field(atoms, **options):
    return scf.RHF(gto.M(atom=atoms, verbose=0, **options)).run(conv_tol=1e-12)


@pytest.mark.parametrize("orbitals", [[7, 3, 4, 6], {"a1": 2, "B2": 2, "A2": 0}])
def test_orbitals_by_number_or_irrep_may_skip_an_occupied_one(orbitals):
    system = build_system(config_of(WATER, {"electrons": 4, "orbitals": orbitals}))
    casci = mcscf.CASCI(mean_field(WATER), 4, 4)
    assert spectrum(system)[0] == pytest.approx(casci.kernel(casci.sort_mo([3, 4, 6, 7]))[0], abs=1e-7)
    assert system.warnings == ()


def test_counts_by_irrep_agree_with_pyscf_for_an_open_shell():
    atoms, counts = "Be 0 0 0; H 0 0 1.32", {"A1": 3, "B1": 1, "B2": 1}
    system = build_system(config_of(atoms, {"electrons": 3, "orbitals": counts}, basis="6-31g"))
    casci = mcscf.CASCI(mean_field(atoms, basis="6-31g", spin=1, symmetry="C2v"), 5, 3)
    assert spectrum(system)[0] == pytest.approx(casci.kernel(casci.sort_mo_by_irrep(counts))[0], abs=1e-6)


def test_numbers_counted_from_zero_are_warned_of():
    (warning,) = build_system(config_of(WATER, {"electrons": 2, "orbitals": [4, 5]})).warnings
    assert "has 4 electrons in these" in warning


@pytest.mark.parametrize(
    ("labels", "group"),
    [(["C 2pz", "O 2pz"], "C2v"), (["O 2p"], "C2v"), (["0 C 2px", "H 1s"], "C2v"), (["2 H 1s"], "C1")],
)
def test_labels_agree_with_pyscfs_avas_in_the_users_axes(labels, group):
    system = build_system(config_of(FORMALDEHYDE, {"labels": labels}, basis="3-21g"))
    field = mean_field(FORMALDEHYDE, basis="3-21g")
    size, electrons, orbitals = avas.kernel(field, labels)
    assert (system.n_orbitals, system.n_alpha + system.n_beta, system.point_group) == (size, electrons, group)
    assert spectrum(system)[0] == pytest.approx(
        mcscf.CASCI(field, size, electrons).kernel(orbitals)[0], abs=1e-6
    )
    assert bool(system.warnings) == (group == "C1")


def test_labels_name_the_true_shells_beside_a_core_potential():
    solution = build_solution(config_of("Na 0 0 0; Cl 0 0 2.4", {"labels": ["Cl 3s"]}, basis="lanl2dz"))
    overlaps = solution.field.get_ovlp() @ solution.coefficients[:, solution.active]
    assert overlaps[solution.field.mol.search_ao_label("Cl 3s"), 0] ** 2 > 0.7


def test_labels_follow_each_point_of_a_scan_that_turns():
    turned = "Li 0 0 0\nH 0 0 1.6", "Li 0 0 0\nH 1.6 0 0"
    molecule = {"atoms": "".join(f"2\n\n{atoms}\n" for atoms in turned), "active_space": {"labels": "H 1s"}}
    first, second = build_series(load_config({"molecule": molecule}))
    assert spectrum(first.system) == pytest.approx(spectrum(second.system), abs=1e-7)
    assert first.system.fixed_dipole[::-1] == pytest.approx(second.system.fixed_dipole, abs=1e-5)


def test_a_solution_holds_the_orbitals_of_its_system_and_can_be_sent_to_a_worker():
    config = config_of(FORMALDEHYDE, {"electrons": 2, "orbitals": [7, 9]})
    solution = pickle.loads(pickle.dumps(build_solution(config)))
    system = solution.system
    casci = mcscf.CASCI(solution.field, 2, 2)
    assert casci.kernel(solution.coefficients)[0] == pytest.approx(spectrum(system)[0], abs=1e-8)
    assert solution.with_orbitals(solution.coefficients).system.two_body == pytest.approx(system.two_body)
    moment = system.fixed_dipole - 2 * system.dipole[:, 0, 0]
    assert moment == pytest.approx(mean_field(FORMALDEHYDE).dip_moment(unit="au", verbose=0), abs=1e-5)


def ring(element, count, radius, height=0.0):
    angles = 2 * np.pi * np.arange(count) / count
    return [(element, (radius * np.cos(angle), radius * np.sin(angle), height)) for angle in angles]


def turned(atoms, decimals):
    positions = Rotation.random(rng=1).apply([position for _, position in atoms]).round(decimals)
    return [(element, position) for (element, _), position in zip(atoms, positions, strict=True)]


METHOXY = [("C", (0, 0, 0)), ("O", (0, 0, 1.38)), *ring("H", 3, 1.03, -0.37)]
METHANE = [("C", (0, 0, 0)), ("H", (0, 0, 1.1)), *ring("H", 3, 1.1 * 8**0.5 / 3, -1.1 / 3)]


@pytest.mark.parametrize(
    ("atoms", "options", "electrons", "orbitals", "degenerate"),
    [
        ("O 0 0 0; H 0.5 0.6 0.58", {}, 5, 4, slice(0, 2)),
        ("N 0 0 0; H 0 0 1.04", {}, 2, 2, slice(1, 3)),
        ("B 0 0 0", {"basis": "cc-pvdz"}, 3, 4, slice(0, 3)),
        ("C 0 0 0", {}, 2, 3, slice(3, 8)),
        ("O 0 0 0", {"multiplicity": 3}, 6, 4, slice(0, 3)),
        ("Ti 0 0 0", {"basis": "lanl2dz", "charge": 3}, 1, 5, slice(0, 5)),
        (turned(METHOXY, 4), {"basis": "sto-3g"}, 3, 2, slice(0, 2)),
        (METHANE, {"basis": "sto-3g", "charge": 1}, 5, 3, slice(0, 3)),
        (ring("H", 5, 0.9), {}, 3, 2, slice(0, 2)),
    ],
    ids=["OH", "NH", "B", "C", "O", "Ti3+", "CH3O", "CH4+", "H5"],
)
def test_symmetry_makes_states_degenerate(atoms, options, electrons, orbitals, degenerate):
    space = {"electrons": electrons, "orbitals": orbitals}
    system = build_system(config_of(atoms, space, **{"basis": "6-31g", **options}))
    assert np.ptp(spectrum(system)[degenerate]) < (1e-4 if atoms[-1][0] == "H" else 1e-7)
    assert not [warning for warning in system.warnings if "degenerate" in warning]


def test_averaging_costs_little_energy():
    atoms = "O 0 0 0; H 0 0 0.97"
    system = build_system(config_of(atoms, {"electrons": 3, "orbitals": 2}, basis="6-31g"))
    assert 0 < spectrum(system)[0] - mean_field(atoms, basis="6-31g", spin=1).e_tot < 5e-3


@pytest.mark.parametrize("multiplicity", [None, 1, 3, 5])
def test_states_are_counted_by_irrep_as_diagonalisation_finds_them(multiplicity):
    irreps = np.array([0, 5, 0, 2, 7])
    strings = [np.bitwise_xor.reduce(irreps[occupied]) for occupied in fci.cistring.gen_occslst(range(5), 2)]
    labels = np.bitwise_xor.outer(strings, strings).ravel()
    spin = np.array(
        [fci.spin_op.contract_ss(unit.reshape(10, 10), 5, (2, 2)).ravel() for unit in np.eye(100)]
    )
    found = [np.sqrt(4 * np.linalg.eigvalsh(spin[labels == i][:, labels == i]) + 1).round() for i in range(8)]
    expected = [np.sum(own == multiplicity) if multiplicity else len(own) for own in found]
    assert count_states(irreps, 2, 2, multiplicity) == expected


@pytest.mark.parametrize(
    ("states", "options", "wanted"),
    [
        ({}, {}, Wanted(3, None, None)),
        ({}, {"charge": -1}, Wanted(2, None, None)),
        ({"symmetry": "b1u", "spin": "singlet"}, {}, Wanted(1, 1, {5: 1})),
        ({"symmetry": {"Ag": 2, "B1u": 2, "Au": 0}}, {}, Wanted(4, None, {0: 2, 5: 2})),
    ],
)
def test_wanted_states_survive_storing_the_config(states, options, wanted):
    config = config_of(H2, None, states, **options)
    system, stored = build_system(config), load_config(json.loads(config.model_dump_json()))
    assert wanted_states(system, config.states) == wanted_states(system, stored.states) == wanted


def test_an_override_replaces_counts_by_irrep():
    config = config_of(WATER, {"electrons": 2, "orbitals": {"A1": 1, "B1": 1}}, {"symmetry": {"A1": 2}})
    assert load_config(config, ["states.symmetry={B1=1}"]).states.by_irrep == {"B1": 1}
    assert load_config(config, ["states.symmetry.B1=2"]).states.count == 4
    assert load_config(config, ['molecule.active_space={labels=["O 2p"]}']).molecule.active_space.size == 0


@pytest.mark.parametrize(
    ("space", "states", "message"),
    [
        ({"electrons": 2, "orbitals": [0, 1]}, None, "counted from 1"),
        ({"electrons": 2, "orbitals": [5, 5]}, None, "listed twice"),
        ({"electrons": 2, "orbitals": [5, 8]}, None, "no orbital 8"),
        ({"electrons": 2, "orbitals": 2.5}, None, "positive count"),
        ({"electrons": 2, "orbitals": {"A1": -1}}, None, "whole number"),
        ({"electrons": 2, "orbitals": {"Ag": 2}}, None, "no irrep 'Ag'.*A1, A2, B1, B2"),
        ({"electrons": 2, "orbitals": {"B1": 2}}, None, "only 1 of irrep B1"),
        ({"labels": ["O 2p"], "electrons": 4}, None, "labels alone"),
        ({"labels": [".*"]}, None, "names no atomic orbital"),
        ({"labels": ["N 2p"]}, None, "molecule has no N"),
        ({"labels": ["O 3d"]}, None, "It has 1s, 2s, 2px"),
        ({"labels": ["1 O 2p"]}, None, "count from 0"),
        (None, {"symmetry": "1B1"}, "states.spin"),
        (None, {"symmetry": 2}, "must be an irrep"),
        (None, {"symmetry": {"A1": 1}, "count": 2}, "Remove count"),
        ({"electrons": 2, "orbitals": 2}, {"symmetry": "A2"}, "only 0 A2 state"),
        ({"electrons": 2, "orbitals": 2}, {"symmetry": {"A1": 3}}, "Set A1 = 2"),
        ({"electrons": 2, "orbitals": 1}, {"count": 3}, "Set count = 1"),
    ],
)
def test_refusals(space, states, message):
    with pytest.raises(InputError, match=message):
        build_system(config_of(WATER, space, states))
