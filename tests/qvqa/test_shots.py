"""Backends that take shots: their values, their error bars and their randomness."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import (
    BackendEstimatorV2,
    BaseEstimatorV2,
    DataBin,
    PubResult,
    StatevectorEstimator,
    StatevectorSampler,
)
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qvqa.api import run
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import open_backend
from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.errors import InputError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import S_SQUARED, Estimate, Expectation, Overlap

ANSATZ = Ansatz(2, ((0b0101, 1.0),), (Rotation((0,), (1,), 0), Rotation((0, 2), (1, 3), 1)))
STATE, OTHER = Trial(ANSATZ, np.array([0.4, 0.7])), Trial(ANSATZ, np.array([-0.3, 0.2]))
HARTREE_FOCK = Trial(Ansatz(2, ((0b0101, 1.0),)), np.empty(0))
QUERIES = [Expectation(STATE), Expectation(STATE, S_SQUARED), Overlap(STATE, OTHER)]


@cache
def h2():
    return build_system(load_config("h2"))


def backend_of(supplied=None, seed=0, **keys):
    config = load_config(
        {"molecule": load_config("h2").molecule.model_dump(exclude_unset=True), "backend": keys}
    )
    return open_backend(h2(), load_config(config, [f"method.seed={seed}"]), supplied and Supplied(*supplied))


def exact(queries):
    return np.array([estimate.value for estimate in ExactBackend(h2()).measure(queries)])


class Wrapper(BaseEstimatorV2):
    """An Estimator of unknown make."""

    def __init__(self, inner):
        self.inner, self.calls = inner, 0

    def run(self, pubs, *, precision=None):
        self.calls += 1
        return self.inner.run(pubs, precision=precision)


def seeded_shots():
    return BackendEstimatorV2(backend=AerSimulator(), options={"seed_simulator": 1})


NOISY = {
    "exact": lambda: backend_of(shots=256),
    "exact, Jordan-Wigner": lambda: backend_of(shots=256, mapping="jordan-wigner"),
    "statevector": lambda: backend_of(kind="statevector", shots=256),
    "aer": lambda: backend_of(kind="aer", shots=256, mapping="bravyi-kitaev"),
    "seeded shots": lambda: backend_of([seeded_shots()], shots=256),
    "seeded Gaussian": lambda: backend_of([StatevectorEstimator(default_precision=0.05, seed=1)]),
    "with a Sampler": lambda: backend_of([seeded_shots(), StatevectorSampler(seed=1)], shots=256),
}


@pytest.mark.parametrize("name", NOISY)
def test_error_bars_match_the_scatter(name):
    backend = NOISY[name]()
    queries = [query._replace(samples=samples) for query, samples in zip(QUERIES, (2, 1, 3), strict=True)]
    batches = 200 if name.startswith("exact") else 30
    found = np.array([backend.measure(queries) for _ in range(batches)])
    scores = (found[..., 0] - exact(queries)) / found[..., 1]
    assert backend.noisy
    assert abs(scores.mean(axis=0)).max() < 4 / math.sqrt(batches)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=3.5 / math.sqrt(2 * batches))
    assert 0.8 < found[0, :, 2].sum() / sum(map(backend.shots, queries)) <= 1


@pytest.mark.parametrize("name", ["exact", "aer", "seeded shots", "with a Sampler"])
def test_the_error_is_positive_when_all_shots_agree(name):
    (found,) = NOISY[name]().measure([Overlap(HARTREE_FOCK, HARTREE_FOCK)])
    assert found.value == pytest.approx(1)
    assert found.std == pytest.approx(1 / 256)


@pytest.mark.parametrize("kind", ["exact", "aer", "fake"])
def test_a_seed_repeats_a_run_but_no_batch(kind):
    first, again, other = (backend_of(kind=kind, shots=512, seed=seed) for seed in (0, 0, 1))
    answers = first.measure(QUERIES[:1])
    assert again.measure(QUERIES[:1]) == answers
    assert answers not in (first.measure(QUERIES[:1]), other.measure(QUERIES[:1]))


def test_an_observable_that_symmetry_fixes_takes_no_shots():
    for backend in (backend_of(shots=10), backend_of(kind="aer"), backend_of(kind="fake")):
        assert backend.measure([Expectation(HARTREE_FOCK, S_SQUARED)]) == [Estimate(0.0)]


@pytest.mark.parametrize(
    ("keys", "low", "high"),
    [
        ({}, 1.0, 1.0),
        ({"noise": {"readout": 0.1}}, 0.78, 0.84),
        ({"noise": {"two_qubit": 0.02}}, 0.8, 0.99),
        ({"noise": {"one_qubit": 0.02}}, 0.8, 0.99),
        ({"device": "FakeManilaV2"}, 0.8, 0.99),
        ({"device": "ibm_torino"}, 0.8, 0.999),
    ],
)
def test_aers_noise_lowers_a_states_overlap_with_itself(keys, low, high):
    assert low <= backend_of(kind="aer", **keys).measure([Overlap(STATE, STATE)])[0].value <= high


@pytest.mark.parametrize(
    ("estimator", "noisy"),
    [
        (StatevectorEstimator, False),
        (AerEstimator, False),
        (lambda: Wrapper(StatevectorEstimator()), False),
        (lambda: AerEstimator(options={"default_precision": 0.01}), True),
        (lambda: Wrapper(StatevectorEstimator(default_precision=0.01)), True),
        (lambda: Wrapper(BackendEstimatorV2(backend=AerSimulator())), True),
    ],
)
def test_an_estimator_is_noisy_only_if_it_is(estimator, noisy):
    backend = backend_of([estimator()])
    values, stds, *_ = np.transpose(backend.measure(QUERIES))
    assert backend.noisy == noisy
    assert ((stds > 0) == noisy).all()
    assert (abs(values - exact(QUERIES)) <= 6 * stds + 1e-10).all()


def test_a_batch_is_one_run_and_each_circuit_is_transpiled_once():
    class Counting(PassManager):
        calls = 0

        def run(self, circuit):
            self.calls += 1
            return circuit

    estimator, manager = Wrapper(StatevectorEstimator()), Counting()
    backend = backend_of([estimator, None, manager])
    estimator.calls = manager.calls = 0
    for _ in range(3):
        backend.measure(QUERIES)
    assert (estimator.calls, manager.calls) == (3, 2)


def test_an_estimators_device_gets_its_layout_and_keeps_its_seed():
    estimator = BackendEstimatorV2(backend=FakeManilaV2(), options={"seed_simulator": 5})
    found = backend_of([estimator]).measure(QUERIES)
    np.testing.assert_allclose([estimate.value for estimate in found], exact(QUERIES), atol=0.12)
    assert estimator.options.seed_simulator == 5


def test_a_circuit_that_the_device_cannot_run_is_refused():
    backend = backend_of([BackendEstimatorV2(backend=FakeManilaV2()), None, PassManager()])
    with pytest.raises(InputError, match="fake_manila cannot run"):
        backend.measure(QUERIES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": StatevectorEstimator}, "instance of Qiskit's BaseEstimatorV2"),
        ({"estimator": StatevectorEstimator(), "sampler": 1}, "BaseSamplerV2"),
        ({"estimator": StatevectorEstimator(), "pass_manager": 1}, "pass_manager must be"),
        ({"sampler": StatevectorSampler()}, "go with an estimator"),
    ],
)
def test_wrong_primitives_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run("h2", **arguments)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"device": "fake_manila"}, 'device has no effect with kind = "exact"'),
        ({"kind": "aer", "resilience_level": 1}, "resilience_level has no effect"),
        ({"kind": "aer", "device": "manila", "noise": {}}, "each give a noise model"),
        ({"kind": "fake", "device": "manilla"}, "Did you mean 'fake_manila'"),
        ({"kind": "ibm", "token": "s3cret"}, "unknown key 'backend.token'"),
    ],
)
def test_wrong_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message) as refusal:
        backend_of(**keys)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("overrides", "estimator", "tolerance"),
    [
        (["backend.kind=statevector"], None, 1e-5),
        ([], AerEstimator(), 1e-5),
        (["backend.kind=aer", "backend.max_shots=2000000"], None, 5e-3),
    ],
)
def test_h2_runs_through_qiskit(overrides, estimator, tolerance):
    result = run(load_config("h2", overrides), estimator)
    assert max(abs(state.energy - state.exact_energy) for state in result.states) < tolerance
    assert result.evaluations.shots <= 2_000_000


def test_an_angle_with_strong_higher_waves_ends_at_its_minimum():
    """LiH's ground state has single excitations that turn both spins at once."""
    settings = ["states.count=1", "backend.shots=1024", "backend.max_shots=50000000"]
    simulator, errors = ExactBackend(build_system(load_config("lih"))), []
    for seed in range(5):
        (state,) = run(load_config("lih", [*settings, f"method.seed={seed}"])).states
        (true,) = simulator.measure([Expectation(Trial(state.ansatz, np.array(state.parameters)))])
        errors.append(true.value - state.exact_energy)
    assert 0 < np.mean(errors) < 2e-4


@pytest.mark.parametrize("reported", [math.inf, math.nan, 1e307])
def test_a_failed_extrapolation_error_leaves_that_of_the_shots(reported):
    class Unsure(Wrapper):
        def run(self, pubs, *, precision=None):
            job = super().run(pubs, precision=precision)
            for result in job.result():
                result.data.stds[...] = reported
            return job

    (found,) = backend_of([Unsure(BackendEstimatorV2(backend=AerSimulator()))], shots=256).measure(
        QUERIES[:1]
    )
    assert found.std == pytest.approx(NOISY["seeded shots"]().measure(QUERIES[:1])[0].std, rel=0.25)


def test_an_estimator_need_not_report_errors():
    class Silent(Wrapper):
        def run(self, pubs, *, precision=None):
            results = [
                PubResult(DataBin(evs=result.data.evs, shape=result.data.shape), result.metadata)
                for result in super().run(pubs, precision=precision).result()
            ]
            return SimpleNamespace(result=lambda: results, job_id=lambda: "silent")

    for level in (0, 1):
        values, stds, *_ = np.transpose(
            backend_of([Silent(seeded_shots())], shots=256, resilience_level=level).measure(QUERIES)
        )
        assert (abs(values - exact(QUERIES)) < 4 * stds).all()
        assert (stds < 0.15).all()


def test_the_range_of_a_backends_shots_option_is_kept():
    device, asked = AerSimulator(), []
    device.options.set_validator("shots", (1, 300))
    execute = device.run
    device.run = lambda circuits, **options: asked.append(options["shots"]) or execute(circuits, **options)
    found = backend_of([BackendEstimatorV2(backend=device)], shots=2000).measure(QUERIES)
    assert max(asked) <= 300 < min(estimate.shots for estimate in found)
