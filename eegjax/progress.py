"""Progress bars, which stay quiet in a pipe."""

import contextlib
from collections.abc import Iterator

from rich import progress
from rich.console import Console

from datasets_tfds.workers import Progress as Progress


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Yields a function of the units done and the units in all. The bar appears when it is first called."""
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
    visible = console.is_terminal or console.is_jupyter
    # An epoch can take minutes, so the estimate needs a longer memory than the default 30 s.
    with progress.Progress(
        *columns, console=console, transient=True, disable=not visible, speed_estimate_period=3600, refresh_per_second=2
    ) as bar:

        def report(done: int, total: int) -> None:
            task = bar.task_ids[0] if bar.task_ids else bar.add_task("", completed=done)
            bar.update(task, completed=done, total=total)

        yield report
