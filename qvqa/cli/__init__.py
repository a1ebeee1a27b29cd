"""The `qvqa` command."""

import gc
import io
import signal
import sys
import threading

_YOUNG_OBJECTS = 50_000  # between collections; at Python's 700, the imports alone set off hundreds


def main() -> None:
    gc.set_threshold(_YOUNG_OBJECTS, 2, 2)
    sys.unraisablehook = _repeat_lost_interrupt
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may not fit the terminal's encoding
    try:
        # Imported here so that Ctrl-C ends cleanly from the first moment.
        from qvqa.cli.commands import app

        app(prog_name="qvqa")
    except KeyboardInterrupt:
        sys.exit("qvqa: Interrupted.")
    finally:
        gc.freeze()  # spares the interpreter a last search through every library's objects


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python prints and drops a Ctrl-C that lands in a finaliser or in one of the compiler's callbacks."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(lost)
