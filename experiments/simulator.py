"""One energy on the built-in simulator, timed in CPU seconds beside Aer; and what a run's folder costs.

python -m experiments.simulator [aer] [journal]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector

from experiments.records import print_table
from qvqa.api import run
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.circuits import operators
from qvqa.circuits.encoding import make_encoding
from qvqa.circuits.states import preparation
from qvqa.config import load_config
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.system import System
from qvqa.method import first_objective
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation

Energies = Callable[[np.ndarray], Any]  # of many points
ROUNDS = 5


def paper_state(source: str | dict[str, Any], *overrides: str) -> tuple[System, Ansatz]:
    """The system and the paper preset's ansatz on the Hartree-Fock state."""
    config = load_config(source, ["method.preset=paper", "states.count=1", *overrides])
    system = build_system(config)
    objective = first_objective(system, config, ExactBackend(system))
    return system, objective.trials(objective.x0)[0].ansatz


def built_in(system: System, ansatz: Ansatz) -> Energies:
    backend = ExactBackend(system)
    # One query a call, though a batch would be a little quicker.
    return lambda points: [backend.measure([Expectation(Trial(ansatz, x))])[0].value for x in points]


def race(contenders: dict[str, tuple[Energies, int]], n_parameters: int) -> dict[str, float]:
    """Median seconds an energy. Each contender is a function of many points, and how many it gets a round."""
    rng, times = np.random.default_rng(0), {name: [] for name in contenders}
    for _ in range(ROUNDS + 1):
        for name, (energies, count) in contenders.items():
            points = rng.uniform(-2 * np.pi, 2 * np.pi, (count, n_parameters))
            start = time.process_time()
            energies(points)
            times[name].append((time.process_time() - start) / count)
    return {name: median(taken[1:]) for name, taken in times.items()}  # the first round fills the caches


def print_race(title: str, times: dict[str, float]) -> None:
    rows = ([name, f"{1e3 * t:.3g}", f"{t / times['built-in']:.3g}"] for name, t in times.items())
    print()
    print_table([title, "One energy (ms)", "Over built-in"], rows)


def against_aer(molecule: str = "h4", batch: int = 40) -> dict[str, float]:
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import EstimatorV2
    from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
    from qiskit_nature.second_q.mappers import JordanWignerMapper

    system, ansatz = paper_state(molecule)
    shape = system.n_orbitals, (system.n_alpha, system.n_beta), JordanWignerMapper()
    with warnings.catch_warnings(action="ignore"):
        natures = transpile(UCCSD(*shape, reps=3, initial_state=HartreeFock(*shape)), AerSimulator())
    encoding = make_encoding(system.n_orbitals, "jordan-wigner")
    ours = preparation(ansatz, encoding, ParameterVector("t", ansatz.n_parameters))
    estimator, hamiltonian = EstimatorV2(), operators.hamiltonian(system)

    def on_aer(circuit: QuantumCircuit) -> Energies:
        return lambda points: estimator.run([(circuit, hamiltonian, points)]).result()[0].data.evs

    check = np.random.default_rng(1).normal(size=(2, ansatz.n_parameters))
    np.testing.assert_allclose(on_aer(ours)(check), built_in(system, ansatz)(check), atol=1e-9)
    contenders = {
        "built-in": (built_in(system, ansatz), 250 * batch),
        f"Aer, Qiskit Nature's circuit, batches of {batch}": (on_aer(natures), batch),
        f"Aer, qvqa's shorter circuit, batches of {batch}": (on_aer(ours), batch),
    }
    times = race(contenders, ansatz.n_parameters)
    print_race(f"{molecule}, {ansatz.n_parameters} angles", times)
    return times


def journal_cost(evaluations: int = 50_000) -> None:
    overrides = ["method.preset=paper", f"method.max_evaluations={evaluations}"]
    config, times = load_config("h4", overrides), {False: [], True: []}
    for stored in (False, True) * 2:
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            spent = run(config, out=folder if stored else None).evaluations
            times[stored].append(time.process_time() - start)
            size = sum(file.stat().st_size for file in Path(folder).iterdir())
    print(
        f"\n{spent.total:,} evaluations in {spent.batches:,} batches: {min(times[False]):.2f} s without a "
        f"folder, {min(times[True]):.2f} s with one of {size / 1e6:.2f} MB"
    )


def main(arguments: list[str] | None = None) -> None:
    studies = {
        "aer": against_aer,
        "journal": journal_cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    for name in parser.parse_args(arguments).studies:
        studies[name]()


if __name__ == "__main__":
    main()
