"""Hides Orbax's follow-on tracebacks, which would bury the message about a failed checkpoint."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def without_abandoned_writes() -> Iterator[None]:
    """Suppresses "Event loop is closed" errors within the block.

    When a checkpoint fails, Orbax closes its event loop, and each write still under way would print a traceback.
    """
    report = sys.unraisablehook

    def report_others(unraisable: Any) -> None:
        if not (unraisable.exc_type is RuntimeError and str(unraisable.exc_value) == "Event loop is closed"):
            report(unraisable)

    sys.unraisablehook = report_others
    try:
        yield
    finally:
        sys.unraisablehook = report
