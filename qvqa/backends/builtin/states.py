"""Prepares states and remembers them. What is remembered saves time, and changes no bit of an amplitude."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from qvqa.arrays import Floats
from qvqa.backends.builtin.observables import Observables
from qvqa.backends.builtin.programs import Compiler, Program
from qvqa.backends.builtin.rotations import LEAST_TOGETHER, Rotator
from qvqa.backends.builtin.space import Space
from qvqa.fermions import determinants as operators
from qvqa.fermions.ansatz import Ansatz, split_terms
from qvqa.fermions.system import System
from qvqa.variational.circuit import Trial

Key = tuple[Ansatz, bytes]

_KEPT_AMPLITUDES = 8_000_000  # 64 MB, were every state to fill the whole space
_KEPT_STATES = (16, 1500)  # the fewest and the most
_KEPT_PROGRAMS = 128


class Engine(NamedTuple):
    """A space, with what acts on it."""

    space: Space
    compiler: Compiler
    rotator: Rotator
    observables: Observables


class Compiled(NamedTuple):
    """An ansatz, ready to run."""

    engine: Engine
    start: Floats
    program: Program


class States:
    """A state lives in the space of one irrep if its ansatz keeps that, and else among all determinants."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.capacity = int(np.clip(_KEPT_AMPLITUDES // system.n_determinants, *_KEPT_STATES))
        self.compiled = lru_cache(maxsize=min(self.capacity, _KEPT_PROGRAMS))(self._compile)
        self._engine = cache(self._build_engine)
        self._start = lru_cache(maxsize=16)(self._build_start)
        self._irrep = lru_cache(maxsize=256)(self._reference_irrep)
        # An energy element and its overlap elements ask for the same states.
        self._kept: OrderedDict[Key, tuple[Engine, Floats]] = OrderedDict()

    def prepare(self, trial: Trial) -> tuple[Engine, Floats]:
        """The amplitudes on the state's own space. They are shared: do not write to them."""
        if (key := key_of(trial)) in self._kept:
            self._kept.move_to_end(key)
        else:
            engine, start, program = self.compiled(trial.ansatz)
            self._keep(key, engine, engine.rotator.run(start, program, np.frombuffer(key[1])))
        return self._kept[key]

    def prepare_together(self, trials: Iterable[Trial]) -> None:
        """Prepares and keeps those states that are many of one ansatz, which is quicker than one by one."""
        alike: defaultdict[Ansatz, dict[bytes, None]] = defaultdict(dict)
        for ansatz, parameters in (key for key in map(key_of, trials) if key not in self._kept):
            alike[ansatz][parameters] = None
        for ansatz, points in alike.items():
            if len(points) >= LEAST_TOGETHER:
                engine, start, program = self.compiled(ansatz)
                states = engine.rotator.run_together(start, program, [np.frombuffer(x) for x in points])
                for parameters, state in zip(points, states, strict=False):
                    self._keep((ansatz, parameters), engine, state)

    def _keep(self, key: Key, engine: Engine, state: Floats) -> None:
        self._kept[key] = engine, state
        if len(self._kept) > self.capacity:
            self._kept.popitem(last=False)

    def _compile(self, ansatz: Ansatz) -> Compiled:
        for irrep in (self._irrep(ansatz.reference), None):
            engine = self._engine(irrep)
            if (program := engine.compiler.compile(ansatz.rotations, ansatz.fermionic)) is not None:
                return Compiled(engine, self._start(irrep, ansatz.reference), program)
        raise AssertionError("no rotation leaves the whole space")

    def _build_engine(self, irrep: int | None) -> Engine:
        compiler = Compiler(space := Space(self._system, irrep))
        return Engine(space, compiler, Rotator(compiler), Observables(space))

    def _build_start(self, irrep: int | None, reference: tuple[tuple[int, float], ...]) -> Floats:
        return self._engine(irrep).space.vector(*split_terms(reference))

    def _reference_irrep(self, reference: tuple[tuple[int, float], ...]) -> int | None:
        irreps = set(operators.irreps_of(split_terms(reference)[0], self._system).tolist())
        return irreps.pop() if len(irreps) == 1 else None


def key_of(trial: Trial) -> Key:
    ansatz, angles = trial.ansatz, np.asarray(trial.parameters, dtype=np.float64)
    if len(angles) != ansatz.n_parameters:
        raise ValueError(f"the ansatz has {ansatz.n_parameters} parameters, but got {len(angles)}")
    return ansatz, angles.tobytes()
