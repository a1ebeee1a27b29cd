"""What the optimizer shows on the terminal. Rich is imported only when there is something to show."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scipy.optimize import OptimizeResult

_SECONDS_BETWEEN_UPDATES = 0.1


@contextmanager
def progress_display(
    result: Callable[[], OptimizeResult], disp: bool, verbose: bool
) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each batch.

    `disp` keeps one line up to date on a terminal and prints a summary; `verbose` keeps a line for each step.
    """
    if not (disp or verbose):
        yield lambda: None
        return
    from rich.console import Console

    console = Console(markup=False, highlight=False, soft_wrap=True)
    shown_iteration, shown_at = 0, 0.0

    def update() -> None:
        nonlocal shown_iteration, shown_at
        if verbose or time.monotonic() > shown_at + _SECONDS_BETWEEN_UPDATES:
            current = result()
            status.update(_describe(current))
            if verbose and current.nit > shown_iteration:
                console.print(_describe(current))
            shown_iteration, shown_at = current.nit, time.monotonic()

    with console.status("starting") as status:
        yield update
    final = result()
    console.print(f"{final.message}\n{_describe(final)}")


def _describe(result: OptimizeResult) -> str:
    error = f" +- {result.fun_std:.2g}" if "fun_std" in result else ""
    return (
        f"iteration {result.nit}: f = {result.fun:.10g}{error}, resolution {result.resolution:.2g}, "
        f"at most {result.max_nfev} evaluations of an element"
    )
