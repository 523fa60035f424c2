"""Progress bars and spinners, which are hidden when standard error is redirected."""

import contextlib
import importlib.util
from collections.abc import Iterator

from rich import progress
from rich.console import Console

from datasets_tfds.workers import Progress as Progress


@contextlib.contextmanager
def progress_bar(description: str, *, at_once: bool = False) -> Iterator[Progress]:
    """Yields a function `report(done, total)` that updates a progress bar.

    Until the first call the bar is hidden or, with `at_once`, pulses.
    """
    console = Console(stderr=True)
    columns = (
        progress.TextColumn(description, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        "elapsed,",
        progress.TimeRemainingColumn(),
        "left",
    )
    # A notebook draws the bar with ipywidgets. Without that package, Rich would warn at every update.
    visible = importlib.util.find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    # An epoch can take minutes, so the speed is averaged over longer than the default 30 s.
    with progress.Progress(
        *columns, console=console, transient=True, disable=not visible, speed_estimate_period=3600, refresh_per_second=2
    ) as bar:
        task = bar.add_task("", total=None, visible=at_once)

        def report(done: int, total: int) -> None:
            if bar.tasks[0].total is None:  # What a resumed run did earlier says nothing about its speed.
                bar.reset(task, total=total, completed=done, visible=True)
            bar.update(task, completed=done, total=total)

        yield report


def working(description: str) -> contextlib.AbstractContextManager[object]:
    """Returns a context that shows a spinner in a terminal, for work that cannot be counted."""
    console = Console(stderr=True)
    return console.status(description, refresh_per_second=4) if console.is_terminal else contextlib.nullcontext()
