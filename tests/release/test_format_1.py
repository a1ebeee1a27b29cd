"""What release 0.1 stored opens whole. The fixtures were written by store.py at commit cc0de5d."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import qvqa
from qvqa.cli.commands import app

HERE = Path(__file__).parent
STORE = runpy.run_path(str(HERE / "store.py"))
CONFIGS = STORE["CONFIGS"]


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copytree(HERE / "format-1" / name, tmp_path / name)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def assert_holds(found, stored):
    """Everything that was stored is there, beside whatever later releases have added."""
    if isinstance(stored, dict):
        for key in stored:
            assert_holds(found[key], stored[key])
    elif isinstance(stored, list):
        for found_item, stored_item in zip(found, stored, strict=True):
            assert_holds(found_item, stored_item)
    else:
        assert found == stored


def assert_right(result, within=1.6e-3):
    assert result.converged
    assert [s.energy for s in result.states] == pytest.approx(
        [s.exact_energy for s in result.states], abs=within
    )


@pytest.mark.parametrize("name", ["finished", "out-of-budget", "shots", "earlier-build"])
def test_a_finished_run_opens_whole_and_a_resume_leaves_it_as_it_is(stored, name):
    folder = stored(name)
    before, result = contents(folder), qvqa.load_result(folder)
    assert_holds(result.model_dump(mode="json"), json.loads((folder / "result.json").read_text()))
    config = CONFIGS.get(name) or json.loads((folder / "run.json").read_text())["config"]
    assert qvqa.run(config, out=folder, resume=True) == result
    assert contents(folder) == before
    assert result.states[0].circuit().num_qubits == 2 * result.states[0].ansatz.n_orbitals


@pytest.mark.parametrize("name", ["shots", "scan"])
def test_the_command_reports_what_was_stored(stored, name):
    run = CliRunner().invoke(app, ["report", str(stored(name))])
    assert (run.exit_code, "-1.13" in run.stdout) == (0, True)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("out-of-budget", "method.max_evaluations=5000"),
        ("shots", "backend.max_shots=20000000"),
        ("finished", "method.tolerance=1e-6"),
    ],
)
def test_a_finished_run_goes_on_from_its_stored_states(stored, name, change):
    folder, config, moments = stored(name), qvqa.load_config(CONFIGS[name], [change]), []
    old, journal = qvqa.load_result(folder), (folder / "journal.bin").read_bytes()
    result = qvqa.run(config, out=folder, resume=True, progress=moments.append)
    assert_right(result)
    assert moments[0].evaluations > old.evaluations.total
    assert result.evaluations.shots >= old.evaluations.shots
    assert result.history[0] == old.history[0]
    for earlier, state in zip(old.states, result.states, strict=True):
        assert state.ansatz.rotations[: len(earlier.ansatz.rotations)] == earlier.ansatz.rotations
    assert (folder / "journal-1.bin").read_bytes() == journal
    assert qvqa.run(config, out=folder, resume=True) == result == qvqa.load_result(folder)


def test_an_unfinished_simulator_run_computes_the_rest(stored):
    result = qvqa.run(CONFIGS["interrupted"], out=stored("interrupted"), resume=True)
    assert_right(result)
    assert "release 0.1" in result.notes[0]


def test_a_run_whose_result_is_gone_computes_it_again(stored):
    folder = stored("earlier-build")
    (folder / "result.json").unlink()
    result = qvqa.run(json.loads((folder / "run.json").read_text())["config"], out=folder, resume=True)
    assert [round(state.energy, 2) for state in result.states] == [-1.14, -0.52, -0.16]


def test_an_unfinished_paid_run_is_left_untouched(stored):
    folder, device = stored("interrupted-paid"), STORE["Device"]()
    before = contents(folder)
    with pytest.raises(qvqa.InputError, match=r"spent [\d,]+ shots in 4 jobs.*resume it with qvqa 0\.1\.0"):
        qvqa.run(CONFIGS["interrupted-paid"], device, out=folder, resume=True)
    assert (contents(folder), device.jobs) == (before, 0)


@pytest.mark.parametrize("name", ["scan", "interrupted-scan"])
def test_a_scan_keeps_its_points_and_finishes(stored, name):
    folder = stored(name)
    old = json.loads((folder / "scan.json").read_text())
    scan = qvqa.scan(CONFIGS["scan"], out=folder, resume=True)
    assert scan.converged
    assert_holds([point.model_dump(mode="json") for point in scan.points[:2]], old["points"][:2])
    assert [state.energy for state in scan.points[2].states] == pytest.approx(
        [state.exact_energy for state in scan.points[2].states], abs=1.6e-3
    )


def test_an_optimizer_checkpoint_serves_its_values(tmp_path):
    path, calls = shutil.copy(HERE / "format-1" / "checkpoint.jsonl", tmp_path), []
    result = STORE["minimize_chain"](path, lambda x: calls.append(x) or STORE["link"](x))
    assert np.allclose(result.x, 1, atol=1e-4)
    assert len(calls) <= sum(result.nfev) - 10  # at least the first interpolation sets
