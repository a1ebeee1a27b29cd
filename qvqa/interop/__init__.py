"""Adapters between the method and Qiskit Algorithms, Qiskit Nature and PySCF."""
