import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump

from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.config.parsers.fcidump import read_fcidump
from qvqa.errors import InputError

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
        (HEADER + TWO + ONE, "cut short"),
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
