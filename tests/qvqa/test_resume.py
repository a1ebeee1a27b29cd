"""A run's folder: killed, torn, full, locked, changed and resumed."""

import errno
import json
import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from itertools import count, takewhile
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator

from qvqa import running
from qvqa.api import run
from qvqa.budget.ledger import Ledger
from qvqa.config import load_config
from qvqa.errors import InputError, RunError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.method import adaptive
from qvqa.storage import load_result
from qvqa.storage.files import load_system, save_system
from qvqa.storage.folder import locked
from qvqa.storage.journal import Journal, OtherQuestionError
from qvqa.storage.records import Appender, read_records
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Estimate, Expectation

NOISELESS = ["method.preset=paper", "method.repetitions=1", "states.count=2"]
SAMPLED = ["backend.shots=1000", "backend.max_shots=1000000"]

# One import serves all the kills: each run is a forked child that shoots itself inside a batch.
KILLER = """
import os, signal, sys
from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.config import load_config
from qvqa.api import run
from qvqa.storage import load_result
import qvqa.chemistry.build

folder, config, measure = sys.argv[1], load_config("h2", sys.argv[2:]), SampledBackend.measure
if not os.fork():  # Qiskit's threads would not survive a later fork
    run(config, out=f"{folder}/unbroken")
    os._exit(0)
os.wait()
batches = load_result(f"{folder}/unbroken").evaluations.batches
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
    monkeypatch.setattr(running, "system_for", lambda *_: pytest.fail("SCF ran again"))
    assert run(config, out=tmp_path, resume=True) == unbroken


@pytest.mark.parametrize(("cut", "litter"), [(1, b""), (11, b""), (0, b"\0" * 99), (5, b"Very torn")])
def test_a_torn_last_write_costs_at_most_that_batch(tmp_path, measured, cut, litter):
    config, journal = interrupted(tmp_path), tmp_path / "journal.bin"
    records, end, _ = read_records(journal)
    end -= sum(9 + len(record.content) for record in takewhile(lambda r: r.kind != b"V", reversed(records)))
    journal.write_bytes(journal.read_bytes()[: end - cut] + litter)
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


class Device(BaseEstimatorV2):
    """An Estimator of unknown make, so its jobs count as paid for. It can die while one of them runs."""

    def __init__(self):
        self.jobs, self.fatal = 0, None

    def run(self, pubs, *, precision=None):
        self.jobs += 1
        if self.jobs == self.fatal:
            return SimpleNamespace(
                job_id=lambda: "lost", result=lambda: interrupt_after(0)(SimpleNamespace(evaluations=0))
            )
        return StatevectorEstimator(seed=np.random.default_rng(self.jobs)).run(
            pubs, precision=0.2 * precision
        )


def test_a_journal_serves_answers_and_awaited_jobs_only_to_their_own_questions(tmp_path):
    def measure(queries):
        if queries[0].state.parameters[0] == 0.9:
            raise KeyboardInterrupt
        return [Estimate(float(queries[0].state.parameters[0]), 0.1, 7)]

    def replay(*angles, snapshot=0):
        ansatz, backend = (
            Ansatz(2, ((0b0101, 1.0),), (Rotation((0,), (1,), 0),)),
            SimpleNamespace(noisy=True, measure=measure),
        )
        with closing(Journal(tmp_path / "journal.bin", Ledger(), snapshot)) as journal:
            if snapshot is None:
                journal.mark(0)
            found = [
                journal.answer(backend, [Expectation(Trial(ansatz, np.array([a])))], True) for a in angles
            ]
            journal.check_all_replayed()
            return [estimate.value for (estimate,) in found]

    assert replay(0.3, snapshot=None) == replay(0.3 + 1e-12) == [0.3]
    with pytest.raises(KeyboardInterrupt):
        replay(0.3, 0.9)
    for angles in ([0.301], [0.3, 0.8], [0.3], []):
        with pytest.raises(OtherQuestionError):
            replay(*angles)


def test_a_stage_that_now_ends_sooner_still_counts_what_was_measured(tmp_path, measured, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        run("h4", out=tmp_path, progress=interrupt_after(10))
    due, calls = adaptive._due, count()
    monkeypatch.setattr(adaptive, "_due", lambda *arguments: due(*arguments) if next(calls) else [])
    result = run("h4", out=tmp_path, resume=True)
    assert result.evaluations.total == sum(measured)


def errors(result):
    return [abs(state.energy - state.exact_energy) for state in result.states]


@pytest.mark.parametrize("name", ["h4-chain", "lih"])
def test_a_run_resumes_from_any_stage_as_the_unbroken_one_ends(tmp_path, measured, name):
    unbroken = run(name)
    for share in (0.1, 0.4, 0.7, 0.9):
        with pytest.raises(KeyboardInterrupt):
            run(name, out=tmp_path, resume=True, progress=interrupt_after(share * unbroken.evaluations.total))
    assert run(name, out=tmp_path, resume=True) == unbroken
    assert sum(measured) == 2 * unbroken.evaluations.total


@pytest.mark.parametrize(
    ("name", "overrides", "change"),
    [
        ("h4-chain", [], "method.tolerance=5e-5"),
        ("lih", [], "method.tolerance=2e-4"),
        ("lih", [], "method.optimizer=l-bfgs-b"),
        ("h2", ["method.preset=paper"], "method.tolerance=5e-5"),  # a single long stage
    ],
)
def test_a_run_goes_on_under_other_settings_and_keeps_its_counts(tmp_path, measured, name, overrides, change):
    config = load_config(name, overrides)
    whole = run(config).evaluations.total
    measured.clear()
    with pytest.raises(KeyboardInterrupt):
        run(config, out=tmp_path, progress=interrupt_after(0.8 * whole))
    before = sum(measured)
    result = run(load_config(config, [change]), out=tmp_path, resume=True)
    assert result.converged
    assert max(errors(result)) < 1.6e-3
    assert result.evaluations.total == sum(measured) <= before + 0.6 * whole
    assert f"{change.partition('=')[0]} changed" in result.notes[0]
    assert run(load_config(config, [change]), out=tmp_path, resume=True) == result


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    loose = run(load_config("h4-chain", ["method.tolerance=2e-2"]), out=tmp_path)
    tight = run("h4-chain", out=tmp_path, resume=True)
    assert max(errors(tight)) < 2e-4 < max(errors(loose))
    assert tight.history[0] == loose.history[0]


@pytest.mark.parametrize("in_flight", [False, True])
def test_a_paid_run_finishes_after_a_constant_of_the_method_has_changed(tmp_path, monkeypatch, in_flight):
    config, device = load_config("h2", ["backend.shots=100", "backend.max_shots=2000000"]), Device()
    device.fatal = 3 if in_flight else None
    with pytest.raises(KeyboardInterrupt):
        run(config, device, out=tmp_path, progress=None if in_flight else interrupt_after(1))
    monkeypatch.setattr("qvqa.budget.shares.SEARCH_STAGE", 0.6)
    result = run(config, device, out=tmp_path, resume=True)
    assert "went on from its last state" in result.notes[0]
    assert max(errors(result)) < 5e-3
    assert result.evaluations.batches == device.jobs
    assert result.evaluations.shots <= config.backend.max_shots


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
    assert result.converged
    assert max(errors(result)) < 1.6e-3
    assert result.states[0].energy_std < 0.2 * stopped.states[0].energy_std or not stopped.converged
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


@pytest.mark.parametrize("name", ["run.json", "result.json", "integrals.npz", "journal.bin", "search.json"])
def test_a_newer_format_and_a_damaged_file_are_refused(tmp_path, name):
    run("h2", out=tmp_path)
    path = tmp_path / name
    if name.endswith(".json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    elif name.endswith(".npz"):
        np.savez(path, format_version=3)
    else:
        path.write_bytes(b"qvqa journal 3\n")
    with pytest.raises(InputError, match=f"{name}: has format version 3"):
        run("h2", out=tmp_path, resume=True)
    path.write_bytes(b"\x80\x04nonsense")
    with pytest.raises(InputError, match=f"{name}: is damaged"):
        run("h2", out=tmp_path, resume=True)


def test_the_journal_takes_little_more_than_a_number_for_each_evaluation(tmp_path):
    spent = run("lih", out=tmp_path).evaluations
    answers = [record for record in read_records(tmp_path / "journal.bin").records if record.kind == b"V"]
    assert sum(len(record.content) for record in answers) == 8 * spent.total + 12 * spent.batches


def test_nevpt2_is_not_added_to_states_that_were_stored_in_other_orbitals(tmp_path):
    molecule = {"atoms": "Li 0 0 0; H 0 0 1.6", "active_space": {"electrons": 2, "orbitals": 2}}
    config = load_config({"molecule": molecule, "states": {"count": 1}})
    result, system = run(config, out=tmp_path), load_system(tmp_path / "integrals.npz")
    flipped = system.one_body * np.array([[1, -1], [-1, 1]])
    save_system(tmp_path / "integrals.npz", replace(system, one_body=flipped))
    with pytest.raises(InputError, match="NEVPT2 would be wrong"):
        run(load_config(config, ["method.correction=nevpt2"]), out=tmp_path, resume=True)
    assert load_result(tmp_path) == result
