"""Chooses a device's qubits by all their errors, and cuts the device down to them."""

import math
from collections import defaultdict
from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.transpiler import Layout, PassManager, Target
from qiskit.transpiler.passes import ApplyLayout, EnlargeWithAncilla, FullAncillaAllocation, SetLayout

# What a short circuit does on each link and on each qubit, for one readout.
_TWO_QUBIT_GATES, _ONE_QUBIT_GATES = 4, 12
_BEAM = 500  # partial choices kept at each size; on a lattice like IBM's, a short path has no more
_BROKEN = 0.25  # a gate or readout that fails so often is of no use
_Choice = tuple[float, tuple[int, ...]]


def best_qubits(target: Target, size: int) -> list[int]:
    """The path on which a circuit fails least, in order; without a working one, any connected qubits."""
    sites, links = _costs(target)
    found = []
    for path in (True, False):
        beam: list[_Choice] = sorted((cost, (qubit,)) for qubit, cost in enumerate(sites))
        while len(beam[0][1]) < size and (longer := _grown(beam, sites, links, path)):
            beam = longer
        cost, qubits = beam[0]
        if len(qubits) >= size and cost < math.inf:
            return list(qubits)
        found.append((-len(qubits), cost, qubits))
    return list(min(found)[2])


def patch(target: Target, qubits: Sequence[int], calibrated: bool = True) -> Target:
    """These qubits of a device, numbered from 0, with or without their error rates."""
    renumbered = {qubit: position for position, qubit in enumerate(qubits)}
    known = target.qubit_properties if calibrated else None
    part = Target(dt=target.dt, num_qubits=len(qubits), qubit_properties=known and [known[q] for q in qubits])
    for name in target.operation_names:
        kept = {
            tuple(renumbered[qubit] for qubit in place): properties if calibrated else None
            for place, properties in target[name].items()
            if place is not None and renumbered.keys() >= set(place)
        }
        if kept:
            part.add_instruction(target.operation_from_name(name), kept, name=name)
    return part


def embedded(fitted: QuantumCircuit, qubits: Sequence[int], target: Target) -> QuantumCircuit:
    """A circuit that was transpiled for a patch, on the whole device. Its layout is where its qubits end."""
    ends = fitted.layout.final_index_layout() if fitted.layout else range(fitted.num_qubits)
    relabelled = QuantumCircuit(fitted.num_qubits)
    relabelled.add_register(*fitted.cregs)
    relabelled.compose(fitted, [ends.index(qubit) for qubit in range(len(ends))], inplace=True)
    layout = Layout({own: qubits[end] for own, end in zip(relabelled.qubits, ends, strict=True)})
    passes = [SetLayout(layout), FullAncillaAllocation(target), EnlargeWithAncilla(), ApplyLayout()]
    return PassManager(passes).run(relabelled)


def _costs(target: Target) -> tuple[list[float], dict[int, dict[int, float]]]:
    """The expected errors that each qubit, and each link to a neighbour, adds to a circuit."""
    gates: dict[tuple[int, ...], list[float]] = defaultdict(list)
    for name in target.operation_names:
        if isinstance(target.operation_from_name(name), Gate) and name not in ("rz", "id"):
            for place, properties in target[name].items():
                gates[tuple(sorted(place or ()))].append(_error(properties))
    readout = target.get("measure", {})
    sites = [
        _ONE_QUBIT_GATES * max(gates[qubit,], default=0.0) + _error(readout.get((qubit,)))
        for qubit in range(target.num_qubits)
    ]
    links: dict[int, dict[int, float]] = defaultdict(dict)
    for place, errors in gates.items():
        if len(place) == 2:
            links[place[0]][place[1]] = links[place[1]][place[0]] = _TWO_QUBIT_GATES * min(errors)
    return sites, links


def _error(properties: object) -> float:
    error = getattr(properties, "error", None) or 0.0
    return error if error < _BROKEN else math.inf


def _grown(
    beam: list[_Choice], sites: list[float], links: dict[int, dict[int, float]], path: bool
) -> list[_Choice]:
    """The best choices with one more qubit, which joins a path at its end and other shapes anywhere."""
    longer = sorted(
        (cost + link + sites[far], (*qubits, far))
        for cost, qubits in beam
        for near in (qubits[-1:] if path else qubits)
        for far, link in links[near].items()
        if far not in qubits
    )
    distinct: dict[object, _Choice] = {}
    for choice in longer:
        distinct.setdefault((frozenset(choice[1]), path and choice[1][-1]), choice)
    return list(distinct.values())[:_BEAM]
