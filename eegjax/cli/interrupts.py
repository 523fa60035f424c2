"""Makes Ctrl-C stop a command, even during an import or a garbage collection."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_RETRY_SECONDS = 0.02


@contextlib.contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within this context, Ctrl-C always comes out as a `KeyboardInterrupt`.

    Python ignores one that is raised in a callback of the garbage collector, where JAX spends much of its start.
    An extension module that is being imported turns it into an error of its own.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, report_unraisable = False, sys.unraisablehook

    def on_interrupt(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def on_unraisable(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            # Interrupt again after a delay, because an exception that is raised in this hook is ignored too.
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        elif not pressed:
            report_unraisable(unraisable)

    signal.signal(signal.SIGINT, on_interrupt)
    sys.unraisablehook = on_unraisable
    try:
        yield
    except Exception as error:
        if pressed:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report_unraisable
