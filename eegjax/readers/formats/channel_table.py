"""Channel types, units and status from a BIDS `channels.tsv`, whose names may be spelled unlike the recording's."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from eegjax.data.channels import match_key
from eegjax.data.trials import Note

BAD_CHANNELS = Note("warning", "Channels that a file marks as bad are not left out. Choose with data.channels.")

_TYPE_PREFIX = re.compile(r"^(eeg|eog|ecg|ekg|emg|resp|temp|misc|pol)\s+", re.IGNORECASE)
_MNE_TYPES = {"trig": "stim"}


@dataclasses.dataclass(frozen=True)
class ChannelTable:
    """The rows of a `channels.tsv`. A file outside BIDS has none."""

    rows: Sequence[Mapping[str, str]] = ()

    def types(self, ch_names: Sequence[str], file_types: Sequence[str]) -> list[str]:
        """Returns each channel's type, such as "eeg" or "stim". `file_types` are those that the file states."""
        if not any(row.get("type") for row in self.rows):
            return list(file_types)
        rows = self._rows_of(ch_names)
        listed = [row.get("type", "").lower() if row else kind for row, kind in zip(rows, file_types, strict=True)]
        return [_MNE_TYPES.get(kind, kind or "misc") for kind in listed]

    def units(self, ch_names: Sequence[str]) -> list[str]:
        """Returns each channel's unit, empty if there is none."""
        return [row.get("units", "") for row in self._rows_of(ch_names)]

    def notes(self, ch_names: Sequence[str]) -> list[Note]:
        """Returns notes on bad channels, and on rows that describe no channel of the file."""
        rows = self._rows_of(ch_names)
        notes = [BAD_CHANNELS] if any(row.get("status", "").lower() == "bad" for row in rows) else []
        if absent := [row.get("name", "") for row in self.rows if row not in rows]:
            message = f"Rows of channels.tsv that name no channel of their recording were ignored: {', '.join(absent)}."
            notes.append(Note("warning", message))
        return notes

    def _rows_of(self, ch_names: Sequence[str]) -> list[Mapping[str, str]]:
        exact = {row.get("name", ""): row for row in self.rows}
        loose = {_plain(name): row for name, row in exact.items() if name not in ch_names}
        return [exact.get(name) or loose.get(_plain(name), {}) for name in ch_names]


def _plain(name: str) -> str:
    return match_key(_TYPE_PREFIX.sub("", name))
