"""Circuits as OpenQASM 3."""

from pathlib import Path

from qvqa.result import Result
from qvqa.storage import write_atomically

_GATES = ["cx", "cz", "h", "x", "z", "rx", "ry", "rz", "s", "sdg", "sx"]  # all in stdgates.inc


def export_circuits(result: Result, folder: Path) -> list[Path]:
    from qiskit import qasm3, transpile

    paths = []
    for number, state in enumerate(result.states):
        circuit = transpile(state.circuit(), basis_gates=_GATES, optimization_level=0)
        paths.append(folder / f"state-{number}.qasm")
        write_atomically(paths[-1], qasm3.dumps(circuit))
    return paths
