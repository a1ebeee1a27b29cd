"""The experiments on shots, devices and the simulator, at their smallest."""

import json

import pytest

from experiments import hardware, noise, simulator


def last_row(capsys):
    return [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].strip("|").split("|")]


def test_the_noise_study_keeps_every_optimizer_to_the_budget_and_resumes(tmp_path, capsys, monkeypatch):
    arguments = ["h2", "--seeds", "2", "--budgets", "1e6", "--output", str(tmp_path)]
    noise.main(arguments)
    row = last_row(capsys)
    runs = [json.loads(file.read_text()) for file in tmp_path.glob("*.json")]
    assert len(runs) == 2 * len(noise.OPTIMIZERS)
    assert all(0 < run["shots"] <= 1e6 and run["error"] < 10 for run in runs)
    monkeypatch.setattr(noise, "measure", lambda *case: None)
    noise.main([*arguments, "--figure", str(tmp_path / "shots.png")])
    assert last_row(capsys) == row
    assert (tmp_path / "shots.png").read_bytes().startswith(b"\x89PNG")


def test_the_device_study_counts_accurate_runs(tmp_path, capsys):
    case = ["--molecules", "h2", "--devices", "manila", "--budgets", "1e6", "--seeds", "1"]
    hardware.main(["accuracy", *case, "--output", str(tmp_path)])
    (run,) = (json.loads(file.read_text()) for file in tmp_path.glob("*.json"))
    worst = max(map(abs, run["errors"]))
    assert last_row(capsys)[3:5] == [f"{int(worst < 1.6)} of 1", f"{worst:.1f}, {worst:.1f}"]
    assert worst < 4 * max(run["stds"]) < 10


def test_the_aer_benchmark_times_only_programs_that_agree(monkeypatch):
    assert len(simulator.against_aer("h2", batch=2)) == 3
    monkeypatch.setattr(simulator, "built_in", lambda *_: lambda points: [0.0] * len(points))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        simulator.against_aer("h2", batch=2)
