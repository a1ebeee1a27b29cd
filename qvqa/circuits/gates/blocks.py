"""Gates for commuting Pauli strings that all flip the same qubits.

CX gates gather the flips on one qubit, the pivot. Each string is then an RY of the pivot, reversed where some
other qubits have odd parity, and CZ gates walk from one such parity to the next. A CZ next to a CX on the
same pair merges with it. A qubit double then takes 13 CNOTs, a coupled exchange 9 and a single 2.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise, permutations
from typing import NamedTuple

from qvqa.circuits.gates.sequence import Angle, Gate, append, partner
from qvqa.fermions.determinants import occupied


class _Plan(NamedTuple):
    pivot: int
    branches: list[Gate]  # CX gates among the other flipped qubits, which come first
    children: int  # the qubits that then get a CX from the pivot
    turns: list[tuple[int, Angle]]  # in order: the qubits whose parity reverses each RY, and its angle


def block_gates(
    flipped: int, angles: Mapping[int, Angle], fixed: Mapping[int, int], earlier: list[Gate]
) -> list[Gate]:
    """The product of exp(angle / 2 * X_flipped Z_string), after `earlier` gates that leave qubits `fixed`."""
    gathering = (Gate("cx", target, control) for control, target in permutations(occupied(flipped), 2))
    undoing = [g for g in gathering if (at := partner(earlier, g)) is not None and earlier[at] == g]
    plan = min(_plans(flipped, angles, fixed, undoing), key=lambda plan: _cost(plan, fixed, undoing))
    return _without_fixed_controls(_gates(plan, fixed), dict(fixed))


def plain_gates(flipped: int, angles: Mapping[int, Angle]) -> list[Gate]:
    """The same by the first plan, with no regard to earlier gates."""
    plan = next(_plans(flipped, angles, {}, []))
    gates = _gates(plan, {})
    undone = len(gates) - (plan.children & ~_givens_partner(plan)).bit_count()
    gates, undoing = gates[:undone], gates[undone:]
    for gate in undoing:
        append(gates, gate)
    return gates


def multiplexed_turns(pivot: int, turns: list[tuple[int, Angle]]) -> list[Gate]:
    """RY by each angle, reversed where the qubits of its string have odd parity."""
    gates, current = [], 0
    for string, angle in turns:
        gates += [*_signs(pivot, string ^ current), Gate("ry", pivot, angle=angle)]
        current = string
    return gates + _signs(pivot, current)


def short_walk(angles: Mapping[int, Angle], last: int) -> list[tuple[int, Angle]]:
    """Nearest strings first. Qubits in `last` change as late as possible, so that the walk ends on one."""
    waiting, current, turns = set(angles), 0, []
    while waiting:
        # Ties go to the lowest qubits, which makes the order a Gray code where there is one.
        current ^= min(((c := s ^ current).bit_count(), c & last, c) for s in waiting)[2]
        waiting.remove(current)
        turns.append((current, angles[current]))
    return turns


def fan_out(pivot: int, qubits: int) -> list[Gate]:
    return [Gate("cx", qubit, pivot) for qubit in occupied(qubits) if qubit != pivot]


def _plans(
    flipped: int, angles: Mapping[int, Angle], fixed: Mapping[int, int], undoing: list[Gate]
) -> Iterator[_Plan]:
    for pivot in occupied(flipped):
        children = flipped & ~(1 << pivot)
        strings = {string & ~(1 << pivot): angle for string, angle in angles.items()}
        branches: list[Gate] = []
        while True:
            turns = short_walk(strings, children)
            # On a fixed pivot the first CZ gates are free, so the walk had better start with some.
            yield _Plan(pivot, branches, children, turns[::-1] if pivot in fixed else turns)
            if (branch := _next_branch(children, strings, undoing)) is None:
                break
            control, target = branch
            branches, children = [*branches, Gate("cx", target, control)], children & ~(1 << target)
            strings = {s ^ (s >> target & 1) << control: angle for s, angle in strings.items()}


def _next_branch(children: int, strings: Mapping[int, Angle], undoing: list[Gate]) -> tuple[int, int] | None:
    """The control and target of a CX that shortens the strings, or that cancels an earlier gate."""
    best, most = None, 0
    for control, target in permutations(occupied(children), 2):
        saved = sum(2 * (string >> control & 1) - 1 for string in strings if string >> target & 1)
        saved += 2 * (Gate("cx", target, control) in undoing)
        if saved > most:
            best, most = (control, target), saved
    return best


def _cost(plan: _Plan, fixed: Mapping[int, int], undoing: list[Gate]) -> int:
    gather = plan.branches + fan_out(plan.pivot, plan.children)
    cost = sum(0 if gate in undoing else 1 if gate.control in fixed else 2 for gate in gather)
    strings = [string for string, _ in plan.turns]
    cost += sum((first ^ second).bit_count() for first, second in pairwise(strings))
    cost += (strings[-1] & ~plan.children).bit_count()
    if plan.pivot not in fixed:
        cost += (strings[0] & ~plan.children).bit_count() - bool(_givens_partner(plan))
    return cost


def _givens_partner(plan: _Plan) -> int:
    """The child, as a mask, that is all the difference between the only two strings; otherwise 0."""
    difference = plan.turns[0][0] ^ plan.turns[-1][0]
    return difference & plan.children if len(plan.turns) == 2 and difference.bit_count() == 1 else 0


def _gates(plan: _Plan, fixed: Mapping[int, int]) -> list[Gate]:
    paired = 0 if plan.pivot in fixed else _givens_partner(plan)
    gather = plan.branches + fan_out(plan.pivot, plan.children & ~paired)
    middle = _givens(plan, paired) if paired else multiplexed_turns(plan.pivot, plan.turns)
    return [*gather, *middle, *reversed(gather)]


def _givens(plan: _Plan, paired: int) -> list[Gate]:
    """H on both qubits and a CZ turn YX and XY into -Y on one qubit each."""
    pivot, other = plan.pivot, paired.bit_length() - 1
    basis = [*_signs(pivot, plan.turns[0][0] & ~paired), Gate("h", pivot), Gate("h", other)]
    basis.append(Gate("cz", pivot, other))
    turns = [
        Gate("ry", other if string & paired else pivot, angle=tuple((p, -weight) for p, weight in angle))
        for string, angle in plan.turns
    ]
    return [*basis, *turns, *reversed(basis)]


def _signs(pivot: int, qubits: int) -> list[Gate]:
    return [Gate("cz", pivot, qubit) for qubit in occupied(qubits)]


def _without_fixed_controls(gates: list[Gate], fixed: dict[int, int]) -> list[Gate]:
    """A gate whose control has a known value is a single-qubit gate, or nothing."""
    kept = []
    for gate in gates:
        if gate.kind == "cz" and gate.target in fixed and gate.control is not None:
            gate = Gate("cz", gate.control, gate.target)
        if gate.control is not None and gate.control in fixed:
            if not fixed[gate.control]:
                continue
            gate = Gate("x" if gate.kind == "cx" else "z", gate.target)
        if gate.kind == "x" and gate.target in fixed:
            fixed[gate.target] ^= 1
        elif gate.kind not in ("z", "cz"):
            fixed.pop(gate.target, None)
        kept.append(gate)
    return kept
