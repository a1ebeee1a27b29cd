import csv
import json
import multiprocessing
import os
import signal
import socket
from contextlib import suppress
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from experiments import scans as experiment
from qvqa.api import run
from qvqa.chemistry import series
from qvqa.config import load_config
from qvqa.errors import InputError, RunError
from qvqa.report.pictures import draw_scan
from qvqa.scans import point as point_job
from qvqa.scans.files import load_scan
from qvqa.scans.running import scan
from qvqa.scans.starts import warm_start

SHORT = load_config("h2-curve", ["scan.points=4"])


def energies(result):
    return [[state.energy for state in point.states] for point in result.points]


def statuses(result):
    return [point.status for point in result.points]


def test_h2_curve_and_its_files(tmp_path):
    result = scan("h2-curve", out=tmp_path)
    assert experiment.worst_error(result) < 1.6
    assert energies(result)[-1] == pytest.approx([-0.93363184, -0.93293649, -0.33451341], abs=1.6e-3)
    assert (result.curves, result.unit, result.warnings) == (["1 1Ag", "1 3B1u", "1 1B1u"], "angstrom", [])
    assert [point.started_from for point in result.points] == [None, *range(19)]
    assert load_scan(tmp_path) == result
    rows = list(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert [float(row["energy"]) for row in rows] == np.ravel(energies(result)).tolist()
    assert [float(row["value"]) for row in rows[::3]] == pytest.approx(np.linspace(0.3, 3, 20))


def test_warm_starts_save_evaluations_on_h4_and_the_manual_is_rewritten(tmp_path):
    (page := tmp_path / "benchmarks" / "scans.md").parent.mkdir()
    page.write_text(f"Before.\n\n{experiment.HEADER}| stale |\n\nAfter.\n")
    shorter = ["--set", "scan.start=1.33", "--set", "scan.points=4"]
    experiment.main(["h4-to-square", *shorter, "--docs", str(tmp_path)])
    *_, row, _, after = page.read_text().splitlines()
    _, _, _, errors, _, _, ratio, _ = row.split("|")
    assert max(map(float, errors.split("/"))) < 1.6
    assert float(ratio) < 0.9
    assert after == "After."
    assert {"scan-h4-to-square.png", "lih-levels.png"} <= {path.name for path in tmp_path.glob("figures/*")}


def test_warm_starts_keep_up_as_h4_leaves_the_square():
    outwards = load_config("h4-to-square", ["scan.start=1.23", "scan.stop=1.33", "scan.points=3"])
    # Circuits that suffice for the square leave an error of 1 mHa at the next point, unless they grow.
    assert experiment.worst_error(scan(outwards)) < 0.5


def test_frames_of_an_xyz_file_may_turn_and_move(tmp_path):
    (tmp_path / "path.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.735\n2\n\nH 1 1 1\nH 3 3 2\n")
    result = scan({"molecule": {"xyz": tmp_path / "path.xyz"}})
    assert (result.variable, result.point_group, result.points[1].started_from) == ("frame", "D2h", 0)
    assert [row[0] for row in energies(result)] == pytest.approx([-1.13730604, -0.93363184], abs=1e-4)


def test_curves_pass_through_a_crossing_within_one_symmetry():
    # Two distant molecules, each with its own triplet. Stretching one takes its triplet below the other's.
    config = {
        "molecule": {"atoms": "H 0 0 0; H 0 0 0.8; H 0 0 9; H 0 0 9+r"},
        "states": {"count": 2, "spin": "triplet"},
        "scan": {"variable": "r", "values": [0.72, 0.77, 0.83, 0.88]},
    }
    result = scan(config)
    assert experiment.worst_error(result) < 1.6
    assert [point.states[0].curve for point in result.points] == ["1 3A1", "1 3A1", "2 3A1", "2 3A1"]


def test_a_new_ground_occupation_starts_cold_and_a_jump_is_warned_of():
    config = {
        "molecule": {
            "atoms": "H 0 0 0; H 1.23 0 0; H 1.23 d 0; H 0 d 0",
            "active_space": {"electrons": 2, "orbitals": 1},
        },
        "states": {"count": 1},
        "scan": {"variable": "d", "values": [1.1, 1.2, 1.3]},
    }
    result = scan(config)
    assert [point.started_from for point in result.points] == [None, 0, None]
    assert "between d = 1.2 and 1.3" in result.warnings[0]


def test_a_degenerate_shell_at_one_point_only_is_averaged_there_with_a_warning():
    molecule = {"atoms": "N; H 1 1.0; H 1 1.0 2 a", "active_space": {"electrons": 3, "orbitals": 2}}
    result = scan({"molecule": molecule, "scan": {"variable": "a", "values": [170, 180]}})
    assert np.ptp(energies(result)[1]) < 1e-6 < np.ptp(energies(result)[0])
    assert "averaged over a degenerate shell on one side only between a = 170 and 180" in result.warnings[0]


def failing_at(call, function, failure):
    calls = iter(range(1000))

    def flaky(*args, **options):
        if next(calls) == call:
            raise failure
        return function(*args, **options)

    return flaky


@pytest.mark.parametrize(("module", "name"), [(series, "solve_shape"), (point_job, "run_system")])
def test_a_failed_point_is_marked_and_resume_does_only_that(tmp_path, monkeypatch, module, name):
    monkeypatch.setattr(module, name, failing_at(1, getattr(module, name), RunError("no luck")))
    broken = scan(SHORT, out=tmp_path)
    assert statuses(broken) == ["converged", "failed", "converged", "converged"]
    assert (broken.converged, broken.warnings) == (False, ["At r = 1.2: Failed: no luck"])
    assert "1,1.2,failed" in (tmp_path / "scan.csv").read_text()
    assert draw_scan(broken, tmp_path).exists()

    monkeypatch.setattr(point_job, "run_system", failing_at(1, point_job.run_system, AssertionError()))
    mended = scan(SHORT, out=tmp_path, resume=True)
    assert experiment.worst_error(mended) < 1.6
    assert mended.points[2:] == broken.points[2:]


def test_a_warm_start_that_does_not_converge_is_redone_cold(tmp_path, monkeypatch):
    counts, run_system = [], point_job.run_system

    def only_cold_converges(*args, previous=None, **options):
        result = run_system(*args, previous=previous, **options)
        counts.append(result.evaluations.total)
        return result.model_copy(update={"converged": previous is None})

    monkeypatch.setattr(point_job, "run_system", only_cold_converges)
    result = scan(SHORT, out=tmp_path)
    assert (result.converged, len(counts), result.evaluations.total) == (True, 7, sum(counts))
    assert scan(SHORT, out=tmp_path, resume=True) == result


def test_an_interrupted_scan_resumes_to_the_unbroken_one(tmp_path, monkeypatch):
    interrupt = failing_at(25, lambda progress: None, KeyboardInterrupt())
    with monkeypatch.context() as patch:
        patch.setattr(point_job, "run_system", partial(point_job.run_system, progress=interrupt))
        with pytest.raises(KeyboardInterrupt):
            scan(SHORT, out=tmp_path)
    assert "pending" in statuses(load_scan(tmp_path))
    assert scan(SHORT, out=tmp_path, resume=True) == scan(SHORT)


def test_a_refused_scan_does_not_block_the_corrected_one(tmp_path):
    with pytest.raises(InputError, match=r"method\.weights"):
        scan(load_config(SHORT, ["method.weights=[1]"]), out=tmp_path)
    assert scan(SHORT, out=tmp_path).converged


def test_resume_with_a_raised_budget_finishes_the_points(tmp_path):
    assert not scan(load_config(SHORT, ["method.max_evaluations=14"]), out=tmp_path).converged
    raised = load_config(SHORT, ["method.max_evaluations=1000"])
    assert experiment.worst_error(scan(raised, out=tmp_path, resume=True)) < 1.6


@pytest.mark.parametrize(
    ("values", "expected"),
    [([3, 2, 1], 16), ([3, 2], 14), ([3, 2, 1.9], 14), ([3, 2.9, 2], 9), ([3, 5, 6], 9), ([3], 9)],
)
def test_angles_follow_a_parabola_but_not_over_leaps_or_turns(values, expected):
    result = run("h2")

    def at(value):
        state = result.states[0].model_copy(update={"parameters": [value**2]})
        return value, result.model_copy(update={"states": [state, *result.states[1:]]})

    start = warm_start([at(value) for value in values], 4)
    assert [state.parameters for state in start.states] == [[pytest.approx(expected)], [], []]


def test_an_earlier_scan_is_protected(tmp_path):
    scan(SHORT, out=tmp_path)
    with pytest.raises(InputError, match="earlier scan"):
        scan(SHORT, out=tmp_path)
    with pytest.raises(InputError, match=r"states\.count"):
        scan(load_config(SHORT, ["states.count=2"]), out=tmp_path, resume=True)
    stored = tmp_path / "scan.json"
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        scan(SHORT, out=tmp_path, resume=True)


def test_local_processes_survive_a_killed_worker(tmp_path):
    others, killed = set(multiprocessing.active_children()), []

    def kill_one(so_far):
        if "converged" in statuses(so_far) and not killed:
            killed.append((set(multiprocessing.active_children()) - others).pop())
            killed[0].kill()

    result = scan(load_config("h2-curve", ["scan.points=6"]), out=tmp_path, workers=2, progress=kill_one)
    assert experiment.worst_error(result) < 1.6
    assert [point.started_from for point in result.points] == [None, 0, 1, None, 3, 4]
    assert killed[0].exitcode == -signal.SIGKILL
    assert set(multiprocessing.active_children()) <= others


def test_dask_survives_a_worker_killed_midway(tmp_path):
    config, marker = load_config("h2-curve", ["scan.points=6"]), tmp_path / "killed"

    def die_once_in_a_warm_point():
        solve = point_job.run_system

        def die(progress):
            with suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

        point_job.run_system = lambda *args, **options: solve(
            *args, **options, progress=die if options.get("previous") else None
        )

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster, set_as_default=False) as client:
        client.run(die_once_in_a_warm_point)
        result = scan(config, out=tmp_path, scheduler=cluster.scheduler_address)
    assert marker.exists()
    assert experiment.worst_error(result) < 1.6
    assert scan(config, out=tmp_path, resume=True) == result


@pytest.mark.parametrize(("lost", "message"), [("workers", "no workers"), ("scheduler", "no longer answers")])
def test_a_scan_stops_when_its_cluster_is_lost_and_resumes_later(tmp_path, monkeypatch, lost, message):
    monkeypatch.setattr("qvqa.scans.workers._VACANT_SECONDS", 0.1)
    monkeypatch.setattr("qvqa.scans.running._POLL_SECONDS", 0.1)
    options = {"n_workers": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "3s"})  # for the orphaned worker
    with impatient, LocalCluster(**options, dashboard_address=None, silence_logs=50) as cluster:

        def lose(so_far):
            if statuses(so_far).count("converged") == 1:
                cluster.sync(cluster.workers[0].close if lost == "workers" else cluster.scheduler.close)

        with pytest.raises(RunError, match=f"{message}.*--resume"):
            scan(SHORT, out=tmp_path, scheduler=cluster.scheduler_address, progress=lose)
    assert statuses(load_scan(tmp_path)) == ["converged", "pending", "pending", "pending"]
    assert experiment.worst_error(scan(SHORT, out=tmp_path, resume=True)) < 1.6


def test_one_unconverged_point_makes_the_scan_unconverged(monkeypatch):
    solve = point_job.run_system

    def doubt_the_last(system, config, **options):
        is_last = config.geometries()[0].distances().min() > 5
        return solve(system, config, **options).model_copy(update={"converged": not is_last})

    monkeypatch.setattr(point_job, "run_system", doubt_the_last)
    result = scan(SHORT)
    assert (result.converged, statuses(result)) == (False, ["converged"] * 3 + ["unconverged"])


def test_a_point_keeps_the_files_charge_and_ghosts(tmp_path):
    (tmp_path / "a.inp").write_text("* xyz 1 2\nH 0 0 0\nH: 0 0 -1\nH 0 0 {r}\n*\n")
    grid = {"variable": "r", "values": [1.0, 1.1]}
    result = scan({"molecule": {"xyz": tmp_path / "a.inp"}, "scan": grid}, out=tmp_path)
    alone = run(json.loads((tmp_path / "points/0001/run.json").read_text())["config"])
    assert [state.energy for state in alone.states] == pytest.approx(energies(result)[1], abs=1e-4)
    assert (alone.states[0].s_squared, result.warnings) == (pytest.approx(0.75), [])


def test_paid_jobs_are_not_sent_to_workers_without_a_journal():
    with pytest.raises(InputError, match="no journal"):
        scan(load_config(SHORT, ["backend.kind=ibm"]), scheduler="inproc://unused")


def test_a_scheduler_that_cannot_be_reached(monkeypatch):
    monkeypatch.setattr("qvqa.scans.workers._CONNECT_SECONDS", 0.2)
    with pytest.raises(InputError, match="tcp://host:8786"):
        scan(SHORT, scheduler="nope://")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="No Dask scheduler answers"):
            scan(SHORT, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
