"""The config: its sections, and how it is loaded. Nothing here imports PySCF, Qiskit or Numba."""

from qvqa.config.loading import ConfigSource, load_config
from qvqa.config.model import Config

__all__ = ["Config", "ConfigSource", "load_config"]
