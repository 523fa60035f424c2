"""Using all cores while a corpus is prepared."""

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
    """Yields processes that need no `__main__` guard, leave Ctrl-C to their parent, and end with the block."""
    pool = loky.ProcessPoolExecutor(
        worker_count(), timeout=_IDLE_SECONDS, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
