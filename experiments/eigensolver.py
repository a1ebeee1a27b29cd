"""`qvqa.Eigensolver` beside Qiskit Algorithms' VQD: three states, from the same circuit and starts.

An evaluation is one energy or one overlap, at the Estimator or the fidelity. Both solvers get exact values.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_algorithms import VQD, optimizers
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper, ParityMapper

import qvqa
from experiments.records import OUTPUT, print_table, recorded

STATES = 3
ACCURACY = 1.6e-3  # in the operator's units: hartree, or the chain's coupling
OPTIMIZERS: dict[str, Callable[[], Any]] = {
    "SLSQP": optimizers.SLSQP,
    "L-BFGS-B": optimizers.L_BFGS_B,
    "COBYLA": optimizers.COBYLA,
}

Problem = tuple[SparsePauliOp, QuantumCircuit, Any]  # with the exact eigenvalues that the circuit can reach


def chain(sites: int, bonds: list[str], field: float, ansatz: QuantumCircuit) -> Problem:
    terms = [(bond, [site, site + 1], 1.0) for bond in bonds for site in range(sites - 1)]
    terms += [("X", [site], field) for site in range(sites) if field]
    operator = SparsePauliOp.from_sparse_list(terms, sites)
    return operator, ansatz, np.linalg.eigvalsh(operator.to_matrix())


def hydrogen(uccsd: bool) -> Problem:
    hamiltonian = PySCFDriver("H 0 0 0; H 0 0 0.735").run().hamiltonian.second_q_op()
    reduced, mapper = ParityMapper((1, 1)).map(hamiltonian), JordanWignerMapper()
    exact = np.linalg.eigvalsh(reduced.to_matrix())
    if not uccsd:
        return reduced, efficient_su2(2, reps=2), exact
    ansatz = UCCSD(2, (1, 1), mapper, reps=3, initial_state=HartreeFock(2, (1, 1), mapper))
    return mapper.map(hamiltonian), ansatz, exact


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "H2, UCCSD": partial(hydrogen, uccsd=True),
    "H2, SU(2)": partial(hydrogen, uccsd=False),
    "Ising": lambda: chain(4, ["ZZ"], 1.0, real_amplitudes(4, reps=4)),
    "Heisenberg": lambda: chain(4, ["XX", "YY", "ZZ"], 0.0, real_amplitudes(4, reps=4)),
    "Ising, weak field": lambda: chain(3, ["ZZ"], 0.2, real_amplitudes(3, reps=3)),
}


class Simulation:
    """A circuit as fixed matrices between Pauli rotations. Qiskit's own is far slower."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit, n = circuit, circuit.num_qubits
        places = {parameter: place for place, parameter in enumerate(circuit.parameters)}
        frame, generators, rates = QuantumCircuit(n), [], []
        plain = transpile(circuit, basis_gates=["rx", "ry", "rz", "x", "h", "cx"], optimization_level=0)
        self.last = np.eye(2**n, dtype=complex)
        for step in plain:
            if not step.is_parameterized():
                frame.append(step.operation, [plain.find_bit(qubit).index for qubit in step.qubits])
                continue
            self.last, frame = Operator(frame).data @ self.last, QuantumCircuit(n)
            term = (step.name[1].upper(), [plain.find_bit(step.qubits[0]).index], -1j)
            generators.append(
                self.last.conj().T @ SparsePauliOp.from_sparse_list([term], n).to_matrix() @ self.last
            )
            (angle,), row = step.params, np.zeros(len(places) + 1)
            for parameter in angle.parameters:
                row[places[parameter]] = float(angle.gradient(parameter))
            row[-1] = float(angle.bind(dict.fromkeys(angle.parameters, 0.0)))
            rates.append(row / 2)
        self.last, self.generators, self.rates = Operator(frame).data @ self.last, generators, np.array(rates)

    def state(self, values: Any) -> Any:
        angles, state = self.rates @ np.append(values, 1.0), np.eye(len(self.last), dtype=complex)[0]
        for cosine, sine, generator in zip(np.cos(angles), np.sin(angles), self.generators, strict=True):
            state = cosine * state + sine * generator.dot(state)
        return self.last @ state


def job(result: Any) -> Any:
    return SimpleNamespace(result=lambda: result, job_id=lambda: "")


class CountingEstimator(BaseEstimatorV2):
    def __init__(self) -> None:
        self.evaluations = 0
        self._simulations: dict[int, Simulation] = {}
        self._matrices: dict[bytes, Any] = {}

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Any:
        return job(
            [SimpleNamespace(data=SimpleNamespace(evs=self._values(*pub)), metadata={}) for pub in pubs]
        )

    def simulation(self, circuit: QuantumCircuit) -> Simulation:
        if id(circuit) not in self._simulations:
            self._simulations[id(circuit)] = Simulation(circuit)
        return self._simulations[id(circuit)]

    def _values(self, circuit: QuantumCircuit, operator: SparsePauliOp, rows: Any = (), *_: Any) -> Any:
        if not circuit.num_parameters:
            state = Operator(circuit).data[:, 0]
            return np.array(state.conj() @ operator.to_matrix() @ state).real
        key = operator.paulis.x.tobytes() + operator.paulis.z.tobytes() + operator.coeffs.tobytes()
        matrix = self._matrices[key] = self._matrices[key] if key in self._matrices else operator.to_matrix()
        states = [self.simulation(circuit).state(row) for row in np.atleast_2d(rows)]
        self.evaluations += len(states)
        return np.array([(state.conj() @ matrix @ state).real for state in states])


class CountingFidelity:
    def __init__(self, estimator: CountingEstimator) -> None:
        self._estimator = estimator
        self._found: dict[int, Any] = {}

    def run(self, circuits: list[Any], bound: list[Any], rows: Any) -> Any:
        self._estimator.evaluations += len(rows)
        self._found |= {id(own): Operator(own).data[:, 0] for own in bound if id(own) not in self._found}
        states = [self._estimator.simulation(circuits[0]).state(row) for row in rows]
        squares = [abs(np.vdot(self._found[id(own)], s)) ** 2 for own, s in zip(bound, states, strict=True)]
        return job(SimpleNamespace(fidelities=squares))


def measure(problem: Problem, solver: str, seed: int) -> dict[str, Any]:
    operator, ansatz, exact = problem
    starts = np.random.default_rng(seed).uniform(-np.pi, np.pi, (STATES, ansatz.num_parameters))
    estimator = CountingEstimator()
    if solver == "Eigensolver":
        chosen = qvqa.Eigensolver(estimator, ansatz, STATES, initial_point=starts, seed=seed)
    else:
        name, _, betas = solver.partition(", ")
        # Knowing the answer, one would set the penalties to twice the widest gap.
        ideal = np.full(STATES, 2 * (exact[STATES - 1] - exact[0])) if betas == "ideal betas" else None
        fidelity, optimizer = CountingFidelity(estimator), OPTIMIZERS[name]()
        chosen = VQD(estimator, fidelity, ansatz, optimizer, k=STATES, betas=ideal, initial_point=starts)
    result = chosen.compute_eigenvalues(operator)
    return {
        "error": float(abs(np.sort(result.eigenvalues.real) - exact[:STATES]).max()),
        "evaluations": estimator.evaluations,
        "warned": bool(getattr(result, "warnings", [])),
    }


def rows(names: list[str], solvers: list[str], seeds: range) -> Iterable[list[Any]]:
    for name in names:
        problem = PROBLEMS[name]()
        for solver in solvers:
            folder = OUTPUT / "eigensolver" / name / solver
            own = seeds[:3] if solver == "COBYLA" else seeds  # its own arithmetic is slow
            runs = [recorded(folder / f"{s}.json", partial(measure, problem, solver, s)) for s in own]
            wrong = [run for run in runs if run["error"] > ACCURACY]
            yield [
                f"{name} ({problem[1].num_parameters})",
                solver,
                f"{len(runs) - len(wrong)} of {len(runs)}",
                sum(not run["warned"] for run in wrong),
                f"{np.median([run['error'] for run in runs]):.0e}",
                round(np.mean([run["evaluations"] for run in runs])),
            ]


def main() -> None:
    solvers = ["Eigensolver", *OPTIMIZERS, "SLSQP, ideal betas"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument(
        "--solvers", nargs="+", choices=solvers, default=[s for s in solvers if s != "COBYLA"]
    )
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 110), metavar=("FIRST", "END"))
    asked = parser.parse_args()
    header = ["Problem (angles)", "Solver", "Right", "Wrong, no warning", "Median error", "Mean evaluations"]
    with warnings.catch_warnings(action="ignore"):
        print_table(header, rows(asked.problems, asked.solvers, range(*asked.seeds)))


if __name__ == "__main__":
    main()
