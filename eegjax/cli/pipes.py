"""Handles closed pipes and unencodable characters on standard output."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator

_CLOSED_PIPE_STATUS = 141  # What a shell reports for other programs whose reader has gone.


@contextlib.contextmanager
def output_fit_for_pipes() -> Iterator[None]:
    """Escapes characters that stdout cannot encode, and exits quietly if a reader such as `head` closes the pipe."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
        print(end="", flush=True)
    except BrokenPipeError:
        try:
            print(flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more at its exit.
            raise SystemExit(_CLOSED_PIPE_STATUS) from None
        raise  # Some other pipe broke.
