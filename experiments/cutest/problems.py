"""The paper's 85 CUTEst problems, from the S2MPJ files in `optiprofiler`. Each group is one element."""

import csv
import functools
import importlib
import importlib.util
import inspect
import re
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from experiments.cutest.tracing import Tape

with (Path(__file__).parent / "problems.csv").open() as _file:
    TABLE = {row["problem"]: row for row in csv.DictReader(_file)}
TUNING, HELD_OUT = list(TABLE)[0::2], list(TABLE)[1::2]
S2MPJ = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"


@dataclass(frozen=True)
class Problem:
    name: str
    x0: np.ndarray
    coords: list[np.ndarray]
    elements: list[Callable[[np.ndarray], float]]
    bounds: Bounds | None = None

    def __call__(self, x: np.ndarray) -> float:
        return sum(element(x[indices]) for element, indices in zip(self.elements, self.coords, strict=True))


def s2mpj(name: str, arguments: tuple[int, ...] | None = None) -> Any:
    """S2MPJ's own problem object, at the size that `arguments` select, or else at the paper's."""
    source = S2MPJ / "src"
    for folder in (str(source), str(source / "python_problems")):
        if folder not in sys.path:
            sys.path.append(folder)
    arguments = (int(TABLE[name]["size_argument"]),) if arguments is None else arguments
    problem = getattr(importlib.import_module(name), name)(*arguments)
    problem.getglobs()
    return problem


@functools.cache
def load(name: str, arguments: tuple[int, ...] | None = None) -> Problem:
    """One of the paper's problems. With size arguments it is any problem, and keeps its bounds."""
    source = s2mpj(name, arguments)
    parts = [_group(source, int(group)) for group in getattr(source, "objgrps", ())]
    if hasattr(source, "H"):
        indices = np.unique(source.H.nonzero())
        matrix = source.H.toarray()[np.ix_(indices, indices)]
        parts.append((indices, lambda x: float(0.5 * x @ matrix @ x)))
    coords, elements = zip(*parts, strict=True)
    x0, bounds = source.x0.ravel().astype(float), None
    if arguments is not None:
        sides = np.array([source.xlower.ravel(), source.xupper.ravel()], dtype=float)
        bounds = Bounds(*np.where(np.abs(sides) < 1e20, sides, np.copysign(np.inf, sides)))
        x0 = np.clip(x0, bounds.lb, bounds.ub)
    return Problem(name, x0, list(coords), list(elements), bounds)


def _group(source: Any, group: int) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
    """The variables and the function of one group: F(linear part + weighted nonlinear parts) / scale."""

    def entry(field: str, default: Any) -> Any:
        values = getattr(source, field, ())
        return values[group] if group < len(values) and values[group] is not None else default

    linear = {}
    if hasattr(source, "A") and group < source.A.shape[0]:
        row = source.A[[group]].toarray().ravel()
        linear = {int(j): row[j] for j in np.flatnonzero(row)}
    members = [int(member) for member in entry("grelt", ())]
    indices = sorted({*linear, *(int(j) for member in members for j in source.elvar[member])})
    tape = Tape(len(indices))
    x = dict(zip(indices, tape.inputs, strict=True))
    total = sum((x[j] * factor for j, factor in linear.items()), -np.asarray(entry("gconst", 0.0)).item())
    for member, weight in zip(members, entry("grelw", [1.0] * len(members)), strict=True):
        arguments = [x[int(j)] for j in source.elvar[member]]
        total = total + _apply(tape, source, source.elftype[member], member, arguments, column=True) * weight
    if (kind := entry("grftype", "TRIVIAL")) != "TRIVIAL":
        total = _apply(tape, source, kind, group, [total], column=False)
    scale = entry("gscale", 1.0)
    return np.array(indices, dtype=int), tape.compile(total / scale if 1e-15 < abs(scale) != 1 else total)


def _apply(tape: Tape, source: Any, kind: str, index: int, arguments: list[Any], column: bool) -> Any:
    """Trace one of S2MPJ's functions. One that branches is called as it is."""

    def run(function: Callable[..., Any], *values: Any) -> Any:
        return np.asarray(
            function(source, 1, np.array(values)[:, None] if column else values[0], index)
        ).item()

    function = getattr(source, kind)
    try:
        return run(_on_symbols(function), *arguments)
    except (TypeError, AttributeError):
        return tape.call(functools.partial(run, function), arguments)


@functools.cache
def _on_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function whose work array can hold symbols."""
    code = re.sub(r"(IV_ = np.zeros\(\d+)", r"\1, object", textwrap.dedent(inspect.getsource(function)))
    names = {"np": np, "to_scalar": lambda value: np.asarray(value).item()}
    exec(code, names)  # noqa: S102 - the installed package's own source
    return names[function.__name__]
