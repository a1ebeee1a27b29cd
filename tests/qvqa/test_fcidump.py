import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, lo, mcscf, scf
from pyscf.tools import fcidump

from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.config.parsers.fcidump import read_fcidump
from qvqa.errors import InputError
from qvqa.fermions.wanted import wanted_states

HEADER = " &FCI NORB=2,NELEC=2,MS2=0,\n  ORBSYM=1,5,\n  ISYM=1,\n &END\n"
TWO = " 0.6757101548 1 1 1 1\n 0.6645817303 2 2 1 1\n 0.1809311998 2 1 2 1\n 0.6985737227 2 2 2 2\n"
ONE = " -1.256339073 1 1 0 0\n -0.4718960073 2 2 0 0\n"
CONSTANT = " 0.7199689944 0 0 0 0\n"
H2 = HEADER + TWO + ONE + CONSTANT
PSI4_HEADER = "&FCI\nNORB=2,\nNELEC=2,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=1,5,\nISYM=1,\n&END\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "FCIDUMP"


def system_at(path, **molecule):
    return build_system(load_config({"molecule": {"fcidump": path, **molecule}, "states": {"count": 1}}))


def ground(system):
    electrons = (system.n_alpha, system.n_beta)
    matrix = fci.direct_spin1.pspace(system.one_body, system.two_body, system.n_orbitals, electrons, np=999)[
        1
    ]
    return np.linalg.eigvalsh(matrix)[0] + system.constant


@pytest.mark.parametrize(
    "text",
    [
        H2,
        re.sub(r"(\.\d+)", r"\1D+00", H2.replace("&END", "/")),  # Molpro
        PSI4_HEADER + TWO + ONE + " -0.58 1 0 0 0\n 0.67 2 0 0 0\n" + CONSTANT,
        H2.replace("1,5", "0,5") + " 0.6645817303 1 1 2 2\n",  # PySCF
        H2.lower().replace(" ", "\t").replace("\n", "\r\n\r\n").replace("-", "\u2212"),
        "$FCI NORB = 2 NELEC = 2 ORBSYM = 2*1 $END\n" + CONSTANT + ONE + TWO,
    ],
    ids=range(6),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_dialects(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    system = system_at(path)
    assert ground(system) == pytest.approx(-1.13730604, abs=1e-8)
    assert system.orbital_irreps[0] != system.orbital_irreps[1]
    assert (system.dipole, system.warnings) == (None, ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO, "not an FCIDUMP"),
        (H2.replace("NELEC=2,", ""), "no whole number for NELEC"),
        (H2.replace("NORB=2", "NORB=900"), "limit of 128"),
        (H2.replace("NELEC=2", "NELEC=6"), "NELEC = 6 does not suit"),
        (H2.replace("MS2=0", "MS2=1"), "MS2 = 1 does not suit"),
        (H2.replace("ISYM=1", "IUHF=1"), "spin-restricted"),
        (H2.replace("ISYM=1", "UHF=.TRUE."), "spin-restricted"),
        (H2 + " 0.1 1 1 2 2", "line 6: another line"),
        (H2 + " 0.1 3 1 1 1", "line 12: these indices"),
        (H2 + " 0.1 0 1 1 1", "line 12: these indices"),
        (H2 + " (0.1,0.2) 1 1 1 2", "line 12: cannot read"),
        (H2 + " 0,1 1 1 1 2", "line 12: cannot read"),
        (H2 + " NaN 1 1 1 2", "line 12: cannot read"),
        (HEADER, "cut short"),
        (HEADER + TWO + ONE.splitlines()[0], "cut short"),
    ],
    ids=range(15),
)
def test_refusals(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=f"FCIDUMP.*{message}"):
        system_at(path)


def test_size_is_refused_from_the_header(path):
    path.write_text("&FCI NORB=40,NELEC=20 /\nunreadable")
    with pytest.raises(InputError, match="Try active_space"):
        system_at(path)


def test_multiplicity_overrides_ms2(path):
    path.write_text(H2)
    assert ground(system_at(path, multiplicity=3)) == pytest.approx(-0.52461556, abs=1e-8)


def test_a_false_orbsym_is_ignored(path):
    path.write_text(H2 + " 0.05 2 1 0 0")
    system = system_at(path)
    assert system.one_body[0, 1] == 0.05
    assert "ORBSYM" in system.warnings[0]


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(
    ("atoms", "spin", "electrons", "orbitals"),
    [("O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47", 0, 6, 4), ("O 0 0 0; O 0 0 1.2", 2, 8, 6)],
)
def test_orbitals_listed_by_irrep(path, labelled, atoms, spin, electrons, orbitals):
    mol = gto.M(atom=atoms, spin=spin, symmetry="D2h" if spin else "C2v", verbose=0)
    field = scf.RHF(mol).run(conv_tol=1e-12)
    irreps = field.get_orbsym()
    order = np.argsort(irreps, kind="stable")
    fcidump.from_mo(mol, str(path), np.array(field.mo_coeff)[:, order], irreps[order] * labelled, ms=spin)
    system = system_at(path, active_space={"electrons": electrons, "orbitals": orbitals})
    casci = mcscf.CASCI(field, orbitals, electrons)
    assert ground(system) == pytest.approx(casci.kernel()[0], abs=1e-7)
    assert len(set(system.orbital_irreps)) == len(set(irreps[casci.ncore :][:orbitals]))
    assert system.warnings == ()


@pytest.mark.parametrize("electrons", [1, 3, 4])
def test_site_orbitals_are_turned_into_hartree_focks(path, electrons):
    hopping = -np.eye(4, k=1) - np.eye(4, k=-1)
    repulsion = np.zeros((4,) * 4)
    np.fill_diagonal(repulsion, 2.0)
    fcidump.from_integrals(str(path), hopping, repulsion, 4, electrons, ms=electrons % 2)
    system = system_at(path)
    assert ground(system) == pytest.approx(fci.direct_spin1.kernel(hopping, repulsion, 4, electrons)[0])
    assert system.one_body[0, 0] < -1.5
    assert "far from Hartree-Fock" in system.warnings[0]


@settings(
    max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.integers(0, len(H2)), st.integers(0, 9), st.text("0129 \n,.-=*/&eD\u00b2\u0663", max_size=4))
def test_any_damaged_file_is_read_or_refused(path, place, lost, noise):
    path.write_bytes((H2[:place] + noise + H2[place + lost :]).encode())
    try:
        integrals = read_fcidump(path).integrals()
    except InputError:
        return
    assert np.isfinite([*integrals.packed, *integrals.one_body.flat, integrals.constant]).all()


def write(
    path, one_body, two_body, electrons, header="", listed=lambda p, q, r, s: True, constant=" 0 0 0 0 0"
):
    lines = [f"&FCI NORB={len(one_body)},NELEC={electrons},{header} &END"]
    for index in map(tuple, np.argwhere(np.abs(two_body) > 1e-10)):
        lines += [f"{two_body[index].real} {' '.join(str(i + 1) for i in index)}"] * bool(listed(*index))
    lines += [f"{one_body[p, q].real} {p + 1} {q + 1} 0 0" for p, q in np.argwhere(np.abs(one_body) > 1e-10)]
    path.write_text("\n".join([*lines, constant]))


def rotated(one_body, two_body, orbitals):
    bra = orbitals.conj()
    two_body = np.einsum("pqrs,pi,qj,rk,sl->ijkl", two_body, bra, orbitals, bra, orbitals, optimize=True)
    return bra.T @ one_body @ orbitals, two_body


def over(mol, orbitals):
    return rotated(scf.hf.get_hcore(mol), mol.intor("int2e"), orbitals)


def hubbard(sites, ring=False):
    hopping = -np.roll(np.eye(sites), 1, axis=1) if ring else -np.eye(sites, k=1)
    repulsion = np.zeros((sites,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    return hopping + hopping.T, repulsion


def four_fold(p, q, r, s):
    return (p, q, r, s) == min((p, q, r, s), (q, p, s, r), (r, s, p, q), (s, r, q, p))


def eight_fold(p, q, r, s):
    return p >= q and r >= s and (p, q) >= (r, s)


@pytest.fixture(scope="module")
def lih():
    return scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", symmetry="C2v", verbose=0)).run()


def with_momenta(lih):
    orbitals = np.array(lih.mo_coeff, dtype=complex)
    orbitals[:, 3:5] = orbitals[:, 3:5] @ np.array([[1, -1], [1j, 1j]]) / 2**0.5
    return orbitals


@pytest.mark.parametrize("listed", [four_fold, lambda *_: True])
@pytest.mark.parametrize("kind", ["molecule", "pi shell", "plane waves"])
def test_complex_orbitals_are_refused_without_a_word_from_the_header(path, lih, kind, listed):
    if kind == "plane waves":
        integrals = rotated(*hubbard(5, ring=True), np.fft.fft(np.eye(5)) / 5**0.5)
    else:
        integrals = over(lih.mol, with_momenta(lih)[:, slice(3, 5) if kind == "pi shell" else slice(None)])
    write(path, *integrals, 2, listed=listed)
    with pytest.raises(InputError, match="complex orbitals"):
        system_at(path)


@pytest.mark.parametrize("header", ["", "IGENERAL=1", "SYMLZ=0,0,0,1,-1,0"])
@pytest.mark.parametrize("listed", [eight_fold, four_fold, lambda *_: True])
def test_real_orbitals_are_read_however_they_are_listed(path, lih, header, listed):
    write(path, *over(lih.mol, lih.mo_coeff), 4, header, listed)
    assert ground(system_at(path)) + lih.energy_nuc() == pytest.approx(-7.88232438, abs=1e-7)


@pytest.mark.parametrize("alternating", [True, False])
@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "model"])
def test_spin_orbitals_are_refused_without_a_word_from_the_header(path, lih, kind, alternating):
    if kind == "model":
        one_body, two_body = rotated(*hubbard(3), np.hstack([np.eye(3)] * 2))
    else:
        cation = gto.M(atom=lih.mol.atom, charge=1, spin=1, verbose=0)
        orbitals = [lih.mo_coeff] * 2 if kind == "restricted" else scf.UHF(cation).run().mo_coeff
        one_body, two_body = over(lih.mol, np.hstack(orbitals))
    n = len(one_body) // 2
    same = np.kron(np.eye(2), np.ones((n, n)))
    order = np.arange(2 * n).reshape(2, n).T.ravel() if alternating else np.arange(2 * n)
    write(
        path,
        *rotated(one_body * same, two_body * same * same[:, :, None, None], np.eye(2 * n)[:, order]),
        3,
        listed=eight_fold,
    )
    with pytest.raises(InputError, match="spin orbitals"):
        system_at(path)


@pytest.mark.parametrize("kind", ["chain", "no hopping", "dimer's bonds", "two chains"])
def test_a_model_needs_no_constant(path, kind):
    one_body, two_body = hubbard(2 if kind == "dimer's bonds" else 4)
    if kind == "dimer's bonds":
        one_body, two_body = rotated(one_body, two_body, np.linalg.eigh(one_body)[1])
    one_body = {"no hopping": np.diag([0.0, 1, 2, 3]), "two chains": np.kron(np.eye(2), hubbard(2)[0])}.get(
        kind, one_body
    )
    write(path, one_body, two_body, 2, listed=four_fold, constant="")
    expected = np.linalg.eigvalsh(fci.direct_spin1.pspace(one_body, two_body, len(one_body), (1, 1))[1])[0]
    assert ground(system_at(path)) == pytest.approx(expected, abs=1e-8)


def test_a_molecule_without_its_constant_is_warned_of(path):
    path.write_text(HEADER + TWO + ONE)
    assert "may be cut short" in system_at(path).warnings[0]


@pytest.fixture(scope="module")
def chain():
    return scf.RHF(gto.M(atom=[("H", (0, 0, 1.1 * z + 0.03 * z * z)) for z in range(6)], verbose=0)).run(
        conv_tol=1e-12
    )


@pytest.mark.parametrize("kind", ["atomic", "bonds"])
def test_a_space_is_not_cut_from_localised_orbitals(path, chain, kind):
    halves = [lo.Boys(chain.mol, half).kernel() for half in np.hsplit(chain.mo_coeff, 2)]
    fcidump.from_mo(
        chain.mol, str(path), np.hstack(halves) if kind == "bonds" else lo.lowdin(chain.get_ovlp())
    )
    system = system_at(path, active_space={"electrons": 2, "orbitals": 2})
    assert ground(system) == pytest.approx(mcscf.CASCI(chain, 2, 2).kernel()[0], abs=1e-6)
    assert "far from Hartree-Fock" in system.warnings[0]
    if kind == "atomic":
        with pytest.raises(InputError, match="localised orbitals"):
            system_at(path, active_space={"electrons": 2, "orbitals": [3, 4]})


def test_casscf_orbitals_are_kept(path, chain):
    casscf = mcscf.CASSCF(chain, 4, 4).set(natorb=True).run()
    fcidump.from_mo(chain.mol, str(path), casscf.mo_coeff)
    assert ground(system_at(path, active_space={"electrons": 4, "orbitals": 4})) == pytest.approx(
        casscf.e_tot, abs=1e-7
    )


def test_orbitals_and_states_are_chosen_by_the_files_irreps(path, lih):
    fcidump.from_mo(lih.mol, str(path), lih.mo_coeff, [1, 1, 1, 2, 3, 1])
    molecule = {"fcidump": path, "active_space": {"electrons": 2, "orbitals": {"1": 1, "2": 1}}}
    system = build_system(load_config({"molecule": molecule, "states": {"symmetry": "2"}}))
    casci = mcscf.CASCI(lih, 2, 2)
    assert ground(system) == pytest.approx(casci.kernel(casci.sort_mo([2, 4]))[0], abs=1e-7)
    assert wanted_states(
        system, load_config("h2", ['states.symmetry="2"', "states.count=2"]).states
    ).by_irrep == {1: 2}
