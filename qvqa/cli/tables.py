"""Results as text."""

import sys
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from qvqa.result import Columns, Result, difference, fixed, state_columns, summary, verdict
from qvqa.scans.result import Point, ScanResult

if TYPE_CHECKING:
    from qvqa.cost import CostEstimate

_PIPE_WIDTH = 10_000  # a pipe has no edge at which to wrap


def print_result(result: Result) -> None:
    _print_table(state_columns(result))
    print("", *summary(result), sep="\n")


def print_scan(scan: ScanResult) -> None:
    points = scan.points
    columns = {scan.variable: [f"{point.value:g}" for point in points]}
    for curve in scan.curves:
        states = (point.state_on(curve) for point in points)
        columns[f"{curve}\n(Ha)"] = [f"{state.energy:.6f}" if state else "" for state in states]
    for curve in scan.curves:
        states = (point.state_on(curve) for point in points)
        columns[f"{curve}\nNEVPT2 (Ha)"] = [fixed(s.corrected_energy, 6) if s else "" for s in states]
    columns["Worst error\n(mHa)"] = [fixed(_worst_error(point), 3) for point in points]
    columns["Evaluations"] = [f"{point.evaluations.total:,}" if point.evaluations else "" for point in points]
    columns["Status"] = ["" if point.status == "converged" else point.status for point in points]
    _print_table(columns)
    print(f"\n{verdict(scan.converged, scan.evaluations)}")
    _print_warnings(scan.warnings)


def print_estimate(cost: "CostEstimate") -> None:
    rows = {
        "Backend": f"{cost.kind} ({cost.device})" if cost.device else cost.kind,
        "Mapping": cost.mapping,
        "Qubits": cost.qubits,
        "Parameters": cost.parameters,
        "Elements": cost.elements,
        "Two-qubit gates": cost.two_qubit_gates,
        "Depth": cost.depth,
        "Circuits per step": cost.circuits_per_step,
        "Shots per step": cost.shots_per_step or None,
        "Shot budget": cost.max_shots or "none (no shots are taken)",
        "Job budget": cost.max_jobs,
        "Device minutes": None if cost.minutes is None else f"{cost.minutes:,.1f}",
        "Error-free shots": None if cost.fidelity is None else f"{cost.fidelity:.0%}",
    }
    for name, value in rows.items():
        if value is not None:
            print(f"{name:<19}{value:{',' if isinstance(value, int) else ''}}")
    print("\nSizes are those of the largest starting circuit. Nothing was submitted.")
    _print_warnings(cost.warnings)


def _worst_error(point: Point) -> float | None:
    errors = (difference(state.energy, state.exact_energy, 1e3) for state in point.states)
    return max((error for error in errors if error is not None), key=abs, default=None)


def _print_table(columns: Columns) -> None:
    """Columns with nothing in them are left out."""
    filled = {title: cells for title, cells in columns.items() if any(cells)}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in filled:
        is_text = title.startswith(("State", "Leading", "Natural", "Status"))
        table.add_column(title, justify="left" if is_text else "right", no_wrap=not is_text, overflow="fold")
    for row in zip(*filled.values(), strict=True):
        table.add_row(*row)
    # A narrow terminal may wrap the list of determinants, but never cuts a number short.
    words = ([*title.split("\n"), *" ".join(cells).split()] for title, cells in filled.items())
    needed = sum(2 + max(map(len, column)) for column in words)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = max(console.width, needed) if sys.stdout.isatty() else _PIPE_WIDTH
    console.print(table)


def _print_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}")
