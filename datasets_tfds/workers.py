"""Pools of threads and processes, for building a corpus on all cores."""

import contextlib
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeVar

import joblib
import psutil
from joblib.externals import loky

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[int, int], None]  # Called with the units done and the units in all.

_BYTES_PER_WORKER = 10**9  # A source file, or several float64 copies of a trial.
_IDLE_SECONDS = 10  # After which the workers of a killed build end by themselves.


def worker_count() -> int:
    """Returns the number of cores, or as many as half of the memory can serve."""
    return max(min(joblib.cpu_count(), psutil.virtual_memory().total // 2 // _BYTES_PER_WORKER), 1)


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yields the results in order, for work that releases the GIL."""
    with ThreadPoolExecutor(worker_count()) as pool:
        yield from pool.map(function, items)


@contextlib.contextmanager
def worker_processes() -> Iterator[Executor]:
    """Yields a process pool whose workers need no `__main__` guard, ignore Ctrl-C, and are killed after the block."""
    pool = loky.ProcessPoolExecutor(
        worker_count(), timeout=_IDLE_SECONDS, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
