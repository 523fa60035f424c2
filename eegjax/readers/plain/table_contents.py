"""The parsed columns of a signal table or an array, and the role of each."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from eegjax.readers.plain.stamps import Stamps


@dataclasses.dataclass
class Roles:
    """What is known of a file's numeric columns. It is cached as JSON beside their samples.

    Attributes:
        faults: For each column that cannot serve as a channel, the error's message after the file's path.
        microvolts: For each column that states its unit, the factor that converts it to microvolts.
        all_microvolts: Whether the layout fixes the unit.
        markers, other_codes: The runs of each marker column, and of each other column that holds a few values.
        events: The first sample, the length and the description of each event that the file lists. Samples that the
            device did not deliver are among them, as `BAD_missing`.
        misfit, unread_events: As in `Recording`, but without the file's path.
        The others are as in `Recording` and `Device`.
    """

    kind: str
    ch_names: list[str]
    not_eeg: list[str]
    doubtful: list[str]
    by_position: bool = False
    headerless: bool = False
    sfreq: float | None = None
    usual_sfreq: float | None = None
    all_microvolts: bool = False
    if_slow: str = ""
    microvolts: dict[str, float] = dataclasses.field(default_factory=dict)
    faults: dict[str, str] = dataclasses.field(default_factory=dict)
    markers: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    other_codes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    events: list[Any] = dataclasses.field(default_factory=list)
    misfit: str = ""
    unread_events: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)


class Contents(NamedTuple):
    """A file's numeric columns and their roles, its time stamps, and the samples that its counter shows as lost."""

    signal: list[np.ndarray]
    roles: Roles
    stamps: Stamps | None
    lost: np.ndarray | None


def unusable_clock(name: str) -> str:
    """Returns the warning for a column that is named like a clock but holds no usable time stamps."""
    return f"The column {name!r} is no usable clock, so the rate and gaps were not checked."
