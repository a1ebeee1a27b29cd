"""The IBM code path, on Runtime's own classes with a stand-in for the service."""

import logging
import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit_ibm_runtime import server_side
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from experiments.ibm_service import Service
from qvqa.api import run
from qvqa.backends import jobs
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect
from qvqa.backends.qiskit import primitives
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.cost import estimate
from qvqa.errors import InputError, RunError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation, Overlap

TOKEN = "tok3n-that-must-stay-secret"
STATE = Trial(Ansatz(2, ((0b0101, 1.0),), (Rotation((0, 2), (1, 3), 0),)), np.array([0.5]))
HARTREE_FOCK = Trial(Ansatz(2, ((0b0101, 1.0),)), np.empty(0))
QUERIES = [
    Expectation(STATE, samples=2, mitigated=True),
    Overlap(STATE, STATE._replace(parameters=np.array([0.1])), mitigated=True),
]
FAILED = {"status": "Failed", "reason": f"calibration under way, for key {TOKEN}"}


@pytest.fixture(autouse=True)
def service(monkeypatch):
    with Service("manila").installed() as service:
        service.pauses = []
        monkeypatch.setattr(jobs, "time", SimpleNamespace(sleep=service.pauses.append))
        monkeypatch.setenv("QISKIT_IBM_TOKEN", TOKEN)
        yield service


def config_of(*overrides):
    small = [
        "backend.shots=200",
        "backend.resilience_level=0",
        "backend.max_shots=20000",
        "backend.max_jobs=5",
    ]
    return load_config("h2", ["backend.kind=ibm", "states.count=1", *small, *overrides])


@cache
def h2():
    return build_system(config_of())


def connected(*overrides, supplied=None, ledger=None):
    ledger = ledger or Ledger()
    return connect(h2(), config_of(*overrides), ledger, supplied), ledger


def assert_right(backend, queries=QUERIES, bias=0.0):
    for found, true in zip(backend.measure(queries), ExactBackend(h2()).measure(queries), strict=True):
        assert abs(found.value - true.value) < 4 * found.std + bias < 0.4


@pytest.mark.parametrize(("level", "bias"), [(0, 0.03), (1, 0.0), (2, 0.0)])
def test_each_resilience_level_is_right_and_books_the_shots_that_it_takes(service, level, bias):
    connection, ledger = connected(f"backend.resilience_level={level}", "backend.shots=1024")
    assert_right(connection.backend, bias=bias)
    (job,) = service.submissions
    assert (ledger.jobs, ledger.shots, job.bits, job.twirled) == (1, job.executions, 1, level == 2)
    assert 0.8 < job.executions / sum(map(connection.backend.shots, QUERIES)) <= 1


@pytest.mark.parametrize(("own", "ours"), [(2, 0), (1, 2), (0, 1)])
def test_a_users_runtime_estimator_is_booked_with_its_mitigation(service, own, ours):
    estimator = runtime.Estimator(service.device, {"resilience_level": own})
    connection, ledger = connected(f"backend.resilience_level={ours}", supplied=Supplied(estimator))
    assert_right(connection.backend, QUERIES[:1])
    assert ledger.shots == service.shots <= connection.backend.shots(QUERIES[0])
    assert estimator.options.resilience.measure_noise_learning.num_randomizations == "auto"


def test_estimators_that_choose_their_own_shots_are_refused(service):
    cancelling = runtime.Estimator(service.device)
    cancelling.options.resilience.pec_mitigation = True
    with warnings.catch_warnings(action="ignore"):
        deprecated = server_side.EstimatorV2(FakeManilaV2())
    for estimator in (cancelling, deprecated):
        with pytest.raises(InputError, match="no budget would hold"):
            connected(supplied=Supplied(estimator))


@pytest.mark.parametrize("twirled", [False, True])
def test_an_overlap_without_angles_reads_all_its_shots(service, twirled):
    sampler = runtime.Sampler(service.device, {"twirling": {"enable_measure": twirled}})
    supplied = Supplied(runtime.Estimator(service.device), sampler)
    connection, ledger = connected(
        "backend.shots=256", "backend.max_shots_per_circuit=128", supplied=supplied
    )
    (found,) = connection.backend.measure([Overlap(HARTREE_FOCK, HARTREE_FOCK, samples=4)])
    assert found.shots == ledger.shots == service.shots == 1024
    assert 0.9 < found.value < 1
    assert found.std < 0.01


def test_a_large_batch_is_split_into_jobs_within_the_limit(service, monkeypatch):
    monkeypatch.setattr(primitives, "MOST_EXECUTIONS", 20_000)
    connection, ledger = connected("backend.shots=10000", "backend.resilience_level=1")
    assert_right(connection.backend)
    assert max(job.executions for job in service.submissions) <= 20_000 < service.shots == ledger.shots
    assert ledger.jobs == len(service.submissions) <= 1 + service.shots // connection.shots_per_job


def test_slow_circuits_are_split_to_stay_within_the_time_limit(service, monkeypatch):
    monkeypatch.setattr(primitives, "_MOST_SECONDS", 1.0)
    assert_right(connected("backend.shots=1000")[0].backend, bias=0.03)
    assert max(job.executions for job in service.submissions) < 2000 < service.shots


@pytest.mark.parametrize(("key", "declared"), [(500, 100_000), (100_000, 500)])
def test_no_circuit_gets_more_shots_than_the_config_or_the_device_allows(service, key, declared):
    service.device.configuration().max_shots = declared
    connection, _ = connected("backend.shots=5000", f"backend.max_shots_per_circuit={key}")
    assert_right(connection.backend, bias=0.03)
    assert 400 <= service.submissions[0].shots <= 500
    assert service.shots > 20_000


@pytest.mark.parametrize(("mode", "container"), [("session", runtime.Session), ("batch", runtime.Batch)])
def test_jobs_share_one_session_which_is_closed_at_the_end(monkeypatch, mode, container):
    modes, execute = [], runtime.Executor.run
    monkeypatch.setattr(
        runtime.Executor,
        "run",
        lambda self, *given, **named: modes.append(self.mode) or execute(self, *given, **named),
    )
    run(config_of("backend.kind=fake", f"backend.mode={mode}", "backend.max_jobs=3"))
    (used,) = set(modes)
    assert type(used) is container
    assert not used._active


def test_a_failed_job_is_submitted_again_and_a_lost_connection_only_waited_out(service, caplog):
    service.states |= {0: [FAILED], 1: [RequestsApiError("reset")]}
    service.replies[1] = [RequestsApiError("bad gateway", 502)]
    connection, ledger = connected()
    with caplog.at_level(logging.WARNING):
        connection.backend.measure(QUERIES)
    assert (len(service.submissions), ledger.jobs, ledger.shots) == (2, 2, service.shots)
    assert service.pauses == [2.0, 4.0, 8.0]
    assert "calibration under way" in caplog.text
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"status": "Cancelled"}, "Job 0 was cancelled"),
        ({"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}, "not sent again"),
        ({"status": "Failed", "reason": "Too many executions", "reason_code": 1520}, "not sent again"),
        ({"status": "Failed", "reason": "Error in the validation process of the job"}, "not sent again"),
    ],
)
def test_a_job_that_would_fail_again_is_not_sent_again(service, state, message):
    service.states[0] = [state]
    with pytest.raises(RunError, match=message):
        connected()[0].backend.measure(QUERIES)
    assert len(service.submissions) == 1


@pytest.mark.parametrize(("reason", "charged"), [("429 too many pending jobs", 1), ("Read timed out", 3)])
def test_a_refused_submission_is_not_charged(service, reason, charged):
    service.refusals[0] = [runtime.IBMRuntimeError(f"Failed to run program: {reason}")] * 2
    connection, ledger = connected()
    connection.backend.measure(QUERIES)
    assert (ledger.jobs, ledger.shots) == (charged, charged * service.shots)


@pytest.mark.parametrize("reply", ["", "{}", RequestsApiError("404 Not Found", 404)])
def test_a_lost_result_is_explained_and_a_resume_submits_the_job_again(service, tmp_path, reply):
    service.replies[1] = [reply] * 99
    with pytest.raises(RunError, match="Job 1 finished, but gave no usable result"):
        run(config_of("backend.max_jobs=40", "backend.max_shots=4000"), out=tmp_path)
    assert len(service.submissions) == 2
    result = run(config_of("backend.max_jobs=40", "backend.max_shots=8000"), out=tmp_path, resume=True)
    assert result.evaluations.shots == service.shots
    assert result.states[0].energy == pytest.approx(result.states[0].exact_energy, abs=0.1)


def test_a_long_wait_is_reported_and_ends_when_the_quota_does(service, caplog):
    service.states[0] = [{"status": "Queued"}] * 150
    connection, ledger = connected()
    with caplog.at_level(logging.WARNING):
        connection.backend.measure(QUERIES)
    assert "Job 0 is still queued after 1 min" in caplog.text
    assert 2 < caplog.text.count("still queued") < 6
    service.states[1] = [{"status": "Queued"}] * 999
    service.usage = iter([{}, {"usage_limit_reached": True}]).__next__
    with pytest.raises(RunError, match="no device time left"):
        connection.backend.measure(QUERIES)
    assert list(ledger.in_flight.values()) == ["1"]


def test_a_job_that_the_quota_cannot_pay_for_is_not_submitted(service):
    service.seconds_left = 1
    connection, ledger = connected()
    with pytest.raises(RunError, match="the account has 1 s left"):
        connection.backend.measure(QUERIES)
    assert (connection.quota(), ledger.jobs, service.submissions) == (1, 0, [])


def test_retries_are_bounded(service):
    service.states |= {number: [FAILED] for number in range(9)}
    with pytest.raises(RunError, match="failed 3 times") as error:
        run(config_of("backend.retries=2"))
    assert len(service.submissions) == 3
    assert TOKEN not in str(error.value)


def test_retries_never_pass_the_budget_and_a_raised_one_finishes_the_run(service, tmp_path):
    service.states |= {number: [FAILED] for number in range(1, 5)}
    with pytest.raises(RunError, match=r"Raise backend\.max_jobs"):
        run(config_of("backend.retries=9"), out=tmp_path)
    with pytest.raises(RunError, match=r"Raise backend\.max_jobs"):
        run(config_of("backend.retries=9"), out=tmp_path, resume=True)
    assert len(service.submissions) == 5
    result = run(config_of("backend.max_jobs=10", "backend.max_shots=40000"), out=tmp_path, resume=True)
    assert len(service.submissions) <= 10
    assert result.evaluations.shots == service.shots <= 40000


def test_a_resume_collects_the_job_in_flight_on_the_same_qubits(service, tmp_path):
    config = config_of("backend.resilience_level=1")
    unbroken = run(config)
    with Service("manila").installed() as broken:
        broken.states[2] = [KeyboardInterrupt()]
        with pytest.raises(KeyboardInterrupt):
            run(config, out=tmp_path)
        for qubit, readout in enumerate(broken.device.target["measure"].values()):
            readout.error = 0.1 - 0.02 * qubit  # a new calibration, by which another qubit is the best
        assert run(config, out=tmp_path, resume=True) == unbroken
    assert (broken.submissions, broken.choices) == (service.submissions, 1)
    assert unbroken.config["backend"]["device"] == service.device.name
    assert not any(TOKEN.encode() in file.read_bytes() for file in tmp_path.iterdir())


def test_a_job_in_flight_never_answers_other_questions(service):
    connection, ledger = connected()
    service.states[0] = [KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        connection.backend.measure(QUERIES[:1])
    ledger.batches -= 1
    assert_right(
        connection.backend, [Expectation(STATE._replace(parameters=np.array([1.5])), samples=2)], 0.05
    )
    assert len(service.submissions) == 2


def test_hardware_has_a_budget_by_default_and_an_estimate_submits_nothing(service):
    cost = estimate(load_config("h2", ["backend.kind=ibm", "backend.mode=session"]))
    assert (cost.device, cost.qubits, cost.two_qubit_gates, cost.warnings) == (service.device.name, 1, 0, [])
    assert cost.max_jobs == 300
    assert cost.max_shots > cost.shots_per_step > cost.circuits_per_step
    assert not service.submissions


def test_a_circuit_too_deep_for_the_device_gets_a_warning():
    keys = ["backend.kind=fake", "backend.synthesis=gates", "backend.mapping=parity"]
    cost = estimate(load_config("h3", keys))
    assert cost.depth > cost.two_qubit_gates > 10
    assert "too deep for fake_manila" in cost.warnings[0]


def test_an_estimate_without_shots_has_no_budget():
    cost = estimate(load_config("h2", ["method.preset=paper"]))
    assert (cost.circuits_per_step, cost.shots_per_step, cost.max_shots, cost.fidelity) == (6, 0, None, None)


def test_a_device_that_is_too_small_or_unknown_is_refused_before_any_job(service):
    with pytest.raises(InputError, match=r"needs 8 qubits, but \w+manila has 5"):
        run(load_config("h4", ["backend.kind=ibm", "backend.mapping=jordan-wigner"]))
    with pytest.raises(InputError, match="no such device"):
        run(config_of("backend.device=ibm_nowhere"))
    assert not service.submissions


def test_a_missing_account_is_explained():
    def refuse(name):
        raise runtime.accounts.AccountNotFoundError(f"No account {name} for token={TOKEN}")

    runtime.QiskitRuntimeService.side_effect = refuse
    with pytest.raises(InputError, match=r"No account work.*save_account") as error:
        run(config_of("backend.account=work"))
    assert TOKEN not in str(error.value)


def test_a_large_fake_device_runs_on_a_patch_of_it():
    keys = ["backend.device=sherbrooke", "backend.mapping=parity", "backend.resilience_level=2"]
    connection, _ = connected("backend.kind=fake", "backend.shots=2000", *keys)
    assert connection.experiment(QUERIES[0]).circuit.num_qubits == 2
    assert_right(connection.backend)


def test_a_run_is_compared_with_the_quota_and_keeps_to_its_minutes(service, tmp_path):
    service.seconds_left = 30
    keys = ["backend.max_jobs=99", "backend.max_shots=1000000"]
    cost = estimate(config_of(*keys))
    assert cost.minutes > 1_000_000 * 0.35e-3 / 60
    assert "quota has 0.5 left" in cost.warnings[0]
    with pytest.raises(InputError, match=r"Set backend\.max_minutes"):
        run(config_of(*keys), out=tmp_path)
    assert not service.submissions
    spent = run(config_of(*keys, "backend.max_minutes=0.5"), out=tmp_path).evaluations
    assert 0.1 < spent.minutes == pytest.approx((2 * len(service.submissions) + 0.35e-3 * service.shots) / 60)
    assert spent.minutes <= 0.5
