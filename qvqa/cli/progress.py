"""One changing line on a terminal, and nothing in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Display
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column

from qvqa.result import Progress
from qvqa.scans.result import ScanResult


@contextmanager
def status_line(first: str) -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the line's text."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1))
    columns = (SpinnerColumn("line"), TimeElapsedColumn(), text)
    with Display(*columns, console=console, transient=True, expand=True, redirect_stdout=False) as display:
        task = display.add_task(first)
        yield lambda text: display.update(task, description=text)


def progress_text(progress: Progress) -> str:
    shots = f", {progress.shots:.2g} shots" if progress.shots else ""
    energies = " ".join(f"{energy:.5f}" for energy in progress.energies)
    return f"{progress.evaluations:,} evaluations{shots} | {energies} | {progress.stage}"


def scan_text(scan: ScanResult) -> str:
    statuses = [point.status for point in scan.points]
    failed = f", {statuses.count('failed')} failed" if "failed" in statuses else ""
    done = len(statuses) - statuses.count("pending")
    return f"{done} of {len(statuses)} points{failed} | {scan.evaluations.total:,} evaluations"
