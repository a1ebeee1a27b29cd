"""Real gates on one or two qubits, and sequences of them in which neighbours cancel and merge."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Kind = Literal["x", "z", "h", "ry", "cx", "cz", "cxz", "czx"]
Angle = tuple[tuple[int | None, float], ...]  # the sum of coefficient * theta[parameter]; None stands for 1

_TARGET_AXES = {"x": "x", "z": "z", "h": "h", "ry": "y", "cx": "x", "cz": "z", "cxz": "y", "czx": "y"}


class Gate(NamedTuple):
    """`cxz` and `czx` are the controlled matrices XZ and ZX. Every controlled gate costs one CNOT."""

    kind: Kind
    target: int
    control: int | None = None
    angle: Angle = ()


def count_controlled(gates: Iterable[Gate]) -> int:
    return sum(gate.control is not None for gate in gates)


def append(gates: list[Gate], gate: Gate) -> None:
    """Adds a gate, or combines it with an earlier one on the same qubits that it can be moved next to."""
    position = partner(gates, gate)
    if position is None:
        gates.append(gate)
    elif (earlier := gates[position]).kind == gate.kind:
        del gates[position]
    else:
        gates[position] = earlier._replace(kind="czx") if gate.kind == "cz" else gate._replace(kind="cxz")


def partner(gates: list[Gate], gate: Gate) -> int | None:
    """The position of the gate that a further one would cancel or merge with."""
    if gate.kind not in ("h", "cx", "cz"):
        return None
    qubits = {gate.target, gate.control} - {None}
    for position in range(len(gates) - 1, -1, -1):
        earlier = gates[position]
        if earlier.target in qubits or earlier.control in qubits:
            if _combine(earlier, gate):
                return position
            if not _commute(earlier, gate):
                break
    return None


def _combine(earlier: Gate, later: Gate) -> bool:
    kinds = {earlier.kind, later.kind}
    if "cz" in kinds and kinds <= {"cx", "cz"}:
        return {earlier.target, earlier.control} == {later.target, later.control}
    return earlier == later


def _commute(first: Gate, second: Gate) -> bool:
    """True if they turn each shared qubit about the same axis, where that of a control is z."""
    first_axis, second_axis = _TARGET_AXES[first.kind], _TARGET_AXES[second.kind]
    return (
        (first.target != second.target or first_axis == second_axis)
        and (first.target != second.control or first_axis == "z")
        and (second.target != first.control or second_axis == "z")
    )
