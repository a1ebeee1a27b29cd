"""Qiskit circuits and qubit operators for the states and observables of a system."""

from qvqa.circuits.states import state_circuit

__all__ = ["state_circuit"]
