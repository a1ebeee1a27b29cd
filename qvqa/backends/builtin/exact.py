"""The built-in noiseless simulator.

An answer depends only on its batch: not on what was asked before, nor on the number of threads. So a resumed
run goes on as the unbroken one would.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import comb

import numpy as np

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin import adjoint
from qvqa.backends.builtin.states import Engine, States, key_of
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.pools import Generator
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial
from qvqa.variational.densities import DensityElement
from qvqa.variational.derivatives import Gradient, Penalised
from qvqa.variational.queries import Estimate, Observable, Overlap, Query


class ExactBackend:
    """Answers queries exactly, from each state's real amplitudes. It is also a `Derivatives`."""

    noisy = False
    signed_overlaps = True

    def __init__(self, system: System) -> None:
        self._system = system
        self.states = States(system)
        self._densities = lru_cache(maxsize=1)(self._density_matrices)

    @cached_property
    def determinants(self) -> Integers:
        return operators.all_determinants(self._system)

    def shots(self, query: Query) -> int:
        return 0

    def variance(self, query: Query) -> float:
        return 0.0

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        size = self.states.capacity
        parts = (queries[first : first + size] for first in range(0, len(queries), size))
        return [Estimate(value) for part in parts for value in self._values(part)]

    def gradient(self, function: Penalised) -> Gradient:
        engine, state = self.states.prepare(function.state)
        operator, program = (
            self._operator(engine, function),
            self.states.compiled(function.state.ansatz).program,
        )
        image, penalised = operator.images(state)
        return Gradient(
            float(state.dot(image)) + function.observable.energy_weight * self._system.constant,
            (operator.others @ state).tolist(),
            adjoint.gradient(state, penalised, program, function.state.parameters, engine.compiler.moves),
        )

    def screen(self, function: Penalised, generators: Sequence[Generator]) -> tuple[Floats, Floats]:
        engine, state = self.states.prepare(function.state)
        rotations = [rotation for generator in generators for rotation in generator]
        if (program := engine.compiler.compile(rotations, function.state.ansatz.fermionic)) is None:
            raise ValueError("the generators must keep the state's irrep")
        operator, lengths = self._operator(engine, function), [len(generator) for generator in generators]
        return adjoint.parabolas(state, operator, program, lengths, engine.compiler.moves)

    def leading_terms(self, state: Trial, count: int) -> tuple[Integers, Floats]:
        engine, amplitudes = self.states.prepare(state)
        largest = np.argsort(-abs(amplitudes).round(9), kind="stable")[:count]
        return engine.space.determinants[largest], amplitudes[largest]

    def vector(self, trial: Trial) -> Floats:
        """The amplitudes on `determinants`, for reports and samplers. The method never calls this."""
        engine, amplitudes = self.states.prepare(trial)
        vector = np.zeros(self._system.n_determinants)
        vector[engine.space.positions] = amplitudes
        return vector

    def ci_matrix(self, trial: Trial) -> Floats:
        """The amplitudes in PySCF's layout: a row for each spin-up string."""
        columns = comb(self._system.n_orbitals, self._system.n_alpha)
        return np.ascontiguousarray(self.vector(trial).reshape(-1, columns).T)

    def _amplitudes_on(self, engine: Engine, trial: Trial) -> Floats:
        """The part of a state that lies in this space."""
        own, amplitudes = self.states.prepare(trial)
        return amplitudes if own is engine else self.vector(trial)[engine.space.positions]

    def _operator(self, engine: Engine, function: Penalised) -> adjoint.Operator:
        others = [self._amplitudes_on(engine, other) for other, _ in function.others]
        penalties = np.array([penalty for _, penalty in function.others], dtype=np.float64)
        rows = np.reshape(others, (len(others), engine.space.size))
        return adjoint.Operator(engine.observables, function.observable, rows, penalties)

    def _values(self, queries: Sequence[Query]) -> list[float]:
        self.states.prepare_together(t for q in queries for t in (q[:2] if isinstance(q, Overlap) else q[:1]))
        values = [0.0] * len(queries)
        alike: defaultdict[tuple[Engine, Observable], dict[int, Floats]] = defaultdict(dict)
        for place, query in enumerate(queries):
            if isinstance(query, Overlap):
                values[place] = self._overlap(query)
            elif isinstance(query.observable, DensityElement):
                orbitals = query.observable.orbitals
                values[place] = float(self._densities(*key_of(query.state))[len(orbitals) // 2 - 1][orbitals])
            else:
                engine, state = self.states.prepare(query.state)
                alike[engine, query.observable][place] = state
        for (engine, observable), states in alike.items():
            for place, value in zip(
                states, engine.observables.expectations(observable, [*states.values()]), strict=True
            ):
                values[place] = value
        return values

    def _overlap(self, query: Overlap) -> float:
        engine, bra = self.states.prepare(query.bra)
        overlap = float(bra.dot(self._amplitudes_on(engine, query.ket)))
        return overlap if query.signed else overlap * overlap

    def _density_matrices(self, ansatz: Ansatz, parameters: bytes) -> list[Floats]:
        from pyscf import fci, lib

        system, matrix = self._system, self.ci_matrix(Trial(ansatz, np.frombuffer(parameters)))
        with lib.with_omp_threads(1):  # its threads add up in no fixed order
            return list(
                fci.direct_spin1.make_rdm12(matrix, system.n_orbitals, (system.n_alpha, system.n_beta))
            )
