"""Circuits as OpenQASM 3."""

from pathlib import Path

from qvqa.result import Result
from qvqa.storage import write_atomically


def export_circuits(result: Result, folder: Path) -> list[Path]:
    from qiskit import qasm3

    paths = []
    for number, state in enumerate(result.states):
        paths.append(folder / f"state-{number}.qasm")
        write_atomically(paths[-1], qasm3.dumps(state.circuit()))
    return paths
