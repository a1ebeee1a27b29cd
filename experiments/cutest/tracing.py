"""Record arithmetic on symbols as straight-line Python, which runs far faster than S2MPJ's interpreter."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")}
FUNCTIONS |= {"arctan": math.atan, "power": math.pow, "nan": math.nan}


class Tape:
    """The lines of a function of one vector."""

    def __init__(self, size: int) -> None:
        self.lines = ["".join(f"x{j}, " for j in range(size)) + "= x.tolist()"] if size else []
        self.inputs = [Symbol(self, f"x{j}") for j in range(size)]
        self.names: dict[str, Any] = dict(FUNCTIONS)

    def record(self, expression: str) -> "Symbol":
        name = f"t{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return Symbol(self, name)

    def call(self, function: Callable[..., float], arguments: Sequence[Any]) -> "Symbol":
        """Record a call to a function that cannot be traced."""
        name = f"call{len(self.names)}"
        self.names[name] = function
        return self.record(f"{name}({', '.join(map(text, arguments))})")

    def compile(self, result: Any) -> Callable[[np.ndarray], float]:
        """The function that computes `result`, or NaN where arithmetic fails."""
        body = "\n        ".join([*self.lines, f"return {text(result)}"])
        source = f"def traced(x):\n    try:\n        {body}\n"
        source += "    except (ArithmeticError, ValueError):\n        return nan"
        exec(source, self.names)  # noqa: S102 - generated above, from numbers and operators only
        return self.names["traced"]


class Symbol:
    """A number known only by its name on a tape."""

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.name = tape, name

    def __bool__(self) -> bool:
        raise TypeError("a branch cannot be traced")

    def __eq__(self, other: object) -> bool:
        raise TypeError("a comparison cannot be traced")

    def __neg__(self) -> "Symbol":
        return self.tape.record(f"-{self.name}")

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self.tape.record(f"abs({self.name})")

    def __getattr__(self, name: str) -> Callable[[], "Symbol"]:
        """NumPy applies a function to an object by calling the method of that name."""
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda: self.tape.record(f"{name}({self.name})")


def text(value: Any) -> str:
    value = np.asarray(value).item()
    return value.name if isinstance(value, Symbol) else f"({float(value)!r})"


def _operator(sign: str, reflected: bool) -> Callable[[Symbol, Any], Any]:
    def apply(self: Symbol, other: Any) -> Any:
        if (sign, text(other)) in (("+", "(0.0)"), ("*", "(1.0)")):
            return self
        left, right = (text(other), self.name) if reflected else (self.name, text(other))
        return self.tape.record(f"power({left}, {right})" if sign == "**" else f"{left} {sign} {right}")

    return apply


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**"}.items():
    setattr(Symbol, f"__{_name}__", _operator(_sign, reflected=False))
    setattr(Symbol, f"__r{_name}__", _operator(_sign, reflected=True))
