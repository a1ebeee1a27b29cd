"""The built-in noiseless simulator.

An excitation pairs up determinants, and its exponential turns each pair in its plane. A state therefore needs
only the determinants with the right electron counts, and only those of one irrep if its ansatz keeps it.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.compiled import kernel
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Estimate, Expectation, Overlap, Query


class ExactBackend:
    noisy = False
    signed_overlaps = True

    def __init__(self, system: System) -> None:
        self._system = system
        self.determinants = operators.all_determinants(system)
        self._irreps = operators.irreps_of(self.determinants, system)
        self._space = cache(self._build_space)
        self._excitation_irrep = cache(lambda bits: operators.irrep_of(bits, system))
        self._program = lru_cache(maxsize=128)(self._compile)
        # An energy element and its overlap elements ask for the same state in the same batch.
        self._amplitudes = lru_cache(maxsize=64)(self._simulate)

    def shots(self, query: Query) -> int:
        return 0

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        return [
            Estimate(self._overlap(query) if isinstance(query, Overlap) else self._expectation(query))
            for query in queries
        ]

    def vector(self, trial: Trial) -> Floats:
        """The amplitudes on `determinants`, for reports and samplers. The method never calls this."""
        space, amplitudes = self._prepare(trial)
        vector = np.zeros(len(self.determinants))
        vector[space.positions] = amplitudes
        return vector

    def _expectation(self, query: Expectation) -> float:
        space, amplitudes = self._prepare(query.state)
        energy_weight, spin_weight, spin_target, spin_power = query.observable
        value = 0.0
        if energy_weight:
            value += energy_weight * (self._system.constant + _quadratic_form(amplitudes, *space.hamiltonian))
        if spin_weight:
            deviation = space.spin_squared @ amplitudes - spin_target * amplitudes
            value += spin_weight * float(deviation @ (deviation if spin_power == 2 else amplitudes))
        return value

    def _overlap(self, query: Overlap) -> float:
        (bra_space, bra), (ket_space, ket) = self._prepare(query.bra), self._prepare(query.ket)
        if bra_space is not ket_space:
            bra, ket = self.vector(query.bra), self.vector(query.ket)
        overlap = float(bra.dot(ket))
        return overlap if query.signed else overlap * overlap

    def _prepare(self, trial: Trial) -> tuple["_Space", Floats]:
        return self._amplitudes(trial.ansatz, np.asarray(trial.parameters, dtype=np.float64).tobytes())

    def _simulate(self, ansatz: Ansatz, parameters: bytes) -> tuple["_Space", Floats]:
        angles = np.frombuffer(parameters)
        if len(angles) != ansatz.n_parameters:
            raise ValueError(f"the ansatz has {ansatz.n_parameters} parameters, but got {len(angles)}")
        space, program = self._program(ansatz)
        return space, _rotate(angles, *program)

    def _build_space(self, irrep: int | None) -> "_Space":
        positions = np.arange(len(self._irreps)) if irrep is None else np.flatnonzero(self._irreps == irrep)
        return _Space(self._system, self.determinants[positions], positions)

    def _compile(self, ansatz: Ansatz) -> tuple["_Space", "_Program"]:
        determinants, coefficients = split_terms(ansatz.reference)
        irreps = set(self._irreps[np.searchsorted(self.determinants, determinants)].tolist())
        rotations = ansatz.rotations
        symmetric = len(irreps) == 1 and not any(
            self._excitation_irrep(r.source + r.target) for r in rotations
        )
        space = self._space(irreps.pop() if symmetric else None)
        start = np.zeros(len(space.determinants))
        start[np.searchsorted(space.determinants, determinants)] = coefficients
        planes = [space.planes(rotation.source, rotation.target, ansatz.fermionic) for rotation in rotations]
        return space, _Program(
            start=start,
            planes=np.concatenate([np.empty((0, 2), dtype=np.int64), *planes]),
            ends=np.cumsum([len(pairs) for pairs in planes], dtype=np.int64),
            parameters=np.array([rotation.parameter for rotation in rotations], dtype=np.int64),
            factors=np.array([rotation.factor for rotation in rotations], dtype=np.float64),
        )


class _Space:
    """Determinants that an ansatz cannot leave, with the operators on them."""

    def __init__(self, system: System, determinants: Integers, positions: Integers) -> None:
        self._system = system
        self.determinants = determinants
        self.positions = positions
        self.planes = cache(self._planes)

    @cached_property
    def hamiltonian(self) -> tuple[Floats, Integers, Integers]:
        """The upper triangle with its off-diagonal doubled, which has the same quadratic form."""
        matrix = operators.hamiltonian(self.determinants, self.determinants, self._system)
        upper = sparse.csr_array(2 * sparse.triu(matrix, 1) + sparse.diags_array(matrix.diagonal()))
        return upper.data, upper.indices.astype(np.uint32), upper.indptr.astype(np.uint32)

    @cached_property
    def spin_squared(self) -> sparse.csr_array:
        return operators.spin_squared(self.determinants, self._system.n_orbitals)

    def _planes(self, source: tuple[int, ...], target: tuple[int, ...], fermionic: bool) -> Integers:
        """Index pairs (u, v), ordered so that (T - T^dagger)|u> = +|v>."""
        positions, images, signs = operators.excite(self.determinants, source, target, fermionic)
        pairs = np.column_stack([positions, np.searchsorted(self.determinants, images)])
        return np.where(signs[:, None] > 0, pairs, pairs[:, ::-1])


class _Program(NamedTuple):
    start: Floats
    planes: Integers  # those of all rotations, end to end
    ends: Integers
    parameters: Integers
    factors: Floats


@kernel
def _rotate(
    angles: Floats, start: Floats, planes: Integers, ends: Integers, parameters: Integers, factors: Floats
) -> Floats:
    state = start.copy()
    first = 0
    for rotation in range(len(ends)):
        angle = factors[rotation] * angles[parameters[rotation]]
        if angle != 0.0:
            cosine, sine = math.cos(angle), math.sin(angle)
            for plane in range(first, ends[rotation]):
                u, v = planes[plane, 0], planes[plane, 1]
                state[u], state[v] = cosine * state[u] - sine * state[v], sine * state[u] + cosine * state[v]
        first = ends[rotation]
    return state


@kernel
def _quadratic_form(state: Floats, values: Floats, columns: Integers, starts: Integers) -> float:
    total = 0.0
    for row in range(len(state)):
        if state[row] != 0.0:
            product = 0.0
            for entry in range(starts[row], starts[row + 1]):
                product += values[entry] * state[columns[entry]]
            total += state[row] * product
    return total
