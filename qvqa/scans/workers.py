"""Where a scan's points run: in this process, in local processes or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from qvqa.errors import InputError, RunError
from qvqa.result import Result

Job = Callable[[], Result]
_CONNECT_SECONDS = 10  # for a scheduler to answer
_VACANT_SECONDS = 30  # for a worker to join or to be restarted


class Workers(NamedTuple):
    """Each lane runs one job at a time. `check` raises a RunError once no job can be expected to end."""

    lanes: int
    submit: Callable[[int, Job], Future[Result]]
    check: Callable[[], None] = lambda: None


@contextmanager
def open_workers(workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    """A Dask cluster's, or so many local processes, or this process alone."""
    if scheduler is not None:
        with _dask_workers(scheduler, workers) as opened:
            yield opened
    elif workers is not None and workers > 1:
        with _processes(workers) as opened:
            yield opened
    else:
        yield Workers(1, _run_here)


def _run_here(lane: int, job: Job) -> Future[Result]:
    future: Future[Result] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


@contextmanager
def _processes(workers: int) -> Iterator[Workers]:
    # A process that dies breaks its whole executor, so each lane has its own.
    executors: dict[int, ProcessPoolExecutor] = {}
    context = multiprocessing.get_context("spawn")  # forking is unsafe once OpenMP has run
    lifeline, held_end = context.Pipe(duplex=False)

    def submit(lane: int, job: Job) -> Future[Result]:
        if lane in executors:
            with suppress(BrokenProcessPool):
                return executors[lane].submit(job)
        executors[lane] = ProcessPoolExecutor(1, context, initializer=_follow_parent, initargs=(lifeline,))
        return executors[lane].submit(job)

    try:
        yield Workers(workers, submit)
    finally:
        held_end.close()
        for executor in executors.values():
            executor.shutdown(cancel_futures=True)
        lifeline.close()


def _follow_parent(lifeline: Connection) -> None:
    """End this worker when the scan ends, even by kill -9, so that none is left holding a point's folder."""

    def watch() -> None:
        with suppress(EOFError):
            lifeline.recv()
        os._exit(0)

    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the other workers use the other cores
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask_workers(address: str, workers: int | None) -> Iterator[Workers]:
    try:
        from distributed import Client
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'qvqa[dask]'") from None
    try:
        resolve_address(address)  # a Client that fails on its address is slow to go away
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, AssertionError) as error:
        raise InputError(f"--scheduler {address}: {error}. Write it as tcp://host:8786.") from None
    except OSError:
        raise RunError(f"No Dask scheduler answers at {address}. Start it, or check the address.") from None
    try:
        cluster = _Cluster(client, address)
        yield Workers(workers or max(cluster.size(), 1), cluster.submit, cluster.check)
    finally:
        _close(client)


def _close(client: Any) -> None:
    """Quietly: a client that has lost its scheduler logs the attempts to reconnect as tracebacks."""
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
    finally:
        logger.disabled = was_disabled


class _Cluster:
    """Dask gives a dead worker's job to another, but waits for ever for a scheduler or for any worker."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._executor = client.get_executor(pure=False)
        self._vacant_since: float | None = None

    def size(self) -> int:
        """The number of workers."""
        try:
            if self._client.status == "running":
                return len(
                    self._client.sync(self._client.scheduler.ncores, callback_timeout=_CONNECT_SECONDS)
                )
        except (OSError, RuntimeError, AttributeError, CancelledError):
            pass  # which of these is raised depends on how far the client has got with closing
        raise self._lost("no longer answers", "Start it again")

    def submit(self, lane: int, job: Job) -> Future[Result]:
        self.check()
        future: Future[Result] = self._executor.submit(job)
        return future

    def check(self) -> None:
        if self.size():
            self._vacant_since = None
        elif self._vacant_since is None:
            self._vacant_since = time.monotonic()
        elif time.monotonic() > self._vacant_since + _VACANT_SECONDS:
            raise self._lost(f"has had no workers for {_VACANT_SECONDS:g} s", "Start some")

    def _lost(self, problem: str, remedy: str) -> RunError:
        return RunError(
            f"The Dask scheduler at {self._address} {problem}, so the scan has stopped. "
            f"{remedy}, and go on from the finished points with --resume."
        )
