"""Imports the packages that only some backends need."""

from importlib import import_module
from typing import Any

from qvqa.errors import InputError


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This backend needs {module}. Install it with: pip install 'qvqa[{extra}]'"
        ) from None
