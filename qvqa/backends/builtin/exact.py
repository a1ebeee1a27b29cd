"""The built-in noiseless simulator.

A state needs only the determinants with the right electron counts, and only those of one irrep if its ansatz
keeps it. Caches save time and change no bit of an answer, so a resumed run goes on as the unbroken one would.
"""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin import adjoint
from qvqa.backends.builtin.observables import Observables
from qvqa.backends.builtin.rotations import Program, Rotator
from qvqa.backends.builtin.space import Space
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.pools import Generator
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.densities import DensityElement
from qvqa.variational.derivatives import Gradient, Penalised
from qvqa.variational.queries import Estimate, Expectation, Overlap, Query

_CACHED_AMPLITUDES = 8_000_000  # 64 MB, were every state to fill the whole space
_CACHED_STATES = (16, 1500)  # the fewest and the most


class Engine(NamedTuple):
    """A space, with what acts on it."""

    space: Space
    rotator: Rotator
    observables: Observables


class Compiled(NamedTuple):
    """An ansatz, ready to run."""

    engine: Engine
    start: Floats
    program: Program


class ExactBackend:
    """Answers queries exactly, from each state's real amplitudes. It is also a `Derivatives`."""

    noisy = False
    signed_overlaps = True

    def __init__(self, system: System) -> None:
        self._system = system
        states = int(np.clip(_CACHED_AMPLITUDES // system.n_determinants, *_CACHED_STATES))
        self._engine = cache(self._build_engine)
        self._start = lru_cache(maxsize=16)(self._build_start)
        self._irrep = lru_cache(maxsize=256)(self._reference_irrep)
        self.compiled = lru_cache(maxsize=min(states, 128))(self._compile)
        # An energy element and its overlap elements ask for the same states in the same batch.
        self._amplitudes = lru_cache(maxsize=states)(self._simulate)
        self._densities = lru_cache(maxsize=1)(self._density_matrices)

    @cached_property
    def determinants(self) -> Integers:
        return operators.all_determinants(self._system)

    def shots(self, query: Query) -> int:
        return 0

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        return [
            Estimate(self._overlap(query) if isinstance(query, Overlap) else self._expectation(query))
            for query in queries
        ]

    def gradient(self, function: Penalised) -> Gradient:
        engine, state = self.prepare(function.state)
        operator, program = self._operator(engine, function), self.compiled(function.state.ansatz).program
        image, penalised = operator.images(state)
        return Gradient(
            float(state.dot(image)) + function.observable.energy_weight * self._system.constant,
            (operator.others @ state).tolist(),
            adjoint.gradient(state, penalised, program, function.state.parameters, engine.rotator.moves),
        )

    def screen(self, function: Penalised, generators: Sequence[Generator]) -> tuple[Floats, Floats]:
        engine, state = self.prepare(function.state)
        rotations = [rotation for generator in generators for rotation in generator]
        if (program := engine.rotator.compile(rotations, function.state.ansatz.fermionic)) is None:
            raise ValueError("the generators must keep the state's irrep")
        operator, lengths = self._operator(engine, function), [len(generator) for generator in generators]
        return adjoint.parabolas(state, operator, program, lengths, engine.rotator.moves)

    def leading_terms(self, state: Trial, count: int) -> tuple[Integers, Floats]:
        engine, amplitudes = self.prepare(state)
        largest = np.argsort(-abs(amplitudes).round(9), kind="stable")[:count]
        return engine.space.determinants[largest], amplitudes[largest]

    def vector(self, trial: Trial) -> Floats:
        """The amplitudes on `determinants`, for reports and samplers. The method never calls this."""
        engine, amplitudes = self.prepare(trial)
        vector = np.zeros(self._system.n_determinants)
        vector[engine.space.positions] = amplitudes
        return vector

    def ci_matrix(self, trial: Trial) -> Floats:
        """The amplitudes in PySCF's layout: a row for each spin-up string."""
        columns = comb(self._system.n_orbitals, self._system.n_alpha)
        return np.ascontiguousarray(self.vector(trial).reshape(-1, columns).T)

    def prepare(self, trial: Trial) -> tuple[Engine, Floats]:
        """The amplitudes on the state's own space. They are shared: do not write to them."""
        return self._amplitudes(*_hashable(trial))

    def _amplitudes_on(self, engine: Engine, trial: Trial) -> Floats:
        """The part of a state that lies in this space."""
        own, amplitudes = self.prepare(trial)
        return amplitudes if own is engine else self.vector(trial)[engine.space.positions]

    def _operator(self, engine: Engine, function: Penalised) -> adjoint.Operator:
        others = [self._amplitudes_on(engine, other) for other, _ in function.others]
        penalties = np.array([penalty for _, penalty in function.others], dtype=np.float64)
        rows = np.reshape(others, (len(others), engine.space.size))
        return adjoint.Operator(engine.observables, function.observable, rows, penalties)

    def _expectation(self, query: Expectation) -> float:
        if isinstance(query.observable, DensityElement):
            orbitals = query.observable.orbitals
            return float(self._densities(*_hashable(query.state))[len(orbitals) // 2 - 1][orbitals])
        engine, amplitudes = self.prepare(query.state)
        return engine.observables.expectation(query.observable, amplitudes)

    def _overlap(self, query: Overlap) -> float:
        engine, bra = self.prepare(query.bra)
        overlap = float(bra.dot(self._amplitudes_on(engine, query.ket)))
        return overlap if query.signed else overlap * overlap

    def _simulate(self, ansatz: Ansatz, parameters: bytes) -> tuple[Engine, Floats]:
        angles = np.frombuffer(parameters)
        if len(angles) != ansatz.n_parameters:
            raise ValueError(f"the ansatz has {ansatz.n_parameters} parameters, but got {len(angles)}")
        engine, start, program = self.compiled(ansatz)
        return engine, engine.rotator.run(start, program, angles)

    def _density_matrices(self, ansatz: Ansatz, parameters: bytes) -> list[Floats]:
        from pyscf import fci, lib

        system, matrix = self._system, self.ci_matrix(Trial(ansatz, np.frombuffer(parameters)))
        with lib.with_omp_threads(1):  # its threads add up in no fixed order
            return list(
                fci.direct_spin1.make_rdm12(matrix, system.n_orbitals, (system.n_alpha, system.n_beta))
            )

    def _compile(self, ansatz: Ansatz) -> Compiled:
        for irrep in (self._irrep(ansatz.reference), None):
            engine = self._engine(irrep)
            if (program := engine.rotator.compile(ansatz.rotations, ansatz.fermionic)) is not None:
                return Compiled(engine, self._start(irrep, ansatz.reference), program)
        raise AssertionError("no rotation leaves the whole space")

    def _build_engine(self, irrep: int | None) -> Engine:
        space = Space(self._system, irrep)
        return Engine(space, Rotator(space), Observables(space))

    def _build_start(self, irrep: int | None, reference: tuple[tuple[int, float], ...]) -> Floats:
        return self._engine(irrep).space.vector(*split_terms(reference))

    def _reference_irrep(self, reference: tuple[tuple[int, float], ...]) -> int | None:
        irreps = set(operators.irreps_of(split_terms(reference)[0], self._system).tolist())
        return irreps.pop() if len(irreps) == 1 else None


def _hashable(trial: Trial) -> tuple[Ansatz, bytes]:
    return trial.ansatz, np.asarray(trial.parameters, dtype=np.float64).tobytes()
