"""The main loop."""

from upoqa.result import Asking, Progress, Status


def run_engine(progress: Progress) -> Asking[Status]:
    """Minimise from `progress.x`, where the elements have the values `progress.funs`."""
    raise NotImplementedError
