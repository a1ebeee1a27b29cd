"""Noisy simulation, the choice of qubits, and mitigation of readout and gate errors."""

import math
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qvqa.api import run
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect
from qvqa.backends.ibm.fakes import snapshot
from qvqa.backends.mitigation import readout as correction
from qvqa.backends.mitigation.extrapolation import folded
from qvqa.backends.qiskit import packing, simulators
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.layout import best_qubits
from qvqa.backends.qiskit.tasks import Task, read_qubits
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.circuits.readout import AllZeros, Readout
from qvqa.config import load_config
from qvqa.errors import InputError
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import S_SQUARED, Expectation, Overlap

ANSATZ = Ansatz(2, ((0b0101, 1.0),), (Rotation((0,), (1,), 0), Rotation((0, 2), (1, 3), 1)))
STATE, OTHER = Trial(ANSATZ, np.array([0.4, 0.7])), Trial(ANSATZ, np.array([-0.3, 0.2]))
QUERIES = [
    query._replace(mitigated=True)
    for query in (Expectation(STATE), Expectation(STATE, S_SQUARED), Overlap(STATE, OTHER))
]
NOISE = "noise={one_qubit=0.002, two_qubit=0.01, readout=0.05}"


@cache
def h2():
    return build_system(load_config("h2"))


def backend_of(*keys, supplied=None):
    config = load_config("h2", [f"backend.{key}" for key in keys])
    return connect(h2(), config, Ledger(), supplied and Supplied(*supplied)).backend


def measured(backend):
    """The errors, standard errors and stated biases."""
    found = np.array(backend.measure(QUERIES))
    return (
        found[:, 0] - [true.value for true in ExactBackend(h2()).measure(QUERIES)],
        found[:, 1],
        found[:, 3],
    )


def lopsided_noise():
    model = NoiseModel(basis_gates=["sx", "rz", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.04, 2), "cx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.15, 0.85]])
    return model


@pytest.mark.parametrize("source", [NOISE, "device=manila", "device=almaden"])
def test_counts_from_one_density_matrix_follow_aers_own_shots(monkeypatch, source):
    keys = ("kind=aer", source, "mapping=jordan-wigner")
    expected, _, _ = measured(backend_of(*keys, "shots=1000000000"))
    monkeypatch.setattr(simulators, "_WIDEST_DENSITY", 0)
    monkeypatch.setattr(simulators, "_LONGEST_RUN", 8000)
    errors, stds, _ = measured(backend_of(*keys, "shots=12000"))
    assert (abs(errors - expected) < 4 * stds).all()
    assert abs(expected / stds).max() > 8


@pytest.mark.parametrize("source", [NOISE, "device=manila"])
def test_each_level_removes_its_errors_and_states_what_is_left(source):
    raw, read, both = (
        measured(
            backend_of(
                "kind=aer", source, "mapping=parity", "shots=100000000000", f"resilience_level={level}"
            )
        )
        for level in range(3)
    )
    sizes = [np.linalg.norm(errors) for errors, _, _ in (raw, read, both)]
    assert sizes[0] > 2 * sizes[1] > 6 * sizes[2]
    for errors, _, biases in (raw, read, both):
        assert (abs(errors) < 3 * biases).all()
    assert np.linalg.norm(read[2]) < 10 * sizes[1]
    assert (both[2] < 0.2 * read[2]).all()


def test_only_mitigated_queries_are_extrapolated():
    keys = ("kind=aer", NOISE, "shots=100000000")
    plain = [query._replace(mitigated=False) for query in QUERIES]
    assert backend_of(*keys, "resilience_level=2").measure(plain) == backend_of(
        *keys, "resilience_level=1"
    ).measure(QUERIES)


@pytest.mark.parametrize(("level", "noise"), [(1, "{readout=0.2}"), (2, "{two_qubit=0.02, readout=0.1}")])
def test_error_bars_include_the_noise_of_mitigation(level, noise):
    backend = backend_of("kind=aer", f"noise={noise}", "shots=20000", f"resilience_level={level}")
    scores = np.array([np.divide(*measured(backend)[:2]) for _ in range(120)])
    assert abs(scores.mean(axis=0)).max() < 4 / math.sqrt(120)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.22)


@pytest.mark.parametrize("with_sampler", [False, True])
def test_a_users_primitives_are_mitigated(with_sampler):
    device = AerSimulator(noise_model=lopsided_noise())
    options = {"seed_simulator": 1}
    supplied = [BackendEstimatorV2(backend=device, options=options)]
    supplied += [BackendSamplerV2(backend=device, options=options)] * with_sampler
    raw, _, _ = measured(backend_of("shots=10000", supplied=supplied))
    errors, stds, _ = measured(backend_of("shots=10000", "resilience_level=2", supplied=supplied))
    assert (abs(errors) < 3.5 * stds).all()
    assert abs(raw / stds).max() > 5


def test_an_estimator_without_shots_is_extrapolated():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), ["cx", "cz"])
    supplied = [AerEstimator(options={"backend_options": {"noise_model": model}})]
    raw, _, _ = measured(backend_of(supplied=supplied))
    errors, stds, _ = measured(backend_of("resilience_level=2", supplied=supplied))
    assert np.linalg.norm(errors) < 0.01 * np.linalg.norm(raw)
    assert not stds.any()


@pytest.mark.parametrize("widest", [0, 7])
@pytest.mark.parametrize("readout", [Readout(SparsePauliOp(["ZZI", "IZZ", "ZZZ"], [1, -2, 3])), AllZeros(3)])
def test_the_readout_correction_inverts_the_confusion_matrix(monkeypatch, readout, widest):
    monkeypatch.setattr(correction, "_WIDEST_TABLE", widest)
    rng, outcomes = np.random.default_rng(0), np.arange(8)
    flips, times = rng.uniform(0, 0.2, (3, 2)), rng.integers(1, 99, 8)

    def dense(flips):
        a, b, c = ([[1 - p0, p1], [p0, 1 - p1]] for p0, p1 in flips)
        return readout.values(0, outcomes) @ np.linalg.solve(np.kron(c, np.kron(b, a)), times / times.sum())

    found, shifts = correction.corrected(readout, [(outcomes, times)], correction.Calibration(flips, 1e-6))
    assert found.value == pytest.approx(dense(flips), abs=1e-12)
    expected = [dense(flips + step.reshape(3, 2)) - dense(flips) for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(shifts, expected, rtol=1e-4)


@pytest.mark.parametrize("gates", [["sx", "rz", "cz"], ["sx", "x", "rz", "ecr"], ["r", "rz", "rxx"]])
def test_folding_multiplies_each_native_gate_and_keeps_the_unitary(gates):
    device, circuit = Device(GenericBackendV2(2, gates, seed=0)), QuantumCircuit(2)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    once = device.transpile(circuit)
    five = device.native(folded(once, 5))
    assert Operator(five).equiv(Operator(once))
    assert {name: five.count_ops()[name] for name in once.count_ops().keys() - {"rz"}} == {
        name: 5 * count for name, count in once.count_ops().items() if name != "rz"
    }
    assert five.count_ops().keys() <= {*gates, "barrier"}


@pytest.mark.parametrize(("gate", "place"), [("measure", (1,)), ("sx", (1,)), ("cx", (0, 1))])
def test_qubits_are_chosen_by_all_their_errors(gate, place):
    target = GenericBackendV2(6, coupling_map=CouplingMap.from_line(6, bidirectional=False), seed=0).target
    for name in ("measure", "sx", "x", "cx"):
        for qubits, properties in target[name].items():
            properties.error = 1e-4 * (1 + min(qubits))
    assert sorted(best_qubits(target, 3)) == [0, 1, 2]
    target[gate][place].error = 0.05
    assert sorted(best_qubits(target, 3)) == ([1, 2, 3] if gate == "cx" else [2, 3, 4])


def test_a_device_without_a_long_path_gives_a_tree():
    assert sorted(best_qubits(snapshot("lima").target, 5)) == [0, 1, 2, 3, 4]


def test_a_routed_circuit_knows_where_its_qubits_end():
    circuit = QuantumCircuit(4)
    circuit.x(0)
    for control, target in [(0, 3), (3, 1), (1, 0), (0, 2), (2, 3), (1, 2)]:
        circuit.cx(control, target)
    fitted = Device(snapshot("manila")).transpile(circuit)
    found = abs(Operator(fitted).data[:, 0]).argmax()
    assert [found >> qubit & 1 for qubit in read_qubits(fitted)] == [0, 1, 1, 1]


@pytest.mark.parametrize("granule", [1, 64])
def test_blocks_keep_to_the_shots_and_near_their_shares(granule):
    readout = Readout(SparsePauliOp(["XX", "YY", "ZZ"]))
    tasks = [Task(None, np.zeros((3, 0)), readout, (0, 1), shots) for shots in (300, 5_000, 1_000_000)]
    block, counts = packing.blocks(tasks, granule, 10**9)
    assert block % granule == 0
    assert 0.95 * 1_005_300 < block * np.sum(counts) <= 1_005_300
    assert np.min(counts) >= 1
    assert np.sum(counts) < 300
    jobs = packing.jobs(tasks, counts, 7)
    rows = [[(at, basis) for parts in job for at, bases in parts for basis in bases] for job in jobs]
    assert (max(map(len, rows)), len(jobs)) == (7, math.ceil(np.sum(counts) / 7))
    assert [
        [sum(job.count((at, basis)) for job in rows) for basis in range(3)] for at in range(3)
    ] == np.array(counts).tolist()


def test_mitigation_without_anything_to_mitigate_is_refused():
    with pytest.raises(InputError, match="resilience_level has no effect"):
        backend_of("shots=100", "resilience_level=1")


@pytest.mark.parametrize(("level", "warned"), [(0, True), (1, True), (2, False)])
def test_a_run_tells_a_devices_bias_from_a_fault_of_its_states(level, warned):
    keys = ["kind=aer", "device=manila", "mapping=parity", "max_shots=2000000", f"resilience_level={level}"]
    result = run(load_config("h2", ["states.count=4", *(f"backend.{key}" for key in keys)]))
    said = " ".join(result.warnings)
    assert ("device's errors may shift" in said) == warned
    assert "spin-contaminated" not in said
    assert "not orthogonal" not in said
    assert (
        any(abs(state.energy - state.exact_energy) > 4 * state.energy_std for state in result.states)
        == warned
    )


@pytest.mark.parametrize(("noise", "declared"), [([], False), (["backend.noise={two_qubit=0.001}"], True)])
def test_a_noisy_run_takes_short_circuits_and_says_that_it_simulated_them(noise, declared):
    keys = ["backend.kind=aer", "backend.shots=100", "backend.max_shots=50000", "states.count=1"]
    result = run(load_config("h3", [*keys, *noise]))
    assert any("simulating each state" in note for note in result.notes) == declared
    assert (result.states[0].two_qubit_gates <= 4) == declared
