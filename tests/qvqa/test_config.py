import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qvqa.config import Config, load_config
from qvqa.config.examples import example_paths
from qvqa.errors import InputError

H2 = '[molecule]\natoms = """\nH 0 0 0\nH 0 0 0.735\n"""\n'
FULL = H2 + 'unit = "bohr" # Å\ncharge = -2\nfrozen_core = true\n\n[states]\nspin = "singlet"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "job.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, overrides)

    return load


def test_only_the_geometry_is_required(load):
    config = load(H2)
    assert (config.molecule.basis, config.states.count, config.states.multiplicity) == ("sto-3g", 3, None)


@pytest.mark.parametrize(
    "saved",
    [
        FULL.encode("utf-8-sig"),
        FULL.encode("utf-16"),
        FULL.encode("cp1252"),
        FULL.replace("\n", "\r\n"),
        FULL.replace("\n", "\r"),
        FULL.replace(" = ", "\t=\t"),
        FULL.upper(),
        FULL.replace("-2", "\u22122"),
        FULL.replace('"bohr"', "\u201cbohr\u201d"),
        FULL.replace('"bohr"', '"a.u."').replace("frozen_core = true", "Frozen-Core = True"),
    ],
    ids=range(10),
)
def test_saved_forms_give_the_clean_config(load, saved):
    assert load(saved) == load(FULL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "molecule is missing"),
        ("[molecule]", "has no geometry"),
        (H2 + 'xyz = "a.xyz"', "exactly one"),
        (H2 + 'bassis = "sto-3g"', "unknown key 'molecule.bassis'. Did you mean 'basis'"),
        (H2 + "[stats]", "Did you mean 'states'"),
        (H2 + "count = 2", r"'count' under \[states\]"),
        (H2 + "spin = 2", r"multiplicity \(2S\+1\)"),
        (H2 + "[states]\nnroots = 2", "Did you mean 'count'"),
        (H2 + "charge = 0\nCHARGE = 1", "given twice"),
        (H2 + '[states]\nspin = "singlett"', "states.spin: .*Did you mean 'singlet'"),
        (H2 + '[backend]\nkind = "gpu"', "Choose from: exact"),
        (H2 + "[states]\ncount = 0", "states.count: should be greater than 0"),
        (H2 + "[states]\ncount = 2.5", "states.count: should be a valid integer"),
        (H2 + "[states]\ncount = true", "states.count: cannot be true or false"),
        (H2 + "[method]\ntolerance = nan", "method.tolerance"),
        (H2 + "[method]\ntolerance = 0,001", "line 7.*decimal point"),
        (H2 + "basis = sto-3g", 'line 6.*"quotes"'),
        (H2 + "[molecule]", "each key and section once"),
        ('[molecule]\nxyz = "C:\\Users\\a.xyz"', "forward slashes"),
        ('[molecule]\nxyz = "absent.xyz"', "absent.xyz: cannot be read"),
        (b"\x1f\x8b\x08\x00\x01\x02\x03\x04\x05", "not a text file"),
        (H2 + 'basis = """H S\n1.0 1.0"""', "molecule.basis: must be the name"),
        (H2 + "multiplicity = 2", "2 electrons cannot have multiplicity 2.*1, 3"),
        (H2 + "multiplicity = 5", "cannot have multiplicity 5"),
        (H2 + "charge = 2", "leaves no electrons"),
        (H2 + '[states]\nspin = "doublet"', "no doublet states"),
        (H2 + 'multiplicity = 3\n[states]\nspin = "singlet"', "Set molecule.multiplicity = 1"),
        (H2 + "active_space = [2, 2]", "must be a table"),
        (H2 + "active_space = { electrons = 2 }", "active_space.orbitals is missing"),
        (H2 + "active_space = { electrons = 6, orbitals = 2 }", "do not fit"),
        (H2 + "active_space = { electrons = 4, orbitals = 4 }", "4 of the 2 electrons"),
        (H2 + "active_space = { electrons = 1, orbitals = 2 }", "even number"),
        (H2 + "multiplicity = 3\nactive_space = { electrons = 2, orbitals = 1 }", "at least 2 orbitals"),
        ('[molecule]\nfcidump = "a"\nfrozen_core = true', "Use active_space"),
        ('[molecule]\nfcidump = "a"\ncharge = 1', "NELEC"),
        ('[molecule]\nfcidump = "a"\n[scan]\nvalues = [1]', "no geometry to vary"),
        ("1\n\nHe 0 0 0", "looks like a molecule"),
        (H2 + "symmetry = true", "found from the geometry"),
        (H2 + "[scan]\nstep = 0.1", "number of points"),
        (H2 + '[scan]\nvariable = "r, s"\nvalues = [1]', "one name"),
        (H2 + "[method]\nrepetitions = 1000000", "method.repetitions: .* 100"),
        (H2 + '[scan]\nvariable = "r"', "r has no values"),
        (H2 + '[scan]\nvariable = "r"\nstart = 1', "start, stop and points together"),
        (H2 + '[scan]\nvariable = "r"\nvalues = [1, 1]', "occurs twice"),
        (H2 + '[scan]\nvariable = "r"\nvalues = [1, 2]', "does not depend on r"),
        (H2 + "[scan]\nvalues = [1, 2]", "2 values for 1 frame"),
        (H2.replace("0.735", "r") + '[scan]\nvariable = "r"\nvalues = [1, 0]', "on top.*At r = 0"),
    ],
)
def test_refusals_name_the_file_and_the_cause(load, text, message):
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        load(text)


def test_a_misplaced_secret_is_not_echoed(load):
    with pytest.raises(InputError) as refusal:
        load(H2 + '[backend]\ntoken = "s3cret"')
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("key", ["atoms", "basis"])
def test_text_is_never_evaluated(tmp_path, key):
    code = f"open('{tmp_path}/ran','w').write('1')"
    text = {"atoms": f"H 0 0 0\nH 0 0 {code}", "basis": f"H S\n1.0 {code}"}[key]
    with pytest.raises(InputError):
        load_config({"molecule": {"atoms": "He 0 0 0", key: text}})
    assert not (tmp_path / "ran").exists()


def test_overrides(load):
    config = load(
        H2, "states.count=2", "MOLECULE.basis=6-31G", "molecule.active_space={electrons=2,orbitals=2}"
    )
    config = load_config(config, ["molecule.active_space.orbitals=3"])
    assert (config.states.count, config.molecule.basis) == (2, "6-31g")
    assert config.molecule.active_space.model_dump() == {"electrons": 2, "orbitals": 3}


@pytest.mark.parametrize(
    ("override", "message"),
    [("states.count", "section.key=value"), ("states.cont=2", "^h2 with --set: .*Did you mean 'count'")],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=message):
        load_config("h2", [override])


def test_files_are_beside_the_config_but_overrides_in_the_current_folder(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "a.xyz").write_text("He 0 0 0")
    (tmp_path / "here/a.xyz").write_text("Be 0 0 0")
    monkeypatch.chdir(tmp_path / "here")
    assert load('[molecule]\nxyz = "a.xyz"').geometries()[0].numbers == (2,)
    assert load(H2, "molecule.xyz=a.xyz").geometries()[0].numbers == (4,)


@pytest.mark.parametrize(
    ("name", "key"), [("a.XYZ", "xyz"), ("FCIDUMP", "fcidump"), ("a.fcidump", "fcidump")]
)
def test_a_molecule_file_stands_for_a_config(tmp_path, name, key):
    (tmp_path / name).write_text("1\n\nHe 0 0 0")
    expected = load_config({"molecule": {key: tmp_path / name}, "states": {"count": 1}})
    assert load_config(tmp_path / name, ["states.count=1"]) == expected


def test_a_fault_in_such_a_file_names_it_once(tmp_path):
    (tmp_path / "a.xyz").write_text("1\n\nQq 0 0 0")
    with pytest.raises(InputError, match="line 3") as refusal:
        load_config(tmp_path / "a.xyz")
    assert str(refusal.value).count("a.xyz") == 1


def test_a_forgotten_suffix_is_suggested(tmp_path):
    (tmp_path / "job.toml").write_text(H2)
    with pytest.raises(InputError, match=r"Did you mean '.*job\.toml'"):
        load_config(tmp_path / "job")


@pytest.mark.parametrize(
    "atoms",
    [
        ["H 0 0 0", "H 0 0 0.735"],
        [["H", 0, 0, 0], [1, 0, 0, 0.735]],
        list(zip("HH", np.array([[0, 0, 0], [0, 0, 0.735]]), strict=True)),
    ],
)
def test_atoms_as_lists(atoms):
    (geometry,), (clean,) = (
        load_config({"molecule": {"atoms": atoms}}).geometries(),
        load_config("h2").geometries(),
    )
    assert (geometry.numbers, geometry.positions.tolist()) == (clean.numbers, clean.positions.tolist())


def test_an_unknown_example_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'water'"):
        load_config("watr")


@pytest.mark.parametrize("name", example_paths())
def test_examples_load_and_survive_json(name):
    config = load_config(name)
    assert load_config(json.loads(config.model_dump_json())) == config


def test_every_key_is_documented():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text()
    assert [key for key in KEYS if f"`{key.partition('.')[2]}`" not in page] == []


KEYS = [
    f"{name}.{key}" for name, field in Config.model_fields.items() for key in field.annotation.model_fields
]
VALUES = """0 1 -1 3 99999999999999999999 0.5 1e308 nan inf true "" "r" "\\u0000" "He" [] [1,2] [[1]] ["H"] {}
{electrons=2,orbitals=2} {a.b=1} 1979-05-27 "triplet" "." ' = ["""
SETTINGS = st.lists(
    st.tuples(st.sampled_from([*KEYS, *Config.model_fields]), st.sampled_from(VALUES.split()))
)
SEEDED = settings(
    max_examples=400, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


@SEEDED
@given(SETTINGS, st.booleans())
def test_any_settings_load_or_are_refused(load, pairs, as_overrides):
    text, lines = 'molecule.atoms = "H 0 0 0; H 0 0 1"\n', [f"{key}={value}" for key, value in pairs[:3]]
    try:
        config = load(text, *lines) if as_overrides else load(text + "\n".join(lines))
    except InputError:
        return
    assert load_config(config) == config


@SEEDED
@given(st.integers(0, len(FULL)), st.integers(0, 5), st.binary(max_size=4))
def test_any_damaged_file_loads_or_is_refused(load, place, lost, noise):
    try:
        config = load(FULL.encode()[:place] + noise + FULL.encode()[place + lost :])
    except InputError:
        return
    assert load_config(config) == config
