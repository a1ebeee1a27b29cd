"""Where compiled kernels are kept."""

import functools
import os
from pathlib import Path

PREFIX = "upoqa-"  # of the files' names


def cache_folders() -> list[Path]:
    """Each is read, and the first that allows it is written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = [Path(__file__).parents[1] / "__pycache__", Path(personal, "upoqa")]
    return [Path(chosen, "upoqa")] if chosen else usual


@functools.cache
def is_cached() -> bool:
    """Whether an earlier process has compiled kernels."""
    return any(any(folder.glob(f"{PREFIX}*.nbi")) for folder in cache_folders() if os.access(folder, os.R_OK))
