"""`Eigensolver`: the penalised objective and UPOQA behind the interface of Qiskit Algorithms' VQD."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_algorithms import Eigensolver as QiskitEigensolver
from qiskit_algorithms import VQDResult
from qiskit_algorithms.optimizers import OptimizerResult

from qvqa.arrays import Floats
from qvqa.backends.connection import Supplied
from qvqa.backends.factory import connect_problem
from qvqa.budget.ledger import Ledger
from qvqa.budget.limits import Budget, Cost
from qvqa.budget.meter import Meter
from qvqa.config.backend import BackendConfig
from qvqa.cost import tariff_of
from qvqa.counts import Evaluations
from qvqa.errors import InputError
from qvqa.interop.deflation import ORTHOGONAL, Deflation, Level, Listener
from qvqa.interop.user_circuit import UserCircuit
from qvqa.result import fixed, html_table, verdict
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Backend, Estimate, Expectation, Overlap, Query

_TOLERANCE = 1e-4
_DEFAULT_SAMPLES = 200  # of each element, for each angle
_FINAL_SHARE = 0.1  # of the shots, for the values that are reported
_COUNTS = ("k", "shots", "max_shots", "max_jobs", "max_evaluations")

Final = dict[tuple[Any, ...], Query]  # by (state,), (state, state) or (state, "aux", key)


class EigensolverResult(VQDResult):  # type: ignore[misc]
    """VQD's fields, ascending in eigenvalue, and what is needed to judge them."""

    converged: bool
    warnings: list[str]
    eigenvalue_stds: Floats  # standard errors from shots
    overlaps: Floats  # (k, k): the measured |<i|j>|^2
    evaluations: Evaluations

    def _repr_html_(self) -> str:
        columns = {
            "#": [str(number) for number in range(len(self.eigenvalues))],
            "Eigenvalue": [fixed(value.real, 6) for value in self.eigenvalues],
            "+/-": [fixed(std, 6) for std in self.eigenvalue_stds],
        }
        lines = [verdict(self.converged, self.evaluations), *(f"Warning: {w}" for w in self.warnings)]
        return html_table(columns, lines)


@dataclass(eq=False)
class Eigensolver(QiskitEigensolver):  # type: ignore[misc]
    """The lowest `k` eigenvalues of a qubit operator, on any Estimator and any parametrised circuit.

    It takes the place of `qiskit_algorithms.VQD`, and needs no fidelity, optimizer or betas.
    `initial_point` is one start for all states or a row for each; by default they are random, from `seed`.
    `tolerance` is in the operator's units, and by default 1e-4 for coefficients of about 1.
    `sampler`, `pass_manager`, `shots`, `max_shots` and `max_jobs` mean what they do for `run`.
    `callback` is called as VQD's is, once for each of the optimizer's iterations.
    """

    estimator: Any
    ansatz: QuantumCircuit
    k: int = 2
    _: KW_ONLY
    initial_point: ArrayLike | None = None
    tolerance: float | None = None
    seed: int = 0
    sampler: Any = None
    pass_manager: Any = None
    shots: int | None = None
    max_shots: int | None = None
    max_jobs: int | None = None
    max_evaluations: int = 1_000_000
    callback: Any = None

    @classmethod
    def supports_aux_operators(cls) -> bool:
        return True

    def compute_eigenvalues(self, operator: Any, aux_operators: Any = None) -> EigensolverResult:
        """`aux_operators`, a list or a dict, are measured on each state. Doubts are also Python warnings."""
        circuit, rng = self._checked_circuit(), np.random.default_rng(self.seed)
        hamiltonian, starts = circuit.observable(operator, "operator"), self._starts(circuit, rng)
        observables = _auxiliary(aux_operators, circuit)
        settings, ledger = BackendConfig(shots=self.shots), Ledger(self.seed)
        supplied = Supplied(self.estimator, self.sampler, self.pass_manager)
        with closing(connect_problem(circuit, settings, ledger, supplied)) as link:
            planned, tariff = _final_queries(circuit, starts, hamiltonian, observables), tariff_of(link)
            given = Budget(self.max_evaluations, self.max_shots, self.max_jobs)
            ledger.budget = given.with_defaults(_default_shots(planned, circuit, link.backend), tariff)
            meter = Meter(link.backend, ledger.budget.allowance(tariff), keys=Budget._fields[:3])
            allowance, samples = _reserve(planned, meter)
            tolerance = self.tolerance or _default_tolerance(hamiltonian.operator)
            search = Deflation(circuit, hamiltonian, meter, tolerance, rng, self._listener(meter))
            with meter.allowing(allowance):
                levels = search.lowest(starts)
            final = _final_queries(circuit, [lv.angles for lv in levels], hamiltonian, observables, samples)
            found = dict(zip(final, meter.measure([*final], [*final.values()]), strict=True))
        result = self._result(levels, found, aux_operators, search)
        result.evaluations = meter.evaluations
        for warning in result.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        return result

    def _checked_circuit(self) -> UserCircuit:
        circuit = UserCircuit(self.ansatz)
        for name in _COUNTS:
            value = getattr(self, name)
            is_optional = value is None and name not in ("k", "max_evaluations")
            if not is_optional and not (isinstance(value, Integral) and int(value) >= 1):
                raise InputError(f"{name} must be a whole number of at least 1, but got {value!r}.")
        if self.k > 2**circuit.operator_qubits:
            raise InputError(f"k is {self.k}, but the qubits have only {2**circuit.operator_qubits} states.")
        tolerance: Any = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf):
            raise InputError(f"tolerance must be a positive number, but got {tolerance!r}.")
        return circuit

    def _starts(self, circuit: UserCircuit, rng: np.random.Generator) -> list[Floats]:
        n = circuit.n_parameters
        if self.initial_point is None:
            return list(rng.uniform(-np.pi, np.pi, (self.k, n)))
        try:
            starts = np.broadcast_to(np.array(self.initial_point, dtype=np.float64), (self.k, n))
        except (ValueError, TypeError):
            starts = np.array(np.nan)
        if not np.isfinite(starts).all():
            raise InputError(f"initial_point must be {n} finite angles, or {self.k} rows of them.")
        return list(starts.copy())

    def _listener(self, meter: Meter) -> Listener | None:
        if self.callback is None:
            return None
        return lambda state, x, value: self.callback(meter.evaluations.total, x, value, {}, state + 1)

    def _result(
        self, levels: list[Level], found: Mapping[Any, Estimate], aux_operators: Any, search: Deflation
    ) -> EigensolverResult:
        order = sorted(range(self.k), key=lambda state: found[state,].value)
        levels, energies = [levels[state] for state in order], [found[state,] for state in order]
        overlaps = {
            (i, j): found[min(order[i], order[j]), max(order[i], order[j])]
            for i, j in combinations(range(self.k), 2)
        }
        result = _optimiser_fields(levels, self.ansatz)
        result.eigenvalues = np.array([energy.value for energy in energies], dtype=np.complex128)
        result.eigenvalue_stds = np.array([energy.std for energy in energies])
        result.overlaps = np.eye(self.k)
        for (i, j), overlap in overlaps.items():
            result.overlaps[i, j] = result.overlaps[j, i] = overlap.value
        if aux_operators:
            result.aux_operators_evaluated = [_aux_values(aux_operators, state, found) for state in order]
        result.warnings = list(_doubts(levels, overlaps, search))
        result.converged = not result.warnings
        return result


def _keyed(aux_operators: Any) -> dict[Any, Any]:
    if isinstance(aux_operators, Mapping):
        return {key: operator for key, operator in aux_operators.items() if operator is not None}
    if not isinstance(aux_operators, Sequence | None):
        raise InputError(f"aux_operators must be a list or a dict, but got a {type(aux_operators).__name__}.")
    return dict(enumerate(aux_operators or ()))


def _auxiliary(aux_operators: Any, circuit: UserCircuit) -> dict[Any, Any]:
    """Those that need measuring. As in VQD, None and 0 stand for the zero operator."""
    return {
        key: circuit.observable(operator, f"aux_operators[{key!r}]")
        for key, operator in _keyed(aux_operators).items()
        if operator is not None and not (isinstance(operator, Real) and operator == 0)
    }


def _aux_values(aux_operators: Any, state: int, found: Mapping[Any, Estimate]) -> Any:
    estimates = {key: found.get((state, "aux", key), Estimate(0.0)) for key in _keyed(aux_operators)}
    values = {key: (own.value, {"std": own.std, "shots": own.shots}) for key, own in estimates.items()}
    return values if isinstance(aux_operators, Mapping) else list(values.values())


def _final_queries(
    circuit: UserCircuit,
    angles: list[Floats],
    hamiltonian: Any,
    observables: dict[Any, Any],
    samples: int = 1,
) -> Final:
    trials = [Trial(circuit, own) for own in angles]
    queries: Final = {(i,): Expectation(trial, hamiltonian, samples) for i, trial in enumerate(trials)}
    for i, j in combinations(range(len(trials)), 2):
        queries[i, j] = Overlap(trials[i], trials[j], samples=samples)
    for i, trial in enumerate(trials):
        queries |= {(i, "aux", key): Expectation(trial, own, samples) for key, own in observables.items()}
    return {key: query._replace(mitigated=True) for key, query in queries.items()}


def _default_shots(final: Final, circuit: UserCircuit, backend: Backend) -> int | None:
    per_round = sum(backend.shots(query) for key, query in final.items() if len(key) <= 2)
    return _DEFAULT_SAMPLES * (circuit.n_parameters + 1) * per_round or None


def _reserve(final: Final, meter: Meter) -> tuple[Cost, int]:
    """What the search may spend, and the samples of each value in the final measurement."""
    total, once = meter.remaining, meter.cost([*final.values()])
    for name, limit, needed in zip(meter.keys, total, once, strict=True):
        if limit < needed:
            raise InputError(f"{name} is too small even to measure the states once. Raise it.")
    samples = max(int(_FINAL_SHARE * total.shots / once.shots), 1) if once.shots else 1
    shots = total.shots - samples * once.shots
    return Cost(total.evaluations - once.evaluations, shots, total.batches - 1), samples


def _default_tolerance(operator: Any) -> float:
    """That of a run in hartree, unless the coefficients show that the unit is quite another."""
    acts = (operator.paulis.x | operator.paulis.z).any(axis=1)
    largest = float(abs(operator.coeffs[acts]).max(initial=0.0)) or 1.0
    return _TOLERANCE * min(max(1.0, largest / 10), 10 * largest)


def _optimiser_fields(levels: list[Level], ansatz: QuantumCircuit) -> EigensolverResult:
    result = EigensolverResult()
    result.optimal_points = np.array([level.angles for level in levels])
    result.optimal_parameters = [dict(zip(ansatz.parameters, lv.angles, strict=True)) for lv in levels]
    result.optimal_circuits = [ansatz.copy() for _ in levels]
    result.optimal_values = np.array([level.objective for level in levels])
    result.cost_function_evals = np.array([level.evaluations for level in levels])
    result.optimizer_times = np.array([level.seconds for level in levels])
    result.optimizer_results = [OptimizerResult() for _ in levels]
    for own, level in zip(result.optimizer_results, levels, strict=True):
        own.x, own.fun, own.nfev = level.angles, level.objective, level.evaluations
    return result


def _doubts(
    levels: list[Level], overlaps: Mapping[tuple[int, int], Estimate], search: Deflation
) -> Iterator[str]:
    for number, level in enumerate(levels):
        if level.unfinished:
            yield f"State {number} did not converge: {level.unfinished}."
        elif not search.is_eigenstate(level):
            yield (
                f"State {number} is no eigenstate: its energy has a standard deviation of "
                f"{math.sqrt(level.variance or 0.0):.2g}. Use a deeper ansatz, or another seed."
            )
    for (i, j), overlap in overlaps.items():
        if overlap.value - 3 * overlap.std > ORTHOGONAL:
            yield (
                f"States {i} and {j} are not orthogonal: their squared overlap is {overlap.value:.2g}. "
                "Use a deeper ansatz, or ask for fewer states."
            )
