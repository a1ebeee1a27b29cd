"""The circuits and operators against the built-in simulator and against Qiskit Nature."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.factory import open_backend
from qvqa.chemistry import build_system
from qvqa.circuits import compiler, state_circuit
from qvqa.circuits.problem import QubitProblem
from qvqa.config import load_config
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.determinants import all_determinants, hartree_fock, irreps_of, mask
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import ENERGY, S_SQUARED, Expectation, Observable, Overlap

MAPPINGS = ["jordan-wigner", "parity", "bravyi-kitaev", "tapered"]
MOLECULES = {
    "helium": {"atoms": "He 0 0 0"},
    "h2": {"atoms": "H 0 0 0; H 0 0 0.735"},
    "h2 triplet": {"atoms": "H 0 0 0; H 0 0 0.735", "multiplicity": 3},
    "h3 doublet": {"atoms": "H 0 0 0; H 0 0 0.9; H 0 0 1.8", "multiplicity": 2},
    "h4 rectangle": {"atoms": "H 0 0 0; H 0 0 1.1; H 0 1.4 0; H 0 1.4 1.1"},
    "h3 triplet": {"atoms": "H 0 0 0; H 0 0.2 1.1; H 0.3 1.4 0", "charge": 1, "multiplicity": 3},
}


def config_of(name, **backend):
    return load_config({"molecule": MOLECULES[name], "states": {"count": 1}, "backend": backend})


@cache
def system_of(name):
    return build_system(config_of(name))


def random_trial(system, rng, irrep):
    """Shared angles, factors and spectators on a few determinants: of one irrep, or of any if it is None."""
    determinants = all_determinants(system)
    if irrep is not None:
        determinants = determinants[irreps_of(determinants, system) == irrep]
    chosen = rng.permutation(determinants)[:5].tolist()
    coefficients = rng.normal(size=len(chosen))
    rotations = []
    for first, second in rng.choice(determinants, (8, 2)).tolist():
        source, target, both = (
            [bit for bit in rng.permutation(2 * system.n_orbitals).tolist() if bits >> bit & 1]
            for bits in (first & ~second, second & ~first, first & second)
        )
        spectator = both[: rng.integers(2)] if len(source) == 1 else []
        if len(source) in (1, 2):
            rotations.append(
                Rotation((*source, *spectator), (*target, *spectator), len(rotations) % 4, rng.normal())
            )
    reference = tuple(zip(chosen, (coefficients / np.linalg.norm(coefficients)).tolist(), strict=True))
    ansatz = Ansatz(system.n_orbitals, reference, tuple(rotations))
    return Trial(ansatz, rng.uniform(-3, 3, ansatz.n_parameters))


def random_queries(system, rng):
    irreps = irreps_of(all_determinants(system), system)
    first, second, other, mixed = (
        random_trial(system, rng, irrep) for irrep in (irreps[0], irreps[0], irreps.max(), None)
    )
    observables = [ENERGY, S_SQUARED, Observable(1.0, 0.3, 2.0, 2)]
    moved = Trial(first.ansatz, first.parameters + 0.2)
    return [
        Expectation(trial, observable) for trial in (first, other, mixed) for observable in observables
    ] + [Overlap(first, ket) for ket in (first, moved, second, other, mixed)]


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("name", MOLECULES)
def test_circuits_agree_with_the_built_in_simulator(name, mapping):
    system = system_of(name)
    queries = random_queries(system, np.random.default_rng(len(name + mapping)))
    found = open_backend(system, config_of(name, kind="statevector", mapping=mapping)).measure(queries)
    np.testing.assert_allclose(found, ExactBackend(system).measure(queries), rtol=0, atol=1e-10)


def test_a_wide_overlap_is_read_from_one_flag_qubit(monkeypatch):
    monkeypatch.setattr(compiler, "WIDEST_PROJECTOR", 2)
    system = system_of("h3 doublet")
    queries = random_queries(system, np.random.default_rng(0))[-5:]
    found = open_backend(system, config_of("h3 doublet", kind="statevector")).measure(queries)
    np.testing.assert_allclose(found, ExactBackend(system).measure(queries), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", MOLECULES)
def test_a_state_circuit_has_the_simulators_amplitudes_with_their_sign(name):
    system = system_of(name)
    exact = ExactBackend(system)
    for seed in range(3):
        trial = random_trial(system, np.random.default_rng(seed), None)
        amplitudes = Statevector(state_circuit(*trial)).data
        np.testing.assert_allclose(amplitudes[exact.determinants], exact.vector(trial), atol=1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", ["h2", "h3 doublet"])
def test_natures_excitations_give_natures_uccsd_state(name):
    system, mapper = system_of(name), JordanWignerMapper()
    shape = system.n_orbitals, (system.n_alpha, system.n_beta), mapper
    theirs = UCCSD(*shape, reps=2, initial_state=HartreeFock(*shape))
    excitations = 2 * theirs.excitation_list
    # Nature's T moves the electrons back, and orders a double's operators the other way.
    rotations = [Rotation(*e, k, -1.0 if len(e[0]) == 1 else 1.0) for k, e in enumerate(excitations)]
    angles = np.random.default_rng(1).uniform(-3, 3, len(rotations))
    ours = state_circuit(Ansatz(system.n_orbitals, ((hartree_fock(system), 1.0),), tuple(rotations)), angles)
    expected = Statevector(theirs.assign_parameters(angles).decompose(reps=3))
    np.testing.assert_allclose(Statevector(ours).data, expected.data, atol=1e-10)


@pytest.mark.parametrize("mapping", MAPPINGS[:3])
@pytest.mark.parametrize("name", ["h3 doublet", "h4 rectangle"])
def test_the_hamiltonian_is_natures_under_natures_mapper(name, mapping):
    system = system_of(name)
    mapper = {
        "jordan-wigner": JordanWignerMapper(),
        "parity": ParityMapper((system.n_alpha, system.n_beta)),
        "bravyi-kitaev": BravyiKitaevMapper(),
    }[mapping]
    theirs = mapper.map(ElectronicEnergy.from_raw_integrals(system.one_body, system.two_body).second_q_op())
    query = Expectation(random_trial(system, np.random.default_rng(0), None))
    ours = QubitProblem(system, mapping).readout(query).operator.to_matrix()
    np.testing.assert_allclose(ours - system.constant * np.eye(len(ours)), theirs.to_matrix(), atol=1e-7)


@pytest.mark.parametrize(("name", "qubits"), [("h2", [4, 2, 4, 1]), ("h4 rectangle", [8, 6, 8, 4])])
def test_each_mapping_has_its_width(name, qubits):
    query = Expectation(random_trial(system_of(name), np.random.default_rng(0), 0))
    assert [QubitProblem(system_of(name), mapping).encoding(query).n_qubits for mapping in MAPPINGS] == qubits


def test_forty_determinants_on_16_qubits_take_a_short_circuit():
    rng = np.random.default_rng(0)
    halves = [[mask(rng.permutation(8)[:4].tolist()) for _ in range(2)] for _ in range(40)]
    determinants = list({up | down << 8 for up, down in halves})
    coefficients = rng.normal(size=len(determinants))
    coefficients /= np.linalg.norm(coefficients)
    circuit = state_circuit(Ansatz(8, tuple(zip(determinants, coefficients.tolist(), strict=True))), [])
    assert circuit.count_ops()["cx"] < 15 * len(determinants)
    np.testing.assert_allclose(Statevector(circuit).data[determinants], coefficients, atol=1e-12)


def test_the_wrong_number_of_angles_is_refused():
    with pytest.raises(ValueError, match="has 0 parameters"):
        state_circuit(Ansatz(1, ((0b11, 1.0),)), [0.1])
