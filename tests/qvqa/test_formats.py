import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qvqa.chemistry.molecule import geometry_warnings
from qvqa.config import load_config
from qvqa.config.parsers.geometry import ANGSTROM_PER_BOHR, parse_frames
from qvqa.errors import InputError

# Every sample is the amide anion, NH2-, with bonds of 1.025 angstrom and 1.6 between the hydrogens.
ATOMS = "N 0.0 0.0 0.0\nH 0.0 0.8 0.641\nH 0.0 -0.8 0.641\n"
BOHR = "0 0 0 n\n0 1.511781 1.211314 h\n0 -1.511781 1.211314 h f\n"
SDF = """amide
  editor  0101000000 3D

  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 N   0  5  0  0  0  0
    0.0000    0.8000    0.6410 H   0  0  0  0  0  0
    0.0000   -0.8000    0.6410 H   0  0  0  0  0  0
  1  2  1  0
  1  3  1  0
M  CHG  1   1  -1
M  END
>  <NOTE>
M  CHG  1   1   3

$$$$
"""
V3000 = """

no name
  0  0  0     0  0            999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 3 2 0 0 0
M  V30 BEGIN ATOM
M  V30 1 N 0 0 0 0 -
M  V30 CHG=-1
M  V30 2 H 0 0.8 0.641 0
M  V30 3 H 0 -0.8 0.641 0
M  V30 END ATOM
M  V30 BEGIN BOND
M  V30 1 1 1 2
M  V30 2 1 1 3
M  V30 END BOND
M  V30 END CTAB
M  END
"""
MOL2 = """# a comment
@<TRIPOS>MOLECULE
amide
 4 2 1
SMALL
USER_CHARGES

@<TRIPOS>ATOM
      1 NA   0.0000  0.0000  0.0000 N.3  1 AMD -1.3001
      2 HE1  0.0000  0.8000  0.6410 H    1 AMD  0.1500
      3 HE2  0.0000 -0.8000  0.6410 H    1 AMD  0.1500
      4 LP1  0.0000  0.0000 -0.5000 LP   1 AMD  0.0000
@<TRIPOS>BOND
     1 1 2 1
     2 1 3 1
"""
PDB = """CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1
HETATM    1  NE  AMD A   1       0.000   0.000   0.000  1.00  0.00           N1-
HETATM    2 HE21AAMD A   1       0.000   0.800   0.641  0.60  0.00
HETATM    3 HE21BAMD A   1       0.800   0.000   0.641  0.40  0.00
HETATM    4 2HE  AMD A   1       0.000  -0.800   0.641  1.00  0.00
CONECT    1    2    4
END
"""
GAUSSIAN = "%chk=a.chk\n#p b3lyp/sto-3g\n opt\n\n0 3\n\n-1 1\n{}\n"
RULE = " " + "-" * 69 + "\n"
GAUSSIAN_OUTPUT = f""" Charge = -1 Multiplicity = 1
                          Input orientation:
{RULE} Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
{RULE}      1          7           0        0.000000    0.000000    0.000000
      2          1           0        0.000000    0.800000    0.641000
      3          1           0        0.000000   -0.800000    0.641000
{RULE} Normal termination
"""
ORCA_OUTPUT = f"""|  1> * xyz 0 2
CARTESIAN COORDINATES (ANGSTROEM)
{RULE}{ATOMS}
 Total Charge           Charge          ....   -1
 Multiplicity           Mult            ....    1
"""
SAMPLES = {
    "named.xyz": f"3\nenergy=-54.1 Charge: -1, mult=1 # from a paper\n{ATOMS}",
    "signed.xyz": f"3\n# total_charge 1- \n{ATOMS}",
    "columns.extxyz": '3\nProperties=pos:R:3:initial_charges:R:1:Z:I:1 Lattice="9 0 0 0 9 0 0 0 9"'
    ' pbc="F F F"\n'
    "0 0 0 -1.0 7\n0 0.8 0.641 0 1\n0 -0.8 0.641 0 1\n",
    "qm9.xyz": "3\ngdb 2\t293.6 charge=-1\nN\t1.*^-9\t0.\t0.\t-0.7\nH\t0.\t8.*^-1\t0.641\t0.2\n"
    "H\t0.\t-0.8\t0.641\t0.2\n1103.8\t1684.1\t3458.7\nN\tN#N\nInChI=1S/H3N/h1H3\n",
    "a.sdf": SDF,
    "codes.mol": SDF.replace("M  CHG  1   1  -1\n", "").replace(" V2000", ""),
    "v3000.mol": V3000,
    "a.mol2": MOL2,
    "a.pdb": PDB,
    "a.gjf": GAUSSIAN.format(ATOMS) + "--Link1--\n# hf\n\nagain\n\n0 2\nH 0 0 0\n",
    "flags.com": GAUSSIAN.format("N(Fragment=1) -1 0. 0. 0.\nH-H-0.2 0 0. .8 .641\nH(Iso=2),0,0.,-.8,.641\n")
    + "1 2 1.0 3 1.0\n",
    "zmatrix.gjf": GAUSSIAN.format("N\nH 1 B1\nH 1 B1 2 A1\n") + "B1 1.025125\nA1=102.5927\n",
    "variables.gjf": GAUSSIAN.format(
        "N\nH 1 r\nH 1 r 2 a\nVariables:\nr= 1.9372\nConstants:\na 102.5927 F\n"
    ).replace("opt", "Units(AU)"),
    "a.inp": f"! RHF STO-3G # Bohrs\n%pal nprocs 2 end\n*xyz -1 1\n{ATOMS.replace('N', 'N(1)')}DA 1 1 1\n*\n",
    "internal.inp": "! HF\n* int -1 1\nN 0 0 0 0 0 0\nH 1 0 0 1.025125 0 0\nH 1 2 0 1.025125 102.5927 0 *\n",
    "bohrs.inp": "! Bohrs\n* gzmt -1 1\nN\nH 1 1.9372\nH 1 1.9372 2 102.5927\n*\n",
    "coord": f"$coord\n{BOHR}$user-defined bonds\n$eht charge=-1 unpaired=0\n$end\n",
    "a.log": GAUSSIAN_OUTPUT,
    "a.out": ORCA_OUTPUT,
}


@pytest.fixture
def load(tmp_path):
    def load(name, text, *overrides):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / name, overrides)

    return load


def warnings_of(config):
    return " ".join(geometry_warnings(config, config.geometries()[0]))


def assert_is_amide(config):
    (geometry,) = config.geometries()
    assert (geometry.numbers, config.molecule.charge, config.molecule.multiplicity) == ((7, 1, 1), -1, None)
    lengths = geometry.distances()[[0, 0, 1], [1, 2, 2]] * ANGSTROM_PER_BOHR
    assert lengths == pytest.approx([1.025125, 1.025125, 1.6], abs=2e-5)
    assert warnings_of(config) == ""


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_gives_the_same_ion(load, name):
    assert_is_amide(load(name, SAMPLES[name]))
    assert_is_amide(load(name, SAMPLES[name].replace("\n", "  \r\n").encode("utf-16")))
    assert_is_amide(load("job.toml", f'[molecule]\nxyz = "{name}"'))
    assert_is_amide(load("unnamed", SAMPLES[name]))


def test_an_orca_input_may_name_an_xyz_file_and_its_trajectories_are_frames(load):
    load("amide.xyz", f"3\n\n{ATOMS}")
    assert_is_amide(load("job.inp", "! HF\n* xyzfile -1 1 amide.xyz\n"))
    frame = "3\nCoordinates from ORCA-job a E -54.1\n" + ATOMS
    assert len(load("a.allxyz", ">\n".join([frame] * 3)).geometries()) == 3


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.sdf", SDF * 2), ("a.mol2", MOL2 * 2), ("a.pdb", PDB.replace("END", "ENDMDL") * 2 + "END")],
)
def test_records_are_frames(load, name, text):
    assert len(load(name, text).geometries()) == 2


@pytest.mark.parametrize(
    ("comment", "charge", "multiplicity", "warning"),
    [
        ("1 3", 1, 3, "read as charge 1 and multiplicity 3"),
        ("0 2 the radical", 0, None, ""),
        ("0 1", 0, None, "no possible charge"),
        ("charge=+1 multiplicity=3", 1, 3, ""),
        ('{"charge": 1, "spin_multiplicity": 3.0}', 1, 3, ""),
        ("charge=1 spin=3", 1, 3, "read as multiplicity 3"),
        ("charge=1 spin=2", 1, 3, "read as multiplicity 3"),
        ("CSD_code = X | q = 1 | uhf=2", 1, 3, ""),
        ("partial_charge=1 surcharge 2 charge=1e-3, step 1 3", 0, None, ""),
        ("$coord, converted", 0, None, ""),
        ("charge=0.5", 0, None, "no whole number"),
        ("in Bohr", 0, None, "mentions bohr"),
        ('Lattice="9 0 0 0 9 0 0 0 9"', 0, None, "lattice"),
        ('pbc="F F T"', 0, None, "lattice"),
    ],
)
def test_what_a_comment_says(load, comment, charge, multiplicity, warning):
    config = load("a.xyz", f"3\n{comment}\n{ATOMS}")
    assert (config.molecule.charge, config.molecule.multiplicity) == (charge, multiplicity)
    assert warning in warnings_of(config) if warning else not warnings_of(config)
    assert load_config(json.loads(config.model_dump_json())) == config


@pytest.mark.parametrize(
    ("override", "charge", "multiplicity", "warning"),
    [("charge=0", 0, None, "gives charge 1"), ("multiplicity=1", 1, 1, "gives multiplicity 3")],
)
def test_the_configs_keys_win_with_a_warning(load, override, charge, multiplicity, warning):
    config = load_config(load("a.xyz", f"3\ncharge=1 mult=3\n{ATOMS}"), [f"molecule.{override}"])
    assert (config.molecule.charge, config.molecule.multiplicity) == (charge, multiplicity)
    assert warning in warnings_of(config)


def test_a_files_charge_does_not_outlive_it(load):
    assert load_config(load("a.sdf", SDF), ["molecule.atoms=He 0 0 0"]).molecule.charge == 0


@pytest.mark.parametrize(
    ("name", "text", "override", "warning"),
    [
        ("a.sdf", SDF.replace("CHG  1   1  -1", "CHG  1   1   1"), "", "left implicit"),
        ("a.sdf", SDF.replace("3D", "2D"), "", "2D drawing"),
        ("a.sdf", SDF, 'molecule.unit="bohr"', "has no effect"),
        ("a.mol2", MOL2.replace("-1.3001", "-0.8"), "", "no whole charge"),
        ("a.pdb", PDB.replace("    1.000", "   20.000"), "", "lattice"),
        ("a.pdb", PDB.splitlines()[1].replace("N1-", "O"), "", "left implicit"),
        ("a.gjf", GAUSSIAN.format(ATOMS + "Tv 9 0 0\n"), "", "lattice"),
        ("a.gjf", GAUSSIAN.format(ATOMS).replace("sto-3g", "6-31G(d)"), "", "not its 6-31g(d)"),
        ("coord", f"$coord\n{BOHR}$periodic 3\n$end", "", "lattice"),
        ("a.log", GAUSSIAN_OUTPUT.replace("0.800", "0.900") + GAUSSIAN_OUTPUT, "", "the last was taken"),
    ],
)
def test_what_may_be_another_molecule_is_warned_of(load, name, text, override, warning):
    assert warning in warnings_of(load(name, text, *filter(None, [override])))


def test_a_radical_in_a_mol_file_gives_the_multiplicity(load):
    config = load("a.sdf", SDF.replace("-1\n", " 1\nM  RAD  1   1   3\n", 1))
    assert (config.molecule.charge, config.molecule.multiplicity, warnings_of(config)) == (1, 3, "")


@pytest.mark.parametrize(
    "label", ["ghost-He", "GHOST_he2", "ghost:He", "X-He", "x:He", "@He", "Gh(He)", "He:", "He-Bq", "BqHe"]
)
def test_ghosts(label):
    (geometry,) = parse_frames(f"Xe 0 0 0\n{label} 0 0 3\nX1 0 0 1\nBq 0 0 2", "text", "angstrom")
    assert (geometry.numbers, geometry.protons) == ((54, -2), 54)


@pytest.mark.parametrize(
    ("text", "scan", "lengths"),
    [
        ("r = 0.7\nB1\nH B1 r", {}, [0.7]),
        ("B1\nH B1 B1\n\nB1 0.7", {}, [0.7]),
        ("H 0 0 -d/2; H 0 0 D/2; d = 0.7", {}, [0.7]),
        ("H\nH 1 d\nd = 0.7", {"variable": "d", "values": [1, 2]}, [1, 2]),
        ("H\nH 1 d\nd = 2*r", {"variable": "r", "values": [1, 2]}, [2, 4]),
    ],
)
def test_variables(text, scan, lengths):
    geometries = load_config({"molecule": {"atoms": text, "unit": "bohr"}, "scan": scan}).geometries()
    assert [geometry.distances().min() for geometry in geometries] == pytest.approx(lengths)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.cif", "data_a\n_cell_length_a 4", "CIF files cannot be read"),
        ("a.xyz", "[Molden Format]\n[Atoms] AU", "Molden files cannot be read"),
        ("POSCAR", "H\n1.0", "VASP files"),
        ("a.in", "$molecule\n0 1\nHe 0 0 0\n$end", "Q-Chem input files"),
        ("a.traj", "- of Ulm\0\1", "binary files"),
        ("a.pdbqt", PDB, "PDBQT files"),
        ("a.adf", "TITLE amide\nATOMS", "read from XYZ, SDF"),
        ("a.sdf", SDF[:180], "3 atoms and 2 bonds are announced"),
        ("a.mol", V3000[:170], "cut short"),
        ("a.mol2", MOL2.replace("N.3", "na"), "not a SYBYL atom type"),
        ("a.mol2", MOL2.partition("      3 HE2")[0], "lists 2 atoms"),
        ("a.pdb", "HETATM    1 N AMD 1 0.0 0.0 0.0", "columns 31 to 54"),
        ("a.pdb", PDB.replace("HETATM    4", " HETATM    4"), "line 5: .*columns 31 to 54"),
        ("a.gjf", "# hf geom=check\n\ntitle\n\n0 1\n\n", "checkpoint"),
        ("a.gjf", GAUSSIAN.format("H\nH 1 r\n\nr 0.7 S 5 0.1"), r"under \[scan\]"),
        ("a.inp", f"* xyz 0 2\n{ATOMS}", "not closed"),
        ("a.inp", f"* xyz 0 2\n{ATOMS}Q -1.0 0 0 4\n*", "point charges"),
        ("a.xyz", f"3\nProperties=species:S:1:mass:R:1:pos:R:3\n{ATOMS}", "announces 5 columns"),
        ("a.xyz", f"3\ncharge=1\n{ATOMS}3\ncharge=-1\n{ATOMS}", "charge or multiplicity differs"),
        ("a.xyz", f"3\nmult=1\n{ATOMS}", "9 electrons cannot have multiplicity 1"),
    ],
    ids=range(20),
)
def test_refusals(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(name, text)
    with pytest.raises(InputError, match=message):
        load("job.toml", f'[molecule]\nxyz = "{name}"')


NOISE = ["", *" \n\t,;:=*-$#!()@>.", "\n\n", "0", "-1", "999", "1e999", "nan", "X", "r", "\u0663", "\u00b2"]
DAMAGE = st.tuples(st.integers(0, 999), st.integers(0, 4) | st.integers(0, 999), st.sampled_from(NOISE))


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(SAMPLES)), st.lists(DAMAGE, min_size=1, max_size=3))
def test_any_damaged_file_is_read_soundly_or_refused(name, damage):
    text = SAMPLES[name]
    for place, lost, noise in damage:
        place %= len(text) + 1
        text = text[:place] + noise + text[place + lost :]
    try:
        frames = parse_frames(text, name, "angstrom")
    except InputError as refusal:
        message = str(refusal)
    else:
        message = name
        for frame in frames:
            assert frame.positions.shape == (len(frame.numbers), 3)
            assert np.isfinite(frame.positions).all()
            assert frame.protons > 0
    assert message.startswith(name)
