"""A run's folder: its config, integrals, journal and result."""

from qvqa.storage.files import load_result, write_atomically

__all__ = ["load_result", "write_atomically"]
