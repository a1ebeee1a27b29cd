"""From a config to the integrals over its active orbitals."""

from qvqa.chemistry.build import build_solution, build_system

__all__ = ["build_solution", "build_system"]
