"""The IBM code path, on Runtime's local mode. The service is a stand-in, and failures enter at the jobs."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qvqa.backends import jobs
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect
from qvqa.backends.qiskit import kinds
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.cost import estimate
from qvqa.errors import InputError, RunError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.running import run
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation, Overlap

TOKEN = "tok3n-that-must-stay-secret"
ENDINGS = {runtime.RuntimeJobFailureError: "ERROR", runtime.RuntimeInvalidStateError: "CANCELLED"}
STATE = Trial(Ansatz(2, ((0b0101, 1.0),), (Rotation((0, 2), (1, 3), 0),)), np.array([0.5]))
QUERIES = [Expectation(STATE, samples=2), Overlap(STATE, STATE._replace(parameters=np.array([0.1])))]


class Cloud:
    """Stands in for the service. `faults` gives, by job number, what its `result` raises in turn."""

    def __init__(self):
        self.jobs, self.faults, self.pauses, self.modes = [], {}, [], []
        self.shots = self.choices = 0

    def least_busy(self, **_):
        self.choices += 1
        return FakeManilaV2()

    def backend(self, name):
        if name != "fake_manila":
            raise QiskitBackendNotFoundError("No backend matches the criteria.")
        return FakeManilaV2()

    def job(self, job_id):
        return self.jobs[int(job_id)]

    def submit(self, job, program):
        number, state = len(self.jobs), SimpleNamespace(status="DONE")
        self.shots += program.shots * sum(item.size() for item in program.items)

        def result():
            if faults := self.faults.get(number):
                state.status = ENDINGS.get(type(faults[0]), "RUNNING")
                raise faults.pop(0)
            return job.result()

        self.jobs.append(
            SimpleNamespace(result=result, status=lambda: state.status, job_id=lambda: str(number))
        )
        return self.jobs[-1]


@pytest.fixture(autouse=True)
def cloud(monkeypatch):
    cloud, execute = Cloud(), runtime.Executor.run

    def submit(self, program, **settings):
        cloud.modes.append(self.mode)
        self.options.simulator.seed_simulator = len(cloud.jobs)
        return cloud.submit(execute(self, program, **settings), program)

    monkeypatch.setattr(runtime, "QiskitRuntimeService", lambda name: cloud)
    monkeypatch.setattr(runtime.Executor, "run", submit)
    monkeypatch.setattr(jobs, "time", SimpleNamespace(sleep=cloud.pauses.append))
    monkeypatch.setenv("QISKIT_IBM_TOKEN", TOKEN)
    return cloud


def config_of(*overrides):
    small = [
        "backend.shots=200",
        "backend.resilience_level=0",
        "backend.max_shots=20000",
        "backend.max_jobs=5",
    ]
    return load_config("h2", ["backend.kind=ibm", "states.count=1", *small, *overrides])


def connected(*overrides, supplied=None):
    config, ledger = config_of(*overrides), Ledger()
    system = build_system(config)
    return connect(system, config, ledger, supplied), ledger, ExactBackend(system)


def failure():
    return runtime.RuntimeJobFailureError(f"calibration under way, for key {TOKEN}")


@pytest.mark.parametrize(("kind", "level"), [("ibm", 0), ("ibm", 1), ("fake", 2)])
def test_each_resilience_level_is_right_and_books_the_shots_that_it_takes(cloud, kind, level):
    connection, ledger, exact = connected(f"backend.kind={kind}", f"backend.resilience_level={level}")
    for found, true in zip(connection.backend.measure(QUERIES), exact.measure(QUERIES), strict=True):
        assert abs(found.value - true.value) < 4 * found.std + 0.03 < 0.4
    assert (ledger.jobs, ledger.shots) == (len(cloud.jobs), cloud.shots)
    assert cloud.shots <= sum(map(connection.backend.shots, QUERIES))


def test_a_users_runtime_estimator_is_booked_with_its_mitigation(cloud):
    estimator = runtime.Estimator(FakeManilaV2(), {"resilience_level": 2})
    connection, ledger, _ = connected(supplied=Supplied(estimator))
    connection.backend.measure(QUERIES[:1])
    assert ledger.shots == cloud.shots > 3 * 2 * 400
    assert estimator.options.resilience.measure_noise_learning.num_randomizations == "auto"
    estimator.options.resilience.pec_mitigation = True
    with pytest.raises(InputError, match="no budget would hold"):
        connected(supplied=Supplied(estimator))


def test_wide_overlaps_go_to_the_sampler_as_a_second_job(cloud, monkeypatch):
    monkeypatch.setattr(kinds, "_WIDEST_ESTIMATED_OVERLAP", 0)
    connection, ledger, exact = connected()
    overlap = connection.backend.measure(QUERIES)[1]
    assert overlap.value == pytest.approx(exact.measure(QUERIES)[1].value, abs=0.12)
    assert (ledger.jobs, ledger.shots, connection.jobs_per_batch) == (2, cloud.shots, 2)


@pytest.mark.parametrize(("mode", "container"), [("session", runtime.Session), ("batch", runtime.Batch)])
def test_jobs_share_one_session_which_is_closed_at_the_end(cloud, mode, container):
    run(config_of(f"backend.mode={mode}", "backend.max_jobs=3"))
    (used,) = set(cloud.modes)
    assert type(used) is container
    assert not used._active


def test_a_failed_job_is_submitted_again_and_a_lost_connection_only_waited_out(cloud, caplog):
    cloud.faults = {0: [failure()], 1: [ConnectionError("reset")]}
    connection, ledger, _ = connected()
    with caplog.at_level(logging.WARNING):
        connection.backend.measure(QUERIES)
    assert (len(cloud.jobs), ledger.jobs, ledger.shots, cloud.pauses) == (2, 2, cloud.shots, [2.0, 4.0])
    assert "calibration under way" in caplog.text
    assert TOKEN not in caplog.text


def test_a_cancelled_job_stops_the_run(cloud):
    cloud.faults = {0: [runtime.RuntimeInvalidStateError("Job was cancelled.")]}
    with pytest.raises(RunError, match="Job 0 was cancelled"):
        run(config_of())
    assert len(cloud.jobs) == 1


def test_retries_are_bounded(cloud):
    cloud.faults = {number: [failure()] for number in range(9)}
    with pytest.raises(RunError, match="failed 3 times") as error:
        run(config_of("backend.retries=2"))
    assert len(cloud.jobs) == 3
    assert TOKEN not in str(error.value)


def test_retries_never_pass_the_budget_and_a_raised_one_finishes_the_run(cloud, tmp_path):
    cloud.faults = {number: [failure()] for number in range(1, 5)}
    with pytest.raises(RunError, match=r"Raise backend\.max_jobs"):
        run(config_of("backend.retries=9"), out=tmp_path)
    with pytest.raises(RunError, match=r"Raise backend\.max_jobs"):
        run(config_of("backend.retries=9"), out=tmp_path, resume=True)
    assert len(cloud.jobs) == 5
    result = run(config_of("backend.max_jobs=10", "backend.max_shots=40000"), out=tmp_path, resume=True)
    assert len(cloud.jobs) <= 10
    assert result.evaluations.shots == cloud.shots <= 40000


def test_a_resume_collects_the_job_in_flight_on_the_same_device(cloud, tmp_path):
    unbroken = run(config_of())
    submitted = len(cloud.jobs)
    cloud.__init__()
    cloud.faults = {2: [KeyboardInterrupt()]}
    with pytest.raises(KeyboardInterrupt):
        run(config_of(), out=tmp_path)
    assert run(config_of(), out=tmp_path, resume=True) == unbroken
    assert (len(cloud.jobs), cloud.choices) == (submitted, 1)
    assert unbroken.config["backend"]["device"] == "fake_manila"
    assert not any(TOKEN.encode() in file.read_bytes() for file in tmp_path.iterdir())


def test_hardware_has_a_budget_by_default_and_an_estimate_submits_nothing(cloud):
    cost = estimate(load_config("h2", ["backend.kind=ibm", "backend.mode=session"]))
    assert (cost.device, cost.qubits, cost.two_qubit_gates, cost.warnings) == ("fake_manila", 1, 0, [])
    assert cost.max_jobs == 300
    assert cost.max_shots > cost.shots_per_step > 4096 * cost.circuits_per_step
    assert not cloud.jobs


def test_a_circuit_too_deep_for_the_device_gets_a_warning():
    cost = estimate(
        load_config("h2", ["backend.kind=fake", "method.preset=paper", "backend.mapping=jordan-wigner"])
    )
    assert (cost.qubits, cost.parameters, cost.elements) == (4, 27, 6)
    assert cost.depth > cost.two_qubit_gates > 100
    assert "too deep for fake_manila" in cost.warnings[0]


def test_an_estimate_without_shots_has_no_budget():
    cost = estimate(load_config("h2", ["method.preset=paper"]))
    assert (cost.circuits_per_step, cost.shots_per_step, cost.max_shots, cost.fidelity) == (6, 0, None, None)


def test_a_device_that_is_too_small_or_unknown_is_refused_before_any_job(cloud):
    with pytest.raises(InputError, match="needs 8 qubits, but fake_manila has 5"):
        run(load_config("h4", ["backend.kind=ibm", "backend.mapping=jordan-wigner"]))
    with pytest.raises(InputError, match="no such device"):
        run(config_of("backend.device=ibm_nowhere"))
    assert not cloud.jobs


def test_a_missing_account_is_explained(monkeypatch):
    def refuse(name):
        raise runtime.accounts.AccountNotFoundError(f"No account {name} for token={TOKEN}")

    monkeypatch.setattr(runtime, "QiskitRuntimeService", refuse)
    with pytest.raises(InputError, match=r"No account work.*save_account") as error:
        run(config_of("backend.account=work"))
    assert TOKEN not in str(error.value)


def test_a_large_fake_device_runs_on_a_patch_of_it():
    connection, _, exact = connected(
        "backend.kind=fake", "backend.device=sherbrooke", "backend.mapping=parity"
    )
    (found,) = connection.backend.measure(QUERIES[:1])
    assert connection.experiment(QUERIES[0]).circuit.num_qubits == 2
    assert found.value == pytest.approx(exact.measure(QUERIES)[0].value, abs=0.15)
