"""A run's folder: killed, torn, full, locked, changed and resumed."""

import errno
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from qvqa import running
from qvqa.budget.ledger import Ledger
from qvqa.config import load_config
from qvqa.errors import InputError, RunError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.running import run
from qvqa.storage import load_result
from qvqa.storage.files import load_system
from qvqa.storage.folder import locked
from qvqa.storage.journal import Journal
from qvqa.storage.records import Appender, read_records
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Estimate, Expectation

NOISELESS = ["method.preset=paper", "method.repetitions=1", "states.count=2"]
SAMPLED = ["backend.shots=1000", "backend.max_shots=1000000"]
STORED_RUN = Path(__file__).parent / "stored-run-1"

# One import serves all the kills: each run is a forked child that shoots itself inside a batch.
KILLER = """
import os, signal, sys
from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.config import load_config
from qvqa.running import run

folder, config, measure = sys.argv[1], load_config("h2", sys.argv[2:]), SampledBackend.measure
batches = run(config, out=f"{folder}/unbroken").evaluations.batches
for point in (0, 1, batches // 2, batches - 1):
    if not os.fork():
        def fatal(self, queries, left=iter(range(point, -1, -1))):
            return measure(self, queries) if next(left) else os.kill(os.getpid(), signal.SIGKILL)
        SampledBackend.measure = fatal
        run(config, out=f"{folder}/{point}")
        os._exit(0)
    assert os.WTERMSIG(os.wait()[1]) == signal.SIGKILL
"""


@pytest.fixture
def measured(monkeypatch):
    """The size of each batch that the built-in simulator really answers."""
    sizes = []

    def counted(connect):
        def connected(*arguments):
            connection = connect(*arguments)
            measure = connection.backend.measure
            connection.backend.measure = lambda queries: sizes.append(len(queries)) or measure(queries)
            return connection

        return connected

    monkeypatch.setattr(running, "connect", counted(running.connect))
    return sizes


def interrupt_after(evaluations):
    def progress(moment):
        if moment.evaluations >= evaluations:
            raise KeyboardInterrupt

    return progress


def interrupted(folder, overrides=NOISELESS):
    with pytest.raises(KeyboardInterrupt):
        run(load_config("h2", overrides), out=folder, progress=interrupt_after(20))
    return load_config("h2", overrides)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_killed_run_resumes_to_the_unbroken_result_and_repeats_one_batch(tmp_path, measured):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-c", KILLER, tmp_path, *SAMPLED], check=True, env=environment, timeout=280
    )
    unbroken, killed = load_result(tmp_path / "unbroken"), sorted(tmp_path.glob("[0-9]*"))
    assert len(killed) == 4
    for folder in killed:
        measured.clear()
        assert run(load_config("h2", SAMPLED), out=folder, resume=True) == unbroken == load_result(folder)
        assert len(measured) == unbroken.evaluations.batches - int(folder.name)


@pytest.mark.parametrize("overrides", [NOISELESS, [*SAMPLED, "backend.kind=aer", "backend.max_shots=100000"]])
def test_ctrl_c_loses_nothing_and_the_saved_integrals_are_used(tmp_path, monkeypatch, overrides):
    unbroken = run(load_config("h2", overrides))
    config = interrupted(tmp_path, overrides)
    monkeypatch.setattr(running, "build_system", None)
    assert run(config, out=tmp_path, resume=True) == unbroken


@pytest.mark.parametrize(("cut", "litter"), [(1, b""), (11, b""), (0, b"\0" * 99), (5, b"Very torn")])
def test_a_torn_last_write_costs_at_most_that_batch(tmp_path, measured, cut, litter):
    config, journal = interrupted(tmp_path), tmp_path / "journal.bin"
    journal.write_bytes(journal.read_bytes()[: -cut or None] + litter)
    result = run(config, out=tmp_path, resume=True)
    assert len(measured) == result.evaluations.batches + bool(cut)
    assert result == run(config)
    assert read_records(journal)[1] == journal.stat().st_size


def test_a_full_disk_is_reported_and_the_run_resumes(tmp_path, monkeypatch):
    class Filling:
        def __init__(self, file):
            self.file, self.room, self.fileno, self.close = file, 500, file.fileno, file.close

        def write(self, data):
            if not self.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            written = self.file.write(data[: self.room])
            self.room -= written
            return written

    def fill(self, *arguments, start=Appender.__init__):
        start(self, *arguments)
        self._file = Filling(self._file)

    config = load_config("h2", NOISELESS)
    with monkeypatch.context() as patch:
        patch.setattr(Appender, "__init__", fill)
        with pytest.raises(RunError, match=r"journal\.bin: cannot be written \(No space"):
            run(config, out=tmp_path)
    assert run(config, out=tmp_path, resume=True) == run(config)


def test_damage_inside_the_journal_is_refused_and_left_alone(tmp_path):
    config, journal = interrupted(tmp_path), tmp_path / "journal.bin"
    damaged = bytearray(journal.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    journal.write_bytes(damaged)
    with pytest.raises(InputError, match="is damaged at byte"):
        run(config, out=tmp_path, resume=True)
    assert journal.read_bytes() == damaged


def test_answers_to_other_questions_are_not_replayed(tmp_path, caplog, measured):
    config = interrupted(tmp_path / "a")
    interrupted(tmp_path / "b", [*NOISELESS, "method.seed=1"])
    shutil.copy(tmp_path / "b" / "journal.bin", tmp_path / "a")
    assert run(config, out=tmp_path / "a", resume=True) == run(config)
    assert "answers other questions" in caplog.text
    (tmp_path / "a" / "result.json").unlink()
    measured.clear()
    run(config, out=tmp_path / "a", resume=True)
    assert not measured


def test_a_paid_answer_is_replayed_through_rounding_but_never_dropped(tmp_path):
    def answer(angle, resume=True):
        query = Expectation(Trial(Ansatz(2, ((0b0101, 1.0),), (Rotation((0,), (1,), 0),)), np.array([angle])))
        backend = SimpleNamespace(noisy=True, measure=lambda _: [Estimate(angle, 0.1, 7)])
        with closing(Journal(tmp_path / "journal.bin", Ledger(), resume)) as journal:
            return journal.answer(backend, [query], paid=True)

    assert answer(0.3, resume=False) == answer(0.3 + 1e-12) == [(0.3, 0.1, 7)]
    with pytest.raises(InputError, match="batch 1 of 1 answers other questions"):
        answer(0.301)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("states.count=3", "states.count was 2 and is now 3"),
        ("backend.shots=10", "backend.shots was unset and is now 10"),
        ("molecule.basis=6-31g", "molecule.basis was"),
        ("molecule.atoms=H 0 0 0; H 0 0 0.8", "the geometry differs"),
        ("method.max_evaluations=50", "not lower it"),
    ],
)
def test_a_resume_refuses_another_problem(tmp_path, change, message):
    config = interrupted(tmp_path)
    with pytest.raises(InputError, match=message):
        run(load_config(config, [change]), out=tmp_path, resume=True)


def test_a_geometry_file_counts_by_its_content(tmp_path):
    for name, length in (("a", 0.7), ("moved", 0.7), ("edited", 0.8)):
        (tmp_path / f"{name}.xyz").write_text(f"H 0 0 0\nH 0 0 {length}\n")
    first, moved, edited = (
        {"molecule": {"xyz": tmp_path / f"{name}.xyz"}} for name in ("a", "moved", "edited")
    )
    assert run(first, out=tmp_path / "run") == run(moved, out=tmp_path / "run", resume=True)
    with pytest.raises(InputError, match="the geometry differs"):
        run(edited, out=tmp_path / "run", resume=True)


@pytest.mark.parametrize(
    ("overrides", "key", "low", "high"),
    [
        ([*NOISELESS, "method.repetitions=2"], "method.max_evaluations", 40, 5000),
        (SAMPLED, "backend.max_shots", 30_000, 8_000_000),
    ],
)
def test_a_raised_budget_goes_on_from_where_the_run_stopped(tmp_path, measured, overrides, key, low, high):
    stopped = run(load_config("h2", [*overrides, f"{key}={low}"]), out=tmp_path)
    config = load_config("h2", [*overrides, f"{key}={high}"])
    with pytest.raises(KeyboardInterrupt):
        run(config, out=tmp_path, resume=True, progress=interrupt_after(stopped.evaluations.total + 1))
    result = run(config, out=tmp_path, resume=True)
    assert (stopped.converged, result.converged) == (False, True)
    assert result.evaluations.total == sum(measured)
    assert result.evaluations.shots <= high
    section, name = key.split(".")
    assert result.config[section][name] == high


def test_a_folder_is_neither_overwritten_nor_shared(tmp_path, measured):
    result = run("h2", out=tmp_path)
    with pytest.raises(InputError, match="holds an earlier run"):
        run("h2", out=tmp_path)
    with locked(tmp_path), pytest.raises(InputError, match="another run is writing"):
        run("h2", out=tmp_path, resume=True)
    assert run("h2", out=tmp_path, resume=True) == result
    assert len(measured) == result.evaluations.batches


def test_a_folder_must_exist_to_resume_and_be_no_file(tmp_path):
    with pytest.raises(InputError, match="no run to resume"):
        run("h2", out=tmp_path / "typo", resume=True)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used as a run's folder"):
        run("h2", out=tmp_path / "file")


def test_a_run_refused_before_it_measured_does_not_block_its_folder(tmp_path):
    with pytest.raises(InputError, match="must be at least"):
        run(load_config("h2", ["method.max_evaluations=1"]), out=tmp_path)
    assert run("h2", out=tmp_path).converged


@pytest.mark.parametrize("name", ["run.json", "result.json", "integrals.npz", "journal.bin"])
def test_a_newer_format_and_a_damaged_file_are_refused(tmp_path, name):
    run("h2", out=tmp_path)
    path = tmp_path / name
    if name.endswith(".json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    elif name.endswith(".npz"):
        np.savez(path, format_version=2)
    else:
        path.write_bytes(b"qvqa journal 2\n")
    with pytest.raises(InputError, match=f"{name}: has format version 2"):
        run("h2", out=tmp_path, resume=True)
    path.write_bytes(b"\x80\x04nonsense")
    with pytest.raises(InputError, match=f"{name}: is damaged"):
        run("h2", out=tmp_path, resume=True)


def test_the_journal_takes_about_a_number_for_each_evaluation(tmp_path):
    spent = run(load_config("h2", NOISELESS), out=tmp_path).evaluations
    assert (tmp_path / "journal.bin").stat().st_size < 500 + 8 * spent.total + 21 * spent.batches


def test_a_run_stored_in_format_1_still_opens(tmp_path):
    folder = shutil.copytree(STORED_RUN, tmp_path / "run")
    result = load_result(folder)
    assert [round(state.energy, 2) for state in result.states] == [-1.14, -0.52, -0.16]
    assert load_system(folder / "integrals.npz").n_orbitals == 2
    Journal(folder / "journal.bin", ledger := Ledger(), resume=True).close()
    assert ledger.batches == result.evaluations.batches
    config = json.loads((folder / "run.json").read_text())["config"]
    assert run(config, out=folder, resume=True) == result
