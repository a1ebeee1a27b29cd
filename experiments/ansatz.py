"""The CNOTs of the final circuits under each ansatz, as Qiskit counts them, with the errors of their states.

python -m experiments.ansatz [--ansatz {uccsd,qubit}] [--seed N] [NAME ...]
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import qvqa
from experiments.records import OUTPUT, print_table, recorded

TOLERANCE = 1.6e-3
HEADER = [
    "Molecule",
    "Ansatz",
    "Qubits",
    "CNOTs",
    "Angles",
    "Errors (mHa)",
    "Evaluations",
    "CPU s",
    "Converged",
]


def chain(atoms: int, spacing: float) -> str:
    return "; ".join(f"H 0 0 {spacing * k}" for k in range(atoms))


# The [molecule] section and the number of states. The basis is STO-3G.
MOLECULES: dict[str, tuple[dict[str, Any], int]] = {
    "lih-3.0": ({"atoms": "Li 0 0 0; H 0 0 3.0"}, 1),
    "h6-1.5": ({"atoms": chain(6, 1.5)}, 1),
    "hf-1.6": ({"atoms": "F 0 0 0; H 0 0 1.6"}, 1),
    "beh2-1.33": ({"atoms": "Be 0 0 0; H 0 0 1.33; H 0 0 -1.33"}, 1),
    "water": ({"atoms": "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"}, 1),
    "n2-1.3": ({"atoms": "N 0 0 0; N 0 0 1.3", "active_space": {"electrons": 6, "orbitals": 6}}, 1),
    "oh-1.2": ({"atoms": "O 0 0 0; H 0 0 1.2", "multiplicity": 2}, 2),
    "h4-1.0": ({"atoms": chain(4, 1.0)}, 3),
    "lih-1.6": ({"atoms": "Li 0 0 0; H 0 0 1.6"}, 3),
}


def measure(name: str, ansatz: str, seed: int) -> dict[str, Any]:
    molecule, count = MOLECULES[name]
    method = {"ansatz": ansatz, "tolerance": TOLERANCE, "seed": seed}
    started = time.process_time()
    result = qvqa.run({"molecule": molecule, "states": {"count": count}, "method": method})
    seconds, states = time.process_time() - started, result.states
    return {
        "qubits": 2 * states[0].ansatz.n_orbitals,
        "gates": ", ".join(f"{state.circuit().count_ops().get('cx', 0):,}" for state in states),
        "angles": ", ".join(str(len(state.parameters)) for state in states),
        "errors": ", ".join(f"{1e3 * (state.energy - state.exact_energy):.2f}" for state in states),
        "evaluations": result.evaluations.total,
        "seconds": f"{seconds:.1f}",
        "converged": "yes" if result.converged else "no",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only these of {', '.join(MOLECULES)}")
    parser.add_argument("--ansatz", choices=["uccsd", "qubit"], help="only this one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=OUTPUT / "ansatz")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(MOLECULES):
        parser.error(f"unknown molecules: {', '.join(sorted(unknown))}")
    qvqa.run("h2")  # loads the libraries before anything is timed

    def row(name: str, ansatz: str) -> list[object]:
        path = options.output / f"{name}-{ansatz}-{options.seed}.json"
        return [name, ansatz, *recorded(path, partial(measure, name, ansatz, options.seed)).values()]

    kinds = [options.ansatz] if options.ansatz else ["uccsd", "qubit"]
    print_table(HEADER, (row(name, ansatz) for name in options.names or MOLECULES for ansatz in kinds))


if __name__ == "__main__":
    main()
