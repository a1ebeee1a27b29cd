import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.parsers.geometry import ANGSTROM_PER_BOHR, parse_frames
from qvqa.config.parsers.rows import Variable
from qvqa.config.parsers.text import read_text
from qvqa.errors import InputError

OH = "O 0 0 0\nH 0.5 -0.25 0.75\n"
POSITIONS = [[0, 0, 0], [0.5, -0.25, 0.75]]


def parse(text, variable=None):
    (geometry,) = parse_frames(text, "mol.xyz", "bohr", variable)
    return geometry


@pytest.mark.parametrize(
    "text",
    [
        OH,
        "2\nhydroxyl; made by hand, 2024\n" + OH,
        "2\n\n" + OH,
        "2\n" + OH,
        "2\n17\n" + OH,
        "2\n0 1\n" + OH,
        "2\nH1 at 0.5 -0.25\n" + OH,
        '2\nLattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:pos:R:3\n' + OH,
        "\n\n 2 \n\ntitle\n\nO 0 0 0\n\nH 0.5 -0.25 0.75\n\n\n",
        "o\t0\t0\t0\r\nh\t.5\t-.25\t+.75",
        "8 0 0 0\r1 0.5 -0.25 0.75",
        "O1 0 0 0\nH_2a 0.5 -0.25 0.75",
        "O 0 0 0\nD 0.5 -0.25 0.75",
        "O 0 0 0 -0.4 acceptor\nH 0.5 -0.25 0.75 0.4 donor",
        "O 0 0 0 -0.4\nH 0.5 -0.25 0.75 0.4",
        "O 0.D0 0d0 0E0\nH 5.0D-01 -2.5d-1 0.075D+01",
        "O 0 0 0\nH\u00a00.5\u00a0\u22120.25 7.5e\u22121",
        "O 0 0 0; H 0.5 -0.25 0.75;",
        "O,0,0,0\nH,0.5,-0.25,0.75",
        "O, 0, 0, 0; H, 0.5, -0.25, 0.75",
        "O;0;0;0\nH;0.5;-0.25;0.75",
        "O 0,0 0,0 0,0\nH 0,5 -0,25 0,75",
        "O\t0\t0\t0\nH\t0,5\t-0,25\t0,75",
        "Element;X;Y;Z\nO;0;0,0;0\nH;0,5;-0,25;0,75",
        "2 atoms\nhydroxyl\n" + OH,
        "O 0 0 0 1 1 1\nH 0.5 -0.25 0.75 0 0 1",
        "# hydroxyl\nO 0 0 0 ! oxygen\nX 9 9 9\nH 0.5 -0.25 0.75 # hydrogen",
    ],
)
def test_every_form_gives_the_clean_geometry(text):
    geometry = parse(text)
    assert geometry.numbers == (8, 1)
    np.testing.assert_array_equal(geometry.positions, POSITIONS)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"]
)
def test_encodings(tmp_path, encoding):
    path = tmp_path / "mol.xyz"
    path.write_bytes(f"2\nAbstände in Å\n{OH}".replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(parse(read_text(path, 1000)).positions, POSITIONS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n# nothing", "no atoms"),
        ("H 0 0 0\nQq 0 0 1", "line 2: unknown element 'Qq'"),
        ("H 0 0 0\n119 0 0 1", "line 2: unknown element"),
        ("H 0 0 0\n\nH 0 0 0.001", "line 3: atoms 1 and 2 are on top of each other"),
        ("H 0 0 0\nH 0 0 0,735", "line 2: .* decimal comma"),
        ("H,0,0,0\nH,0,0,0,735", "line 2: .* decimal comma"),
        ("H 0 0 0\nH 0 0,735", "line 2: .* decimal comma"),
        ("H\nH 1 0,735", "line 2: .* decimal comma"),
        ("H 0 0 0\nH 0 1", "line 2: .* lacks a coordinate"),
        ("H 0 0 0 H 0 0 1", "several atoms"),
        ("H 0 0 0\nH 0 0 nan", "line 2: 'nan' is not a number"),
        ("H 0 0 0\nH 0 0 1e999", "not a number"),
        ("H 0 0 0\nH 0 0 1e30", "too large"),
        ("H 0 0 0\nH 0 0 0.5+0.2", "arithmetic is not evaluated"),
        ("H 0 0 0\nH 0 0 r", r'variable = "r" under \[scan\]'),
        ("0 1\nH 0 0 0\nH 0 0 1", "charge and a multiplicity"),
        ("O 8.0 0 0 0\nH 1.0 0 0 1", "charge or a flag"),
        ("O 0 0.0 0.0 0.0\nH 0 0.0 0.5 1.0", "charge or a flag"),
        ("1 8 0.0 0.0 0.0\n2 1 0.0 0.0 0.97", "running number"),
        ("1 O 0 0 0\n2 H 0 0 1", "running number"),
        ("O 0.0 1 0.0 1 0.0 1\nH 0.5 1 0.0 1 0.8 1", "as in MOPAC"),
        ("O 0 0 0 0 0 0\nH 1 0 0 0.96 0 0\nH 1 2 0 0.96 104.5 0", "internal coordinates"),
        ("H2", "'H2' is not a geometry"),
        ("CO", "'CO' is not a geometry"),
        ("water.xyz", 'Write xyz = "water.xyz"'),
        ("H\nH 1 0.74\ncharge = 1", "line 3: 'charge = 1' is a definition"),
        ("H\nH 1 r\nr = 0.74\nR = 1", "line 4: R is defined twice"),
        ("H\nH 1 r\nr = s\ns = r", "line 3: 's' is not a number"),
        ("O\nH 0.96", "line 2: .* must look like"),
        ("@H 0 0 0", "only dummy atoms or ghosts"),
        ("3\nwater\n" + OH, "line 1: the header announces 3 atoms, but 2"),
        ("1\n\n" + OH, "announces 1 atoms, but 2"),
        (f"2\n\n{OH}2\n\nH 0 0 0\nH 0 0 1", "line 7: this frame's atoms differ"),
        ("X 0 0 0", "only dummy atoms"),
        ("".join(f"H 0 0 {z}\n" for z in range(201)), "limit of 200 atoms"),
        ("O\nH 2 1.0", "line 2: '2' does not name one earlier atom"),
        ("O\nH 1 1.0\nH 1 1.0", "line 3: .* must look like"),
        ("O\nH 1 1.0\nH 1 1.0 1 104", "referred to twice"),
        ("O\nH 1 -1.0", "must be positive"),
        ("C\nC 1 1\nH 2 1 1 180\nH 1 1 2 90 3 0\nH 1 1 2 90 3 90", "line 5: .* lie on a line"),
    ],
)
def test_refusals_name_the_file_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^mol.xyz.*{message}"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "numbers"), [("He", (2,)), ("1 0 0 0 0.3\n2 0 0 1.5 0.7", (1, 2)), ("1 0 0 0\n2 1 0 0", (1, 2))]
)
def test_what_only_resembles_a_refused_form_is_read(text, numbers):
    assert parse(text).numbers == numbers


@pytest.mark.parametrize(
    ("text", "is_angle"),
    [("O; H 1 r; H 1 r 2 104", False), ("O; H 1 1; H 1 1 2 r", True), ("H 0 0 0 a b; H 0 0 r a b", False)],
)
def test_a_scanned_angle_is_told_from_a_length(text, is_angle):
    assert parse(text, Variable("r", 90.0)).scans_angle == is_angle


def test_frames():
    frames = parse_frames("2\n1\nH 0 0 0\nH 0 0 1\n2\n2\nH 0 0 0\nH 0 0 2\n\n", "a", "angstrom")
    assert [frame.positions[1, 2] * ANGSTROM_PER_BOHR for frame in frames] == pytest.approx([1, 2])


@pytest.mark.parametrize("dihedral", [-70, 111.5, 180])
def test_zmatrix_agrees_with_pyscf_and_keeps_the_handedness(dihedral):
    text = f"H\nO 1 0.95\nO 2 1.47 1 94.8\nH 3 0.97 2 100.1 1 {dihedral}\nF 2 1.3 3 110 4 50"
    ours = parse(text).positions
    theirs = np.array([position for _, position in gto.from_zmatrix(text)])
    ours, theirs = ours[1:] - ours[0], theirs[1:] - theirs[0]
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-12)
    assert np.linalg.det(ours[[0, 1, 3]]) == pytest.approx(np.linalg.det(theirs[[0, 1, 3]]))


def test_zmatrix_with_labels_a_dummy_and_straight_angles():
    geometry = parse("C1\nX C1 1\nN C1 2 X 90\nH C1 1.5 X 90 N 180\nHe H 3 C1 180 N 0")
    assert geometry.numbers == (6, 7, 1, 2)
    np.testing.assert_allclose(geometry.distances()[1, 2:], [3.5, 6.5])


@pytest.mark.parametrize(
    ("word", "value"), [("r", 3), ("{R}", 3), ("-r/2", -1.5), ("1.5+0.5*r", 3), ("r*2-1", 5), ("-1-r", -4)]
)
def test_variable(word, value):
    assert parse(f"H 0 0 0\nH 0 0 {word}", Variable("r", 3.0)).positions[1, 2] == value


@pytest.mark.parametrize("word", ["r/0", "r*r", "2r", "abs(r)"])
def test_variable_only_in_linear_terms(word):
    with pytest.raises(InputError, match="not a number"):
        parse(f"H 0 0 0\nH 0 0 {word}", Variable("r", 3.0))


def test_symbols_are_pyscfs():
    assert list(SYMBOLS) == ELEMENTS


WORDS = (
    "H H h1 O X 8 0 0 1 1 2 2 3 -1 0.7 1.1 90 180 1D0 1e308 0,5 r -r/2 , ; # \u2212 \u00b2 \u0663 nan ' \x00"
)
LINES = st.lists(st.sampled_from(WORDS.split()), max_size=8).map(" ".join)
STARTS = st.sampled_from(["", "2\n\n", "H 0 0 0\nH ", "H\nH 1 ", "O\nH 1 1\nH 1 1 2 180\nH "])


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(STARTS, st.lists(LINES | st.text(max_size=8), max_size=4), st.sampled_from([None, Variable("r", 1.0)]))
def test_any_text_is_read_soundly_or_refused(start, lines, variable):
    try:
        frames = parse_frames(start + "\n".join(lines), "text", "angstrom", variable)
    except InputError:
        return
    for frame in frames:
        assert frame.positions.shape == (len(frame.numbers), 3)
        assert np.isfinite(frame.positions).all()
        assert frame.distances().min() > 0.05
