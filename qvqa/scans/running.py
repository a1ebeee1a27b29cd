"""Runs a scan: stretches of points side by side, each in order, with every finished point on disk."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from qvqa.config import Config, ConfigSource, load_config
from qvqa.config.model import check_is_scan
from qvqa.errors import InputError, RunError
from qvqa.result import Result
from qvqa.scans.files import load_scan, point_folder, save_scan
from qvqa.scans.point import solve_point
from qvqa.scans.result import ScanResult
from qvqa.scans.state import ScanState, plan_scan
from qvqa.scans.workers import Workers, open_workers
from qvqa.storage import folder as stored
from qvqa.storage.files import load_result, save_result, writing

_POLL_SECONDS = 1.0
_DEATHS_FORGIVEN = 1  # a point that kills a second process is probably the cause


def scan(
    config: ConfigSource,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[ScanResult], None] | None = None,
) -> ScanResult:
    """The lowest states at each geometry of the config, joined into curves.

    Points run in this process, in `workers` local processes, or on the Dask cluster at `scheduler`. Nothing
    is written unless `out` names a folder, and `resume` finishes the scan there. `progress` is called with
    the scan so far whenever points begin or end.
    """
    loaded, folder = load_config(config), None if out is None else Path(out)
    _check_request(loaded, folder, resume, workers, scheduler)
    with open_workers(workers, scheduler) as opened, stored.locked(folder) if folder else nullcontext():
        state = plan_scan(loaded) if folder is None else _open_scan(loaded, folder, resume)
        return _Runner(state, opened, folder, scheduler is None, progress).run()


def _check_request(
    config: Config, folder: Path | None, resume: bool, workers: int | None, scheduler: str | None
) -> None:
    check_is_scan(config)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    if scheduler is not None and config.backend.kind == "ibm":
        raise InputError("Dask workers keep no journal, so paid jobs could be lost. Use --workers instead.")
    if resume and (folder is None or not folder.is_dir()):
        raise InputError(f"{folder or 'out'}: there is no scan to resume. Name its folder.")


def _open_scan(config: Config, folder: Path, resume: bool) -> ScanState:
    if stored.holds_run(folder):
        raise InputError(f"{folder}: holds an earlier run. Choose another folder.")
    if not _holds_scan(folder):
        state = plan_scan(config)
        stored.write_manifest(folder, config)
        return state
    if not resume:
        raise InputError(f"{folder}: holds an earlier scan. Resume it (--resume), or choose another folder.")
    stored.check_manifest(folder, config)
    saved, state = load_scan(folder).points, plan_scan(config)
    for index, (point, before) in enumerate(zip(state.points, saved, strict=False)):
        point.started, point.started_from = before.started, before.started_from
        if before.status == "converged":
            point.result = load_result(point_folder(folder, index))
    return state


def _holds_scan(folder: Path) -> bool:
    """A scan that was refused before it measured anything must not block the corrected command."""
    if not (folder / stored.SCAN).exists():
        return False
    return any(
        point.states or stored.holds_run(point_folder(folder, index))
        for index, point in enumerate(load_scan(folder).points)
    )


@dataclass
class _Runner:
    """Gives each lane of the workers one stretch of the points."""

    state: ScanState
    workers: Workers
    folder: Path | None
    workers_see_folder: bool
    progress: Callable[[ScanResult], None] | None

    def run(self) -> ScanResult:
        points = self.state.points
        stretches = np.array_split(np.arange(len(points)), min(self.workers.lanes, len(points)))
        queues = [
            deque(i for i in s.tolist() if points[i].solution and not points[i].result) for s in stretches
        ]
        running: dict[Future[Result], tuple[int, int]] = {}
        while running or any(queues):
            busy = {lane for lane, _ in running.values()}
            due = [(lane, queue.popleft()) for lane, queue in enumerate(queues) if queue and lane not in busy]
            jobs = [self._job(index, first=int(stretches[lane][0])) for lane, index in due]
            self._publish()  # so that a point's start is on disk before its journal is
            running |= {
                self.workers.submit(place[0], job): place for place, job in zip(due, jobs, strict=True)
            }
            for future in self._finished(running):
                lane, index = running.pop(future)
                if not self._collect(index, future):
                    queues[lane].appendleft(index)
        return self._publish()

    def _finished(self, running: Iterable[Future[Result]]) -> list[Future[Result]]:
        """Waits for a job to end. Raises if the workers are lost first."""
        while True:
            done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
            if succeeded := [future for future in done if not future.cancelled() and not future.exception()]:
                return succeeded
            self.workers.check()  # a job that failed because they are lost says nothing about its point
            if done:
                return list(done)

    def _job(self, index: int, first: int) -> Callable[[], Result]:
        points = self.state.points
        point = points[index]
        assert point.solution is not None
        # Only its own stretch can give a point its start, or the result would depend on timing.
        neighbour = next((i for i in reversed(range(first, index)) if points[i].converged), None)
        previous = self.state.start_of(index, neighbour)
        out = point_folder(self.folder, index) if self.folder and self.workers_see_folder else None
        return partial(solve_point, point.solution, point.config, previous, out)

    def _collect(self, index: int, future: Future[Result]) -> bool:
        """Notes the point's outcome, or says with False that it should be tried again."""
        point = self.state.points[index]
        try:
            point.result = future.result()
        except InputError:
            raise  # it would be the same at every point
        except (BrokenExecutor, CancelledError):
            point.deaths += 1
            if point.deaths <= _DEATHS_FORGIVEN:
                return False
            point.error = "Its process died twice. It may need more memory, or fewer workers."
        except Exception as error:
            point.error = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
        if point.result and self.folder and not self.workers_see_folder:
            with writing(place := point_folder(self.folder, index)):
                place.mkdir(parents=True, exist_ok=True)
            save_result(place, point.result)
        return True

    def _publish(self) -> ScanResult:
        so_far = self.state.result()
        if self.folder:
            save_scan(self.folder, so_far)
        if self.progress:
            self.progress(so_far)
        return so_far
