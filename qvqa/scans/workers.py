"""Where a scan's points run: in this process, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

from qvqa.errors import InputError, RunError
from qvqa.result import Result

Job = Callable[[], Result]
_CONNECT_SECONDS = 10


class Pool(NamedTuple):
    """Each lane runs one job at a time."""

    lanes: int
    submit: Callable[[int, Job], Future[Result]]


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    if scheduler is not None:
        with _dask_pool(scheduler, workers) as pool:
            yield pool
    elif workers is not None and workers > 1:
        with _process_pool(workers) as pool:
            yield pool
    else:
        yield Pool(1, _run_here)


def _run_here(lane: int, job: Job) -> Future[Result]:
    future: Future[Result] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


@contextmanager
def _process_pool(workers: int) -> Iterator[Pool]:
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
        yield Pool(workers, submit)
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

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask_pool(address: str, workers: int | None) -> Iterator[Pool]:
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
    with client:
        # The scheduler itself gives a dead worker's job to another.
        executor = client.get_executor(pure=False)
        yield Pool(workers or max(len(client.nthreads()), 1), lambda lane, job: executor.submit(job))
