"""Prints notes about what was missing, skipped, repaired or suspicious."""

from collections.abc import Sequence

from rich.console import Console
from rich.text import Text

from eegjax.data.trials import Note
from eegjax.hosts import is_leader

_MOST_ALIKE, _ALIKE_CHARACTERS = 5, 40


def note_view(note: Note) -> Text:
    """Returns the note as one styled line. Its message is not parsed as Rich markup, since it quotes the data."""
    return Text.assemble((f"{note.kind.capitalize()} ({note.count}): ", "yellow"), note.message)


def show_notes(notes: Sequence[Note]) -> None:
    """Prints the notes to standard error. Of many that begin alike, it prints the first few."""
    alike: dict[str, list[Note]] = {}
    for note in notes:
        alike.setdefault(note.message[:_ALIKE_CHARACTERS], []).append(note)
    for group in alike.values():
        show(*map(note_view, group[:_MOST_ALIKE]))
        if len(group) > _MOST_ALIKE:
            show(f"And {len(group) - _MOST_ALIKE} more like these, which a run's report lists.")


def show(*lines: str | Text) -> None:
    """Prints to standard error, on the first host only."""
    for line in lines if is_leader() else ():
        Console(stderr=True, soft_wrap=True).print(Text(line) if isinstance(line, str) else line)
