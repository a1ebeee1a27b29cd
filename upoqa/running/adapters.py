"""The arguments with which SciPy, Qiskit Algorithms and scripts for the paper authors' package call us."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class WithArguments:
    """A closure that can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)


def is_hosted(keywords: dict[str, Any], bounds: Any) -> bool:
    """Whether the caller is SciPy's `minimize`, VQE or VQD, which all pass `jac` and one of the other two."""
    return "jac" in keywords and (bounds is not None or "hessp" in keywords)


def given(value: Any) -> Any:
    """An empty list or dict stands for the default, as in the authors' package."""
    return None if isinstance(value, list | tuple | dict) and not value else value


def solver_options(keywords: dict[str, Any]) -> dict[str, Any]:
    """Translate, refuse or drop the keywords that belong to other optimizers."""
    options = dict(keywords)
    options |= options.pop("options", None) or {}
    if given(options.pop("constraints", None)) is not None:
        raise ValueError("upoqa cannot honour constraints; add a penalty as an element or as extra_fun")
    if (tolerance := options.pop("tol", None)) is not None:
        options["radius_final"] = tolerance
    # The authors' internal parameters have dots in their names.
    unused = [name for name in options if "." in name or name in ("jac", "hess", "hessp", "return_internals")]
    if ignored := [n for n in unused if _is_set(options.pop(n)) or "." in n]:
        warnings.warn(f"upoqa has no use for {', '.join(ignored)}", RuntimeWarning, stacklevel=3)
    return options


def _is_set(value: Any) -> bool:
    return value is not None and value is not False
