"""Notes for the user about data that were missing, skipped, repaired or suspicious."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Note:
    """A finding and how often it occurred. A builder's notes name files without their folder, which may move."""

    kind: Literal["missing", "skipped", "repaired", "warning"]
    message: str
    count: int = 1


def add_up(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Returns the notes with equal ones counted together."""
    counts: collections.Counter[Note] = collections.Counter()
    for note in notes:
        counts[dataclasses.replace(note, count=1)] += note.count
    return tuple(dataclasses.replace(note, count=count) for note, count in counts.items())
