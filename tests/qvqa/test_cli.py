import json
import os
import pty
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from pyscf import scf
from pyscf.tools import molden
from qiskit import qasm3
from qiskit.quantum_info import Statevector
from typer.testing import CliRunner

from qvqa import api
from qvqa.cli.commands import app
from qvqa.cli.progress import status_line
from qvqa.config import load_config
from qvqa.config.examples import example_paths
from qvqa.errors import RunError
from qvqa.report import pictures
from qvqa.storage import load_result

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("qvqa.report.pictures.draw_result", lambda result, folder: [])


def qvqa(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_orbitals_are_listed_as_an_active_space_counts_them_and_written_in_the_users_axes():
    Path("co.xyz").write_text("C 1 0 0\nO 2.2 0 0\nH 0.42 0.94 0\nH 0.42 -0.94 0")
    listed = qvqa("orbitals co.xyz --out out --set molecule.basis=6-31g*")
    rows = [line.split() for line in listed.stdout.splitlines()[1:-2]]
    assert (listed.exit_code, len(rows)) == (0, 32)
    assert [(row[0], *row[2:6]) for row in rows[6:9]] == [
        ("7", "2", "B1", "O", "2pz"),
        ("8", "2", "B2", "O", "2py"),
        ("9", "0", "B1", "C", "2pz"),
    ]
    mol, energies, coefficients, occupations, *_ = molden.load("out/orbitals.molden")
    assert mol.atom_coord(0, "angstrom") == pytest.approx([1, 0, 0])
    fock = scf.RHF(mol).get_fock(dm=coefficients * occupations @ coefficients.T)
    assert coefficients.T @ fock @ coefficients == pytest.approx(np.diag(energies), abs=1e-4)
    assert energies == pytest.approx([float(row[1]) for row in rows], abs=1e-5)


def test_run_prints_a_table_and_report_redraws_it():
    run = qvqa("run h2 --out out")
    assert (run.exit_code, run.stderr) == (0, "")
    assert "\x1b" not in run.stdout
    rows = [line.split() for line in run.stdout.splitlines()]
    assert ["1", "3B1u", "-0.524616", "16.6722", "2.000", "0.0000", "0.000"] in [row[:7] for row in rows]
    assert json.loads(Path("out/result.json").read_text())["converged"]

    drawn = {path: path.read_bytes() for path in Path("out").glob("*.png")}
    assert sorted(path.stem for path in drawn) == ["convergence", "levels", "spectrum"]
    for path in drawn:
        assert imread(path).std() > 0.05
        path.unlink()
    assert qvqa("report out").stdout == run.stdout
    assert {path: path.read_bytes() for path in drawn} == drawn


@pytest.mark.usefixtures("no_pictures")
def test_exported_circuits_prepare_the_states():
    assert qvqa("run h3 --out out --qasm").exit_code == 0
    for number, state in enumerate(load_result("out").states):
        text = Path(f"out/state-{number}.qasm").read_text()
        assert text.startswith("OPENQASM 3")
        assert Statevector(qasm3.loads(text)).equiv(Statevector(state.circuit()))


@pytest.mark.usefixtures("no_pictures")
def test_default_folders_are_fresh_and_resume_takes_the_latest():
    assert qvqa("run h2 --resume").exit_code == 2
    assert "h2-001" in qvqa("run h2").stdout
    assert "h2-002" in qvqa("run h2").stdout
    assert qvqa("run h2 --set states.count=9").exit_code == 2
    assert "h2-002" in qvqa("run h2 --resume").stdout
    assert sorted(os.listdir("runs")) == ["h2-001", "h2-002"]
    assert "earlier run" in qvqa("run h2 --out runs/h2-001").stderr


def test_an_unconverged_run_says_so_and_exits_1():
    run = qvqa("run h4 --set method.max_evaluations=40")
    assert run.exit_code == 1
    assert "NOT CONVERGED" in run.stdout
    assert "Warning: The run stopped early" in run.stdout


@pytest.mark.usefixtures("no_pictures")
def test_shots_give_error_bars():
    output = qvqa("run h2 --set backend.shots=4096").stdout
    assert "+/-" in output
    assert "shots in" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.toml", "no such file"),
        ("run h2 --set states.cuont=2", "Did you mean 'count'"),
        ("run n2 --set molecule.active_space={electrons=14,orbitals=18}", "Try active_space"),
        ("run h2 --set molecule.basis=none", "qvqa: h2 with --set: molecule.basis: unknown"),
        ("run h2-curve", "qvqa scan"),
        ("run h2 --out file/below", "cannot be used"),
        ("scan h2", "nothing to scan"),
        ("scan h2-curve --workers 0", "at least 1"),
        ("scan h2-curve --out absent --resume", "no scan to resume"),
        ("report absent", "has no result.json"),
        ("init file", "exists already"),
        ("init --example watr", "Did you mean"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(line, message):
    Path("file").write_text("kept")
    run = qvqa(line)
    assert (run.exit_code, run.stdout) == (2, "")
    (error,) = run.stderr.splitlines()
    assert message in error
    assert Path("file").read_text() == "kept"


@pytest.mark.parametrize("failure", [RunError("no luck"), OSError(28, "Disk full"), MemoryError()])
def test_failures_get_one_line_and_status_1(monkeypatch, failure):
    def fail(*args, **options):
        raise failure

    monkeypatch.setattr(api, "run", fail)
    run = qvqa("run h2")
    assert (run.exit_code, len(run.stderr.splitlines())) == (1, 1)


@pytest.mark.usefixtures("no_pictures")
def test_ctrl_c_says_how_to_go_on(monkeypatch):
    def interrupt(progress):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("qvqa.cli.commands.progress_text", interrupt)
        run = qvqa("run h2")
    assert run.exit_code == 1
    assert qvqa("run h2" + run.stderr.rpartition(":")[2]).exit_code == 0


def test_ctrl_c_in_a_finaliser_is_not_lost():
    script = """
import signal, time
from qvqa.cli import commands, main
signal.signal(signal.SIGINT, signal.default_int_handler)
class Unlucky:
    def __del__(self):
        raise KeyboardInterrupt
def app(prog_name):
    Unlucky()
    for _ in range(3000):
        time.sleep(0.01)
commands.app = app
main()
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, check=False
    )
    assert (run.returncode, run.stderr) == (1, "qvqa: Interrupted.\n")


def test_a_result_without_states_is_refused():
    counts = dict.fromkeys(["total", "worst_element", "shots", "batches"], 0)
    stored = {"format_version": 1, "converged": True, "warnings": [], "states": [], "evaluations": counts}
    Path("result.json").write_text(json.dumps(stored))
    run = qvqa("report result.json")
    assert run.exit_code == 2
    assert "damaged" in run.stderr


def test_degenerate_levels_are_drawn_side_by_side():
    (axes,) = pictures._levels(api.run("lih")).axes
    bars = [line.get_xydata() for line in axes.lines if line.get_linewidth() == 2]
    top = sorted(bar[:, 0].tolist() for bar in bars if bar[0, 1] > -7.72)
    assert len(top) == 4
    assert all(left[1] < right[0] for left, right in pairwise(top))


def test_one_state_has_pictures_but_no_spectrum():
    assert qvqa("run h2 --set states.count=1 --out out").exit_code == 0
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["convergence.png", "levels.png"]


def test_estimate():
    run = qvqa("estimate h2 --set backend.shots=100 --set backend.max_shots=50000")
    assert run.exit_code == 0
    assert all(word in run.stdout for word in ("Qubits", "Two-qubit gates", "Depth", "50,000"))
    assert not Path("runs").exists()


def test_init_writes_the_defaults_or_an_example():
    assert qvqa("init").exit_code == 0
    assert load_config("molecule.toml") == load_config("h2")
    assert "qvqa scan bend.toml" in qvqa("init bend.toml --example water-bend").stdout


def test_examples_are_listed_with_what_they_are():
    lines = qvqa("examples").stdout.splitlines()
    assert [line.split()[0] for line in lines] == list(example_paths())
    assert all(line.endswith(".") for line in lines)


@pytest.mark.parametrize(
    ("line", "status"),
    [("--help", 0), ("run h2 --set molecule.multiplicity=2", 2), ("scan h2", 2), ("run h2-curve", 2)],
)
def test_help_and_config_errors_import_nothing_heavy(line, status):
    command = [sys.executable, "-X", "importtime", "-m", "qvqa", *line.split()]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == status
    assert "typer" in imported
    assert not imported & {"qiskit", "pyscf", "numba", "scipy", "matplotlib"}


def test_a_terminal_gets_progress(monkeypatch):
    reader, writer = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")

    def drain():
        chunks = []
        with suppress(OSError):  # how Linux says that the terminal has closed
            while chunk := os.read(reader, 4096):
                chunks.append(chunk)
        return b"".join(chunks).decode()

    with ThreadPoolExecutor(1) as pool:
        drained = pool.submit(drain)
        with open(writer, "w") as terminal, monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", terminal)
            with status_line("starting") as show:
                show("[12] evaluations")
        shown = drained.result()
    os.close(reader)
    assert "[12] evaluations" in shown


def test_scan_and_its_report():
    run = qvqa("scan h2-curve --set scan.points=3 --out out")
    assert (run.exit_code, run.stderr) == (0, "")
    assert "-0.933632" in run.stdout
    shutil.move("out", "moved")
    Path("moved/scan.png").unlink()
    assert qvqa("report moved").stdout == run.stdout.replace("In out", "In moved")
    assert imread("moved/scan.png").std() > 0.05
