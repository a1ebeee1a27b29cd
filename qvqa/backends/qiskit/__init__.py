"""Backends that run Qiskit circuits: simulators, fake devices and the user's primitives."""
