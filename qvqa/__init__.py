"""Variational excited states of small molecules.

The names in `__all__` are the public interface; every module path is private. They load on first use, so that
the command line starts without importing Qiskit or PySCF.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qvqa.api import build_objective, run
    from qvqa.config import Config, load_config
    from qvqa.cost import CostEstimate, estimate
    from qvqa.errors import InputError, RunError
    from qvqa.interop.eigensolver import Eigensolver
    from qvqa.interop.fcisolver import FCISolver
    from qvqa.interop.solving import solve
    from qvqa.result import Result, State
    from qvqa.scans.result import ScanResult
    from qvqa.scans.running import scan
    from qvqa.storage import load_result
    from qvqa.variational.objective import Objective

__all__ = [
    "Config",
    "CostEstimate",
    "Eigensolver",
    "FCISolver",
    "InputError",
    "Objective",
    "Result",
    "RunError",
    "ScanResult",
    "State",
    "build_objective",
    "estimate",
    "load_config",
    "load_result",
    "run",
    "scan",
    "solve",
]

_HOMES = {
    "Config": "config",
    "CostEstimate": "cost",
    "Eigensolver": "interop.eigensolver",
    "FCISolver": "interop.fcisolver",
    "InputError": "errors",
    "Objective": "variational.objective",
    "Result": "result",
    "RunError": "errors",
    "ScanResult": "scans.result",
    "State": "result",
    "build_objective": "api",
    "estimate": "cost",
    "load_config": "config",
    "load_result": "storage",
    "run": "api",
    "scan": "scans.running",
    "solve": "interop.solving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qvqa' has no attribute {name!r}")
    return getattr(import_module(f"qvqa.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
