"""From a config to the integrals over its active orbitals."""

from qvqa.chemistry.build import build_system

__all__ = ["build_system"]
