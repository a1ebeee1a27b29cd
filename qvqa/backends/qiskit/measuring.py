"""The backend of everything that runs circuits: from queries to tasks, and from their outcomes to estimates.

Mitigation takes its shots out of a query's own. Each batch carries its own readout calibration, so a
device's drift between jobs does no harm, and nothing has to be kept for a resume.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qvqa.backends.mitigation import extrapolation
from qvqa.backends.mitigation.extrapolation import Mixed
from qvqa.backends.mitigation.readout import Calibration, Reading, corrected
from qvqa.backends.qiskit.devices import Device
from qvqa.backends.qiskit.tasks import Runner, Tally, Task, per_circuit, read_qubits
from qvqa.budget.ledger import Ledger
from qvqa.circuits.compiler import Compiler, Experiment
from qvqa.circuits.protocol import Problem
from qvqa.circuits.readout import AllZeros, Readout
from qvqa.config.backend import Synthesis
from qvqa.variational.queries import Estimate, Overlap, Query

_CALIBRATION = 0.1  # of the shots; near the best share for readout errors of about 1%
_EXTRAPOLATION_COST = 3.0  # the factor by which it typically raises a variance, calibration included
_LEAST_MITIGATED = 32  # shots, for the calibration and each noise factor to get some
_ROWS_PER_BASIS = 5  # at most: three noise factors and two calibration circuits


class Channel(NamedTuple):
    """A runner, with the mitigation that is done here and the mitigation that it does by itself."""

    runner: Runner
    calibrates: bool = False
    extrapolates: bool = False
    own_level: int = 0
    twirls: bool = False

    @property
    def least_shots(self) -> int:
        """The fewest that a query can take, on average over its bases."""
        if self.calibrates or self.extrapolates:
            return max(_ROWS_PER_BASIS * self.runner.least_shots, _LEAST_MITIGATED)
        return self.runner.least_shots


class _Plan(NamedTuple):
    """A query as a task for each noise factor."""

    factors: tuple[int, ...]
    tasks: list[Task]
    calibration_shots: int
    errors: float  # of gates, expected in one shot
    unmitigated: float  # likewise, of gates and readout, as far as the device tells


class CircuitBackend:
    """`shots` is the mean over a query's bases, or 0 for exact values. Overlaps take the last channel."""

    signed_overlaps = False

    def __init__(
        self,
        problem: Problem,
        device: Device,
        synthesis: Synthesis,
        ledger: Ledger,
        shots: int,
        channels: Sequence[Channel],
    ) -> None:
        self.noisy, self.channels = shots > 0, channels
        self._problem, self._device, self._ledger = problem, device, ledger
        self.sample_shots = shots and max(shots, *(channel.least_shots for channel in channels))
        compiler = partial(
            Compiler, problem, device.transpile, synthesis=synthesis, couplings=device.couplings
        )
        self._compilers = [compiler(turned=c.runner.turned, measured=c.runner.measured) for c in channels]
        self._qubits, self._errors = per_circuit(read_qubits), per_circuit(device.gate_errors)
        self._folded = per_circuit(
            lambda circuit, factor: device.native(extrapolation.folded(circuit, factor))
        )
        self._references: dict[tuple[object, ...], QuantumCircuit] = {}

    def shots(self, query: Query) -> int:
        runner = self.channels[self._route(query)].runner
        return runner.cost(self._bases(query, runner), self.sample_shots * query.samples)

    def variance(self, query: Query) -> float:
        channel = self.channels[self._route(query)]
        if not channel.runner.turned:
            return float(self.noisy)  # Gaussian noise of width 1/sqrt(shots)
        is_extrapolated = channel.own_level == 2 or (channel.extrapolates and query.mitigated)
        return self._problem.readout(query).variance * (_EXTRAPOLATION_COST if is_extrapolated else 1.0)

    def experiment(self, query: Query) -> Experiment:
        return self._compilers[self._route(query)].experiment(query)

    def measure(self, queries: Sequence[Query]) -> list[Estimate]:
        rng = self._ledger.begin_batch()
        estimates: dict[int, Estimate] = {}
        for route, channel in enumerate(self.channels):
            plans, runner = {}, channel.runner
            for position, query in enumerate(queries):
                if self._route(query) == route and self._bases(query, runner):
                    plans[position] = self._plan(query, channel)
                elif self._route(query) == route:
                    estimates[position] = Estimate(_mixed(self._problem.readout(query), runner.turned).value)
            if plans:
                estimates |= zip(plans, self._measure([*plans.values()], channel, rng), strict=True)
        return [estimates[position] for position in range(len(queries))]

    def _route(self, query: Query) -> int:
        return len(self.channels) - 1 if isinstance(query, Overlap) else 0

    def _bases(self, query: Query, runner: Runner) -> int:
        """None for an observable that symmetry fixes, as S^2 is where all states are singlets."""
        readout = self._problem.readout(query)
        return readout.n_bases if runner.turned else int(_mixed(readout, False).spread > 0)

    def _plan(self, query: Query, channel: Channel) -> _Plan:
        experiment, bases = self.experiment(query), self._bases(query, channel.runner)
        circuit, qubits = experiment.circuit, self._qubits(experiment.circuit)
        shots = bases * self.sample_shots * query.samples
        calibration = int(_CALIBRATION * shots) if channel.calibrates else 0
        errors, known = self._errors(circuit), self._device.error_rate is not None
        factors: tuple[int, ...] = (1,)
        if channel.extrapolates and query.mitigated:
            factors = extrapolation.noise_factors(errors, shots if known and shots else math.inf)
        shares = extrapolation.shot_shares(factors, errors)
        tasks = [
            Task(
                circuit if factor == 1 else self._folded(circuit, factor),
                experiment.rows,
                experiment.readout,
                qubits,
                shots and max(int(share * (shots - calibration)), bases),
            )
            for factor, share in zip(factors, shares, strict=True)
        ]
        left = errors if len(factors) == 1 and channel.own_level < 2 else 0.0
        if not channel.calibrates and channel.own_level < 1:
            left += self._device.readout_errors(qubits)
        return _Plan(factors, tasks, calibration, errors, left if known else 0.0)

    def _measure(self, plans: list[_Plan], channel: Channel, rng: np.random.Generator) -> list[Estimate]:
        pooled: Counter[tuple[int, tuple[int, ...]]] = Counter()
        for plan in plans if channel.calibrates else ():
            pooled[_register(plan.tasks[0])] += plan.calibration_shots
        tasks = [
            self._reference(*register, bit, channel.runner.measured, shots)
            for register, shots in pooled.items()
            for bit in (0, 1)
        ]
        tallies = iter(channel.runner.run(tasks + [task for plan in plans for task in plan.tasks], rng))
        calibrations = {
            register: self._calibration(next(tallies), next(tallies), register[1], channel)
            for register in pooled
        }
        estimates = []
        for plan in plans:
            calibration = calibrations.get(_register(plan.tasks[0]))
            readings = [_reading(task, next(tallies), calibration) for task in plan.tasks]
            estimates.append(_estimate(plan, readings, _mixed(plan.tasks[0].readout, channel.runner.turned)))
        return estimates

    def _calibration(
        self, zeros: Tally, ones: Tally, qubits: tuple[int, ...], channel: Channel
    ) -> Calibration:
        """Twirling ends every circuit with the same gates, so their errors then belong to the readout."""
        failures = [0.0 if channel.twirls else self._device.flip_failure(qubit) for qubit in qubits]
        return Calibration.from_counts(zeros.counts[0], ones.counts[0], failures)

    def _reference(self, width: int, qubits: tuple[int, ...], bit: int, measured: bool, shots: int) -> Task:
        """Half of a calibration: these qubits, all prepared as `bit`."""
        if (key := (width, qubits, bit, measured)) not in self._references:
            circuit = QuantumCircuit(width, len(qubits) if measured else 0)
            if bit:
                circuit.x(qubits)
            if measured:
                circuit.measure(qubits, circuit.clbits)
            self._references[key] = self._device.native(circuit)
        return Task(
            self._references[key], np.empty((1, 0)), AllZeros(len(qubits)), qubits, max(shots // 2, 1)
        )


def _register(task: Task) -> tuple[int, tuple[int, ...]]:
    """Tasks that read the same physical qubits share a calibration."""
    return task.circuit.num_qubits, tuple(sorted(task.qubits))


def _reading(task: Task, tally: Tally, calibration: Calibration | None) -> Reading:
    if calibration is None:
        return Reading(tally.estimate or task.readout.from_counts(tally.counts))
    order = np.searchsorted(sorted(task.qubits), task.qubits)
    estimate, shifts = corrected(task.readout, tally.counts, calibration.of(order))
    least = 0.0 if tally.estimate is None else tally.estimate.std
    return Reading(estimate._replace(std=max(estimate.std, least)), shifts)


def _estimate(plan: _Plan, readings: list[Reading], mixed: Mixed) -> Estimate:
    task, found = plan.tasks[0], readings[0].alone
    if len(readings) > 1:
        found = extrapolation.extrapolated(plan.factors, readings, mixed, plan.errors, task.circuit)
    # Errors in a share e of the shots look like full mixing in a share e / (1 - 2^-n). That moves the value
    # towards the mixed one, or about as far as random states scatter.
    mixing = -math.expm1(-plan.unmitigated / (1 - 2.0 ** -len(task.qubits)))
    bias = found.bias + mixing * max(abs(found.value - mixed.value), mixed.spread)
    return found._replace(shots=found.shots + plan.calibration_shots, bias=bias)


@lru_cache(maxsize=256)
def _mixed(readout: Readout, planned: bool) -> Mixed:
    """Of the sum of the plan's parts, which differs from the whole operator outside the states' sector."""
    if isinstance(readout, AllZeros):
        return Mixed(2.0**-readout.n_qubits, 2.0 ** (-readout.n_qubits / 2))
    if planned:
        squares = (np.sum(readout.terms(basis)[1] ** 2) for basis in range(readout.n_bases))
        return Mixed(readout.constant, math.sqrt(sum(squares)))
    weights, paulis = readout.operator.coeffs.real, readout.operator.paulis
    acts = (paulis.x | paulis.z).any(axis=1)
    return Mixed(float(weights[~acts].sum()), float(np.linalg.norm(weights[acts])))
