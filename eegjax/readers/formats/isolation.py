"""Tries a file in another process first, where compiled code parses it and could crash or hang on damage."""

import concurrent.futures
import functools
import os
import signal
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from joblib.externals import loky

from eegjax.data.cache import caching, digest
from eegjax.errors import UserError
from eegjax.readers.recordings.cached_samples import cached_path
from eegjax.readers.recordings.recording import blaming, damaged, files_digest

_IDLE_SECONDS = 10
_LEAST_SECONDS, _BYTES_PER_SECOND = 30, 10**6


def require_survival(path: Path, read: Callable[[Path], object], *, beside: Sequence[Path] = ()) -> None:
    """Raises a `UserError` unless `read`, a module's function, gets through the file. A pass is remembered.

    Args:
        beside: The other files that it reads, if they exist.
    """
    passed = cached_path(digest("survived", read.__qualname__, files_digest([path, *beside]))).with_suffix(".json")
    if passed.exists():
        return
    seconds = _LEAST_SECONDS + path.stat().st_size // _BYTES_PER_SECOND
    try:
        refusal = _worker().submit(_attempt, read, path).result(seconds)
    except (concurrent.futures.BrokenExecutor, TimeoutError) as error:
        _worker().shutdown(kill_workers=True)
        _worker.cache_clear()
        problem = f"had not finished after {seconds} s" if isinstance(error, TimeoutError) else "crashed"
        raise damaged(path, f"it seems damaged, as the library that reads it {problem}") from None
    if refusal:
        raise UserError(refusal)
    with caching(passed) as draft:
        draft.write_text("true")


@functools.cache  # Starting it takes a second or two, and a study has many files.
def _worker() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_silence)


def _silence() -> None:
    """The caller speaks for the worker, and hears the warnings when it reads the file itself."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


def _attempt(read: Callable[[Path], object], path: Path) -> str:
    try:
        with blaming(path):
            read(path)
    except UserError as error:
        return str(error)
    return ""
