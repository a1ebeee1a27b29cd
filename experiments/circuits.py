"""Short circuits, measurement plans, and the accuracy that a budget of shots buys.

python -m experiments.circuits {gates,variance,planning,accuracy} [MOLECULE ...]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qvqa
from experiments.records import OUTPUT, print_table, recorded
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.backends.builtin.sampled import SampledBackend
from qvqa.backends.factory import connect
from qvqa.budget.ledger import Ledger
from qvqa.chemistry import build_system
from qvqa.circuits.problem import QubitProblem
from qvqa.fermions.ansatz import Ansatz
from qvqa.fermions.determinants import hartree_fock
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation, Overlap

Rows = Iterator[list[object]]

THREE_STATES = "states.count=3"
MANY_SHOTS = 10**9
FIRST_SEED = 1000  # the method's constants were chosen on lower seeds


def trials_of(result: qvqa.Result) -> list[Trial]:
    return [Trial(state.ansatz, np.array(state.parameters)) for state in result.states]


def gates(molecule: str, options: argparse.Namespace) -> Rows:
    """The noiseless run's ground state, transpiled for the device."""
    config = qvqa.load_config(molecule, [THREE_STATES])
    system, ground = build_system(config), trials_of(qvqa.run(config))[0]
    row: list[object] = [f"`{molecule}`"]
    for synthesis in "gates", "state":
        settings = ["backend.kind=aer", f"backend.device={options.device}", f"backend.synthesis={synthesis}"]
        experiment = connect(system, qvqa.load_config(molecule, settings), Ledger()).experiment
        assert experiment is not None
        row += [experiment(query).two_qubit_gates for query in (Expectation(ground), Overlap(ground, ground))]
    yield row


def variance(molecule: str, options: argparse.Namespace) -> Rows:
    """Millions of shots for a standard error of 1 mHa, which is the variance of one shot in hartree^2."""
    config = qvqa.load_config(molecule, [THREE_STATES])
    problem = QubitProblem(build_system(config), "tapered")
    for position, trial in enumerate(trials_of(qvqa.run(config))):
        query = Expectation(trial)
        readout, state = problem.readout(query), problem.amplitudes(trial, problem.encoding(query))
        images = [group.to_matrix(sparse=True) @ state for group in readout.operator.group_commuting(True)]
        plain = len(images) * sum(np.vdot(image, image) - (state @ image) ** 2 for image in images).real
        (found,) = SampledBackend(problem, MANY_SHOTS, Ledger()).measure([query])
        planned = found.std**2 * found.shots
        sizes = [
            f"{plain:.1f} ({len(images)})",
            f"{planned:.2f} ({readout.n_bases})",
            f"{plain / planned:.0f}",
        ]
        yield [f"`{molecule}`", position, readout.n_qubits, *sizes]


def planning(atoms: str, options: argparse.Namespace) -> Rows:
    """For the Hartree-Fock reference of a chain of so many hydrogen atoms."""
    chain = "; ".join(f"H 0 0 {position}" for position in range(int(atoms)))
    system = build_system(qvqa.load_config({"molecule": {"atoms": chain}, "states": {"count": 1}}))
    query = Expectation(Trial(Ansatz(system.n_orbitals, ((hartree_fock(system), 1.0),)), np.zeros(0)))
    readout, start = QubitProblem(system, "tapered").readout(query), time.process_time()
    yield [
        atoms,
        readout.n_qubits,
        len(readout.operator),
        readout.n_bases,
        f"{time.process_time() - start:.1f}",
    ]


def run_with_shots(molecule: str, shots: int, budget: int, seed: int) -> dict[str, Any]:
    limit = [f"backend.max_shots={budget}"] if budget else []
    config = qvqa.load_config(
        molecule, [THREE_STATES, f"backend.shots={shots}", f"method.seed={seed}", *limit]
    )
    result = qvqa.run(config)
    noiseless = ExactBackend(build_system(config)).measure([*map(Expectation, trials_of(result))])
    return {
        "reported": [state.energy for state in result.states],
        "std": [state.energy_std for state in result.states],
        "noiseless": [estimate.value for estimate in noiseless],
        "exact": [state.exact_energy for state in result.states],
        "shots": result.evaluations.shots,
        "converged": result.converged,
    }


def accuracy(molecule: str, options: argparse.Namespace) -> Rows:
    """Whole runs on the built-in simulator. A budget of 0 stands for the default one."""
    case = molecule, options.shots, int(options.budget)
    name = "-".join([Path(molecule).stem, *map(str, case[1:])])
    runs = [
        recorded(options.output / f"{name}-{seed}.json", partial(run_with_shots, *case, seed))
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds)
    ]
    reported, std, noiseless, exact, shots, converged = (
        np.array([run[key] for run in runs]) for key in runs[0]
    )
    errors = (reported - exact, np.sort(noiseless) - exact, std)
    yield [
        f"`{molecule}`",
        f"{shots.mean():.1e}",
        *(f"{1e3 * np.sqrt(np.mean(error**2)):.2f}" for error in errors),
        f"{np.sum(abs(reported - noiseless) <= 2 * std)} of {std.size}",
        f"{converged.sum()} of {len(runs)}",
    ]


SMALL = ["h4", "h4-chain", "lih"]
STUDIES: dict[str, tuple[Callable[[str, argparse.Namespace], Rows], list[str], list[str]]] = {
    "gates": (gates, ["h3", *SMALL], ["Molecule", "Gates: state", "overlap", "Wall: state", "overlap"]),
    "variance": (variance, [*SMALL, "water"], ["Molecule", "State", "Qubits", "Plain", "Planned", "Ratio"]),
    "planning": (
        planning,
        ["4", "6", "8", "10"],
        ["Atoms", "Qubits", "Pauli strings", "Bases", "CPU seconds"],
    ),
    "accuracy": (
        accuracy,
        SMALL,
        ["Molecule", "Shots", "Reported", "Angles", "Error bar", "Covered", "Converged"],
    ),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--device", default="fake_marrakesh")
    parser.add_argument("--shots", type=int, default=128)
    parser.add_argument("--budget", type=float, default=1e7)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--output", type=Path, default=OUTPUT / "circuits")
    options = parser.parse_args(arguments)
    study, cases, header = STUDIES[options.study]
    print_table(header, (row for case in options.cases or cases for row in study(case, options)))


if __name__ == "__main__":
    main()
