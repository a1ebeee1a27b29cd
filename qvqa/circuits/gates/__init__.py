"""An ansatz as gates, excitation by excitation, and what it costs. Nothing here imports Qiskit."""

from qvqa.circuits.gates.sequence import Angle, Gate
from qvqa.circuits.gates.synthesis import added_gates, ansatz_gates, gates_by_angle, two_qubit_gates

__all__ = ["Angle", "Gate", "added_gates", "ansatz_gates", "gates_by_angle", "two_qubit_gates"]
