"""Calls a function on a file in another process, which may crash or hang in our place."""

import atexit
import contextlib
import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import cloudpickle

from eegjax.errors import UserError
from eegjax.readers.recordings.recording import blaming, damaged

_IDLE_SECONDS = 10
_LEAST_SECONDS, _BYTES_PER_SECOND = 30, 10**6


def call_elsewhere(work: Callable[[Path], object], path: Path) -> None:
    """Calls `work(path)`. Whatever it raises, a crash and a hang all become a `UserError` that names the file."""
    files = path.rglob("*") if path.is_dir() else [path]
    seconds = _LEAST_SECONDS + sum(file.stat().st_size for file in files) // _BYTES_PER_SECOND
    is_fresh, worker, started = not _worker.cache_info().currsize, _worker(), time.monotonic()
    assert worker.stdin and worker.stdout
    (deadline := threading.Timer(seconds, worker.kill)).start()
    try:
        worker.stdin.write(cloudpickle.dumps((work, path)))
        worker.stdin.flush()
        refusal = pickle.load(worker.stdout)
    except BaseException as error:
        _stop()
        if not isinstance(error, EOFError | OSError):
            raise
        if (is_late := time.monotonic() - started >= seconds) or is_fresh:
            problem = f"had not finished after {seconds} s" if is_late else "crashed"
            raise damaged(path, f"it seems damaged, as the library that reads it {problem}") from None
        return call_elsewhere(work, path)  # It had been idle for too long, or an earlier file did the harm.
    finally:
        deadline.cancel()
    if refusal:
        raise UserError(refusal)


@functools.cache  # Starting it takes a second, and a study has many files.
def _worker() -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m._serve()"]
    return subprocess.Popen([*command, *sys.path], stdin=subprocess.PIPE, stdout=subprocess.PIPE)


@atexit.register
def _stop() -> None:
    if _worker.cache_info().currsize:
        with contextlib.suppress(OSError), _worker() as worker:
            worker.kill()
        _worker.cache_clear()


def _serve() -> None:
    """Answers each call with its error's message, or with nothing. The caller does the talking, and hears Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    while True:
        (idle := threading.Timer(_IDLE_SECONDS, os._exit, [0])).start()
        work, path = pickle.load(sys.stdin.buffer)
        idle.cancel()
        try:
            with blaming(path):
                work(path)
            pickle.dump("", answers)
        except UserError as error:
            pickle.dump(str(error), answers)
