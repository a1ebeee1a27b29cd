"""Short fitted circuits, run by Qiskit's statevector, against the built-in simulator."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager

from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.circuits import wall
from qvqa.circuits.compiler import Compiler
from qvqa.circuits.problem import QubitProblem
from qvqa.config import load_config
from qvqa.errors import InputError
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import hartree_fock
from qvqa.fermions.pools import Pool, extended
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation, Overlap

TEE = [(0, 1), (1, 2), (1, 3), (3, 4)]


@cache
def system_of(name):
    return build_system(load_config(name))


def trials(name, count, spread=0.3, fermionic=True):
    system = system_of(name)
    start = Ansatz(system.n_orbitals, ((hartree_fock(system), 1.0),))
    ansatz = Ansatz(
        start.n_orbitals,
        start.reference,
        extended(start, Pool(system, False).generators).rotations,
        fermionic,
    )
    rng = np.random.default_rng(len(name))
    return [Trial(ansatz, rng.normal(scale=spread, size=ansatz.n_parameters)) for _ in range(count)]


def compiler_of(name, synthesis="state", mapping="tapered", turned=True, couplings=None):
    transpile = None
    if couplings:
        coupling_map = CouplingMap([*couplings, *(edge[::-1] for edge in couplings)])
        gates = ["cz", "rz", "sx", "x"]
        transpile = generate_preset_pass_manager(2, None, None, gates, coupling_map, seed_transpiler=0).run
    problem = QubitProblem(system_of(name), mapping)
    return Compiler(problem, transpile, turned=turned, synthesis=synthesis, couplings=couplings)


def value_of(experiment, turned=True):
    readout = experiment.readout
    parts = [part for part, _ in readout.moments] if turned else [readout.operator]
    states = (Statevector(experiment.circuit.assign_parameters(row)) for row in experiment.rows)
    values = (s.expectation_value(experiment.placed(part)) for s, part in zip(states, parts, strict=True))
    return turned * readout.constant + sum(values).real


@pytest.mark.parametrize(
    ("name", "mapping", "turned", "fermionic", "most"),
    [
        ("h2", "tapered", True, True, 0),
        ("h2", "parity", True, True, 1),
        ("h2", "jordan-wigner", False, True, 8),
        ("h3", "tapered", True, True, 3),
        ("h4", "tapered", True, True, 8),
        ("h4", "tapered", False, False, 8),
        ("h4-chain", "tapered", False, True, 16),
        ("lih", "tapered", False, True, 24),
    ],
)
def test_walls_give_the_ansatzs_energies_and_overlaps(name, mapping, turned, fermionic, most):
    first, second = trials(name, 2, fermionic=fermionic)
    at_zero = Trial(first.ansatz, 0 * first.parameters)
    compiler = compiler_of(name, mapping=mapping, turned=turned)
    for query in Expectation(first), Expectation(at_zero), Overlap(first, second):
        experiment = compiler.experiment(query)
        expected = ExactBackend(system_of(name)).measure([query])[0].value
        assert experiment.synthesis == "state"
        assert experiment.two_qubit_gates <= most * (1 + isinstance(query, Overlap))
        assert value_of(experiment, turned) == pytest.approx(expected, abs=1e-6)


def test_a_circuit_does_not_depend_on_what_was_asked_before():
    queries = [Expectation(trial) for trial in trials("h4", 12, spread=1.0)]
    one, other = compiler_of("h4"), compiler_of("h4")
    forwards = [one.experiment(query) for query in queries]
    backwards = [other.experiment(query) for query in reversed(queries)]
    assert len({id(experiment.circuit) for experiment in forwards}) == 1
    for first, second in zip(forwards, reversed(backwards), strict=True):
        np.testing.assert_array_equal(first.rows, second.rows)


def test_near_states_get_near_gate_angles():
    compiler, moves = compiler_of("h4", turned=False), []
    for ansatz, angles in trials("h4", 10, spread=0.1):
        here, near = (compiler.experiment(Expectation(Trial(ansatz, angles + d))).rows for d in (0, 1e-3))
        moves.append(abs(here - near).max())
    assert np.median(moves) < 0.05


def test_an_overlap_runs_the_two_states_own_circuits():
    first, second, third = trials("h4", 3)
    compiler = compiler_of("h4")
    alone = compiler.experiment(Expectation(first)).rows[0, :16]
    for bra in second, third:
        np.testing.assert_array_equal(compiler.experiment(Overlap(bra, first)).rows[0, :16], alone)


@pytest.mark.parametrize(("name", "most"), [("h4", 8), ("h4-chain", 20)])
def test_a_wall_needs_no_swaps_on_a_device_without_a_long_line(name, most):
    query = Expectation(*trials(name, 1))
    experiment = compiler_of(name, "auto", turned=False, couplings=TEE).experiment(query)
    assert experiment.two_qubit_gates <= most
    expected = ExactBackend(system_of(name)).measure([query])[0].value
    assert value_of(experiment, turned=False) == pytest.approx(expected, abs=1e-6)


def test_auto_takes_a_wall_only_where_it_is_shorter_and_the_register_is_small():
    (deep,) = trials("h4", 1)
    bare = Trial(Ansatz(4, deep.ansatz.reference), np.zeros(0))
    small, wide = (
        compiler_of("h4", "auto", mapping, turned=False) for mapping in ("tapered", "jordan-wigner")
    )
    assert small.experiment(Expectation(deep)).synthesis == "state"
    assert small.experiment(Expectation(bare)).synthesis == "gates"
    assert wide.experiment(Expectation(deep)).synthesis == "gates"


def test_state_synthesis_refuses_a_wide_register():
    with pytest.raises(InputError, match="at most 6 qubits, but a circuit has 8"):
        compiler_of("h4", mapping="jordan-wigner").experiment(Expectation(*trials("h4", 1)))


def test_a_state_that_no_wall_fits_runs_gate_by_gate(monkeypatch):
    monkeypatch.setattr(wall, "_MAX_STEPS", 1)
    query = Expectation(*trials("h4", 1))
    experiment = compiler_of("h4", turned=False).experiment(query)
    assert experiment.synthesis == "gates"
    expected = ExactBackend(system_of("h4")).measure([query])[0].value
    assert value_of(experiment, turned=False) == pytest.approx(expected, abs=1e-9)
