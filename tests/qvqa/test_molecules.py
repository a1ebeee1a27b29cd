"""Basis sets, core potentials, ghosts, and the signs that another molecule was meant."""

import functools
import re
from pathlib import Path

import pytest
from pyscf import fci, gto, scf

from qvqa.chemistry import build_system
from qvqa.chemistry.basis import core_potential, load_shells
from qvqa.chemistry.units import unit_warnings
from qvqa.config import load_config
from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.geometry import parse_frames
from qvqa.errors import InputError

CATALOGUE = Path(gto.basis.__file__).parent


def system_of(atoms, **molecule):
    return build_system(load_config({"molecule": {"atoms": atoms, **molecule}, "states": {"count": 1}}))


def reference_energy(system):
    electrons = system.n_alpha, system.n_beta
    return (
        system.constant
        + fci.direct_spin1.make_hdiag(system.one_body, system.two_body, system.n_orbitals, electrons)[0]
    )


def elements_in(entry):
    files = [CATALOGUE / name for name in ([entry] if isinstance(entry, str) else entry)]
    file = files[-1] if files[-1].exists() else CATALOGUE / f"{entry.replace('.', '/')}.py"
    return set(re.findall(r"(?m)^([A-Z][a-z]?) ", file.read_text(errors="replace"))) & set(SYMBOLS[1:])


def test_no_basis_in_the_catalogue_goes_without_its_core_potential(monkeypatch):
    # Both of PySCF's parsers would split the whole file again for each element.
    monkeypatch.setattr(re, "split", functools.lru_cache(4)(re.split))
    checked, lost = set(), set()
    for entry, name in {entry: name for name, entry in gto.basis.ALIAS.items()}.items():
        is_valence_only = re.search("ecp|bfd|zpp|lanl|crenb|sbk|stuttgart|vszp", name)
        for symbol in elements_in(entry):
            number, shells = SYMBOLS.index(symbol), None
            try:
                potential = core_potential(name, symbol, shells := load_shells(name, symbol))
            except InputError:
                lost |= {name} if shells else set()
                continue
            checked.add(name)
            if potential is None:
                assert not (is_valence_only and number > 10), (name, symbol)
                assert not (re.search("def2|pob", name) and number > 36), (name, symbol)
            else:
                assert potential.data[0] < number, (name, symbol)
                assert is_valence_only or number > 36, (name, symbol)
    assert len(checked) > 200
    assert [name for name in lost if not re.search("ppnr|def2m|madef2|pob|bfd", name)] == []


@pytest.mark.parametrize(
    ("symbol", "basis", "potential"),
    [
        ("Cd", "cc-pwCVDZ-PP", "cc-pvdz-pp"),
        ("Sr", "ccecp-36-cc-pvdz", "ccecp-36"),
        ("Be", "ccECP_reg_cc-pVDZ", "ccecp-reg"),
        ("Mg", "unc-bfd-vdz", "bfd"),
        ("Sr", "def2-mTZVP", "def2-svp"),
        ("Mg", "qavg-vszps", "ecp-q-vszp"),
    ],
)
def test_a_valence_basis_brings_its_own_potential(symbol, basis, potential):
    system = system_of(
        f"{symbol} 0 0 0", basis=basis, multiplicity=1, active_space={"electrons": 2, "orbitals": 1}
    )
    assert system.core_potentials == ((symbol, potential),)
    expected = scf.RHF(gto.M(atom=symbol, basis=basis, ecp=potential, verbose=0)).kernel()
    assert reference_energy(system) == pytest.approx(expected, abs=1e-7)


def test_ghosts_and_elements_have_their_own_functions_and_ghosts_no_potential():
    atoms, basis = "Na 0 0 0; H 0 0 1.9; ghost-Na 0 0 3.8", {"na": "lanl2dz", "DEFAULT": "6-31g"}
    system = system_of(atoms, basis=basis, multiplicity=1, active_space={"electrons": 2, "orbitals": 1})
    functions = {"Na": "lanl2dz", "H": "6-31g", "ghost-Na": gto.load("lanl2dz", "Na")}
    expected = scf.RHF(gto.M(atom=atoms, basis=functions, ecp={"Na": "lanl2dz"}, verbose=0)).kernel()
    assert (reference_energy(system), system.point_group) == (pytest.approx(expected, abs=1e-7), "C2v")


@pytest.mark.parametrize(
    ("atoms", "basis", "message"),
    [
        ("Cu 0 0 0", "cc-pvdz-pp-nr", "core potential that PySCF does not have"),
        ("Ce 0 0 0", "ma-def2-svp", "core potential that PySCF does not have"),
        ("Xe 0 0 0", "def2-svp-jkfit", "made for fitting"),
        ("Ag 0 0 0; H 0 0 1.6", "cc-pvdz-pp", "no functions for H.*for each element"),
        ("Li 0 0 0; H 0 0 1.6", {"Li": "sto-3g"}, "none is given for H"),
        ("He 0 0 0", {"helium": "sto-3g"}, "'helium' is no element"),
        ("He 0 0 0", {"He": "He S\n1.0 1.0"}, "must be the name"),
    ],
)
def test_refusals(atoms, basis, message):
    with pytest.raises(InputError, match=message):
        system_of(atoms, basis=basis)


@pytest.mark.parametrize(
    ("atoms", "options", "space", "higher"),
    [
        ("Fe 0 0 0", {"charge": 3, "basis": "lanl2dz"}, (3, 3), 6),
        ("N 0 0 0", {"basis": "6-31g"}, (1, 1), 4),
        ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", {"basis": "6-31g"}, (2, 2), 3),
        ("N 0 0 0", {"basis": "6-31g", "multiplicity": 2}, (1, 1), None),
        ("O 0 0 0; O 0 0 1.2", {}, (2, 2), None),  # the triplet is among this space's states
    ],
)
def test_a_lower_multiplicity_that_the_space_misses_is_warned_of(atoms, options, space, higher):
    system = system_of(
        atoms, active_space=dict(zip(("electrons", "orbitals"), space, strict=True)), **options
    )
    found = re.findall(r"lower with multiplicity (\d)", " ".join(system.warnings))
    assert found == ([str(higher)] if higher else [])


@pytest.mark.parametrize(
    "atoms",
    [
        "H 0 0 0; H 0 0 0.7",
        "H 0 0 0; H 0.87 0 0; H 0.435 0.753 0",
        "He 0 0 0; H 0 0 0.774",
        "F 0 0 0; F 0 0 1.412",
        "Ti 0 0 0; O 0 0 1.62",
        "Cr 0 0 0; Cr 0 0 1.68",
        "N 0 0 0; N 0 0 1.1; Ar 3.7 0 0.5; @N 0 0 0.2",
        "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59; Cl 0 0 3.2",
    ],
)
def test_a_geometry_is_doubted_only_in_the_wrong_unit(atoms):
    in_bohr = re.sub(r"[0-9]+\.[0-9]+", lambda number: str(float(number[0]) / 0.529177), atoms)
    for text, unit, advice in [(atoms, "bohr", "angstrom"), (in_bohr, "angstrom", "bohr")]:
        assert f'unit = "{advice}"' in unit_warnings(parse_frames(text, "text", unit)[0])[0]
        assert unit_warnings(parse_frames(text, "text", advice)[0]) == []
