"""Variational excited states of small molecules.

The names in `__all__` are the public interface; every module path is private. They load on first use, so that
the command line starts without importing Qiskit or PySCF.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qvqa.config import Config, load_config
    from qvqa.errors import InputError, RunError
    from qvqa.objective import Objective
    from qvqa.result import Result, State

__all__ = ["Config", "InputError", "Objective", "Result", "RunError", "State", "load_config"]

_HOMES = {
    "Config": "config",
    "InputError": "errors",
    "Objective": "objective",
    "Result": "result",
    "RunError": "errors",
    "State": "result",
    "load_config": "config",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qvqa' has no attribute {name!r}")
    return getattr(import_module(f"qvqa.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
