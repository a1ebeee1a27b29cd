"""Qiskit Algorithms' VQD on H2: exact overlaps, the paper's three UCCSD layers, SLSQP, a random start."""

import time
import warnings
from typing import Any

import numpy as np
from qiskit import transpile
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_algorithms import VQD, AlgorithmJob
from qiskit_algorithms.optimizers import SLSQP
from qiskit_algorithms.state_fidelities import BaseStateFidelity, StateFidelityResult
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper

import qvqa


class ExactFidelity(BaseStateFidelity):
    evaluations = 0

    def create_fidelity_circuit(self, circuit_1: Any, circuit_2: Any) -> Any:
        return circuit_1.compose(circuit_2.inverse())

    def _run(
        self, circuits_1: Any, circuits_2: Any, values_1: Any = None, values_2: Any = None, **_: Any
    ) -> Any:
        fidelities = [
            abs(Statevector(moving.assign_parameters(values)).inner(Statevector(found))) ** 2
            for moving, found, values in zip(circuits_1, circuits_2, values_1, strict=True)
        ]
        self.evaluations += len(fidelities)
        return AlgorithmJob(StateFidelityResult, fidelities, fidelities, [], None)


def run_vqd(seed: int) -> dict[str, Any]:
    exact = [state.exact_energy for state in qvqa.run("h2").states]
    problem, mapper = PySCFDriver("H 0 0 0; H 0 0 0.735").run(), JordanWignerMapper()
    with warnings.catch_warnings(action="ignore"):
        ansatz = UCCSD(2, (1, 1), mapper, reps=3, initial_state=HartreeFock(2, (1, 1), mapper))
        ansatz = transpile(ansatz, basis_gates=["cx", "u"])
    start = np.random.default_rng(seed).uniform(-np.pi, np.pi, ansatz.num_parameters)
    fidelity, started = ExactFidelity(), time.process_time()
    solver = VQD(
        StatevectorEstimator(), fidelity, ansatz, SLSQP(), k=3, betas=np.full(3, 3.0), initial_point=start
    )
    found = solver.compute_eigenvalues(mapper.map(problem.hamiltonian.second_q_op()))
    energies = np.sort(np.real(found.eigenvalues)) + problem.nuclear_repulsion_energy
    return {
        "seconds": time.process_time() - started,
        "evaluations": int(sum(found.cost_function_evals)) + fidelity.evaluations,
        "error": float(abs(energies - exact).max()),
    }
