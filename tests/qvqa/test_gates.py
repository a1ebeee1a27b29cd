"""Circuits made excitation by excitation, against dense matrices and Qiskit's statevector."""

import subprocess
import sys
from functools import cache, reduce
from itertools import combinations

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy import sparse

from qvqa.circuits.encoding import make_encoding, parity
from qvqa.circuits.gates import reachable, synthesis, two_qubit_gates
from qvqa.circuits.states import preparation
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.determinants import mask

MAPPINGS = ["jordan-wigner", "parity", "bravyi-kitaev"]


@cache
def lowering_operators(size, fermionic):
    below = np.diag([1.0, -1.0 if fermionic else 1.0])
    factors = ([np.eye(2)] * (size - 1 - k) + [[[0, 1], [0, 0]]] + [below] * k for k in range(size))
    return [sparse.csr_array(reduce(np.kron, own)) for own in factors]


def dense_state(ansatz, angles):
    """From Kronecker products, with no code of the package."""
    size = 2 * ansatz.n_orbitals
    lower = lowering_operators(size, ansatz.fermionic)
    state = np.zeros(2**size)
    for determinant, coefficient in ansatz.reference:
        state[determinant] = coefficient
    for source, target, parameter, factor in ansatz.rotations:
        moves = [lower[k].T for k in target] + [lower[k] for k in reversed(source)]
        generator = reduce(lambda a, b: a @ b, moves)
        generator, angle = generator - generator.T, factor * angles[parameter]
        image = generator @ state
        state = state + np.sin(angle) * image + (1 - np.cos(angle)) * (generator @ image)
    return state


def determinants_of(n, n_alpha, n_beta):
    ups, downs = ([mask(bits) for bits in combinations(range(n), count)] for count in (n_alpha, n_beta))
    return [up | down << n for up in ups for down in downs]


def random_ansatz(rng, fermionic, n=4):
    """Singles, spectators, doubles and coupled exchanges, which often repeat and share angles."""
    determinants = rng.permutation(determinants_of(n, *rng.integers(1, n, 2)))[: rng.integers(1, 5)]
    coefficients = rng.normal(size=len(determinants))
    rotations = []
    for number in range(rng.integers(1, 14)):
        (i, a, k, c), (j, b) = rng.permutation(n).tolist(), (n + rng.permutation(n)[:2]).tolist()
        sign, other = rng.choice([-1.0, 1.0]), int(rng.integers(number + 1))
        rotations += [
            [Rotation((i,), (a,), number, rng.normal())],
            [Rotation((j,), (b,), number), Rotation((j, k), (b, k), other, sign)],
            [Rotation((i, j), (a, j), number), Rotation((i, b), (a, b), number, sign)],
            [Rotation((i, j), (a, b), other, sign)] * int(rng.integers(1, 3)),
            [Rotation((i, j), (a, b), number), Rotation((i, b), (a, j), number, sign)],
            [Rotation((i, j), (a, b), number), Rotation((a, j), (i, b), other, 0.5)],
            [Rotation((i, k), (a, c), number), Rotation((i, c), (k, a), number, sign)],
        ][rng.integers(7)]
    reference = zip(
        determinants.tolist(), (coefficients / np.linalg.norm(coefficients)).tolist(), strict=True
    )
    return Ansatz(n, tuple(reference), tuple(rotations), fermionic)


@pytest.mark.parametrize(("listed", "searched"), [(1024, 100), (3, 100), (8, 2)])
@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize("mapping", MAPPINGS)
def test_a_circuit_prepares_its_state_with_the_counted_gates(mapping, tapered, listed, searched, monkeypatch):
    monkeypatch.setattr(synthesis, "_MOST_SEARCHED", searched)
    monkeypatch.setattr(reachable, "MOST_LISTED", listed)
    rng = np.random.default_rng([len(mapping), tapered, listed])
    for case in range(8):
        ansatz = random_ansatz(rng, fermionic=bool(case % 2))
        angles = rng.uniform(-3, 3, ansatz.n_parameters)
        spins = tuple((bits, parity(bits & ansatz.reference[0][0])) for bits in (0x0F, 0xF0))
        encoding = make_encoding(4, mapping, spins if tapered else ())
        circuit, state = preparation(ansatz, encoding, angles), dense_state(ansatz, angles)
        expected = np.zeros(2**encoding.n_qubits)
        for determinant in np.flatnonzero(state).tolist():
            expected[encoding.encode(determinant)] = state[determinant]
        np.testing.assert_allclose(Statevector(circuit).data, expected, atol=1e-12)
        assert circuit.num_nonlocal_gates() == circuit.count_ops().get("cx", 0)
        assert circuit.num_nonlocal_gates() == two_qubit_gates(ansatz, encoding)


def spread_ansatz(n, fermionic):
    """Reaches every half-filled determinant, and ends on the highest orbitals."""
    singles = [((k,), (k + 1,)) for _ in range(n) for spin in (0, n) for k in range(spin, spin + n - 1)]
    last = [((n - 2, 2 * n - 2), (n - 1, 2 * n - 1))]
    rotations = tuple(Rotation(*pair, number) for number, pair in enumerate(singles + last))
    return Ansatz(n, ((determinants_of(n, n // 2, n // 2)[0], 1.0),), rotations, fermionic)


@pytest.mark.parametrize("n", [6, 12])
@pytest.mark.parametrize(
    ("moves", "fermionic", "gates"),
    [
        ([((0,), (3,), 0, 1.0)], False, 2),
        ([((0,), (3,), 0, 1.0)], True, 6),
        ([((0, -2), (3, -5), 0, 1.0)], False, 13),
        ([((0, -2), (3, -5), 0, 1.0), ((0, -5), (3, -2), 0, 1.0)], False, 9),
        ([((0, -2), (3, -5), 0, 1.0), ((0, -5), (3, -2), 0, -1.0)], False, 9),
        ([((0, -2), (3, -5), 0, 1.0), ((0, -5), (3, -2), 1, 1.0)], False, 13),
    ],
)
def test_the_cost_of_an_excitation_that_needs_all_its_controls(n, moves, fermionic, gates):
    before = spread_ansatz(n, fermionic)
    added = tuple(
        Rotation(*(tuple(k if k >= 0 else n - 2 - k for k in side) for side in sides), 999 + angle, factor)
        for *sides, angle, factor in moves
    )
    after = Ansatz(n, before.reference, before.rotations + added, fermionic)
    assert two_qubit_gates(after) - two_qubit_gates(before) == gates


def test_controls_and_strings_go_where_few_determinants_are_reached():
    first, second, idle = Rotation((0, 6), (5, 11), 0), Rotation((0, 6), (4, 10), 1), Rotation((2,), (3,), 2)
    counts = [
        two_qubit_gates(Ansatz(6, ((0b000011_000011, 1.0),), rotations))
        for rotations in [(first,), (first, idle), (first, second)]
    ]
    assert counts[:2] == [3, 3]
    assert counts[2] <= 7


def test_counting_gates_does_not_import_qiskit():
    code = "import sys, qvqa.circuits.gates; assert 'qiskit' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
