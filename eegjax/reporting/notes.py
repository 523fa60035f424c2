"""Telling the user what was missing, skipped, repaired or suspicious."""

from collections.abc import Iterable

from rich.console import Console
from rich.text import Text

from eegjax.data.trials import Note
from eegjax.hosts import is_leader
from eegjax.reporting import verdict

SIMULATED = Text(verdict.SIMULATED, style="bold yellow")


def note_view(note: Note) -> Text:
    """Returns the note as one line, in which names from the data stay text."""
    return Text.assemble((f"{note.kind.capitalize()} ({note.count}): ", "yellow"), note.message)


def show_notes(notes: Iterable[Note]) -> None:
    """Prints the notes to standard error."""
    show(*map(note_view, notes))


def show(*lines: str | Text) -> None:
    """Prints to standard error, on the first host only."""
    for line in lines if is_leader() else ():
        Console(stderr=True, soft_wrap=True).print(Text(line) if isinstance(line, str) else line)
