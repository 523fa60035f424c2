"""Two unrelated formats end in `.cnt`, Neuroscan's and ANT Neuro's. Each crashes or misleads the other's reader."""

import struct
from pathlib import Path

import mne
import numpy as np

from eegjax.errors import UserError
from eegjax.readers.formats.isolation import raw_copy
from eegjax.readers.recordings.recording import damaged, start_of

NEUROSCAN, ANT = "Neuroscan", "ANT Neuro"

_CHANNELS_AT, _EVENTS_AT, _HEADER_BYTES, _CHANNEL_BYTES = 370, 886, 900, 75
_EXAMINED_SAMPLES = 2000


def kind_of(path: Path) -> str:
    """Returns whose format a file has."""
    return ANT if start_of(path, 4) in (b"RIFF", b"RF64") else NEUROSCAN


def read_raw(path: Path) -> mne.io.BaseRaw:
    """Returns the recording in either format."""
    return _read_ant(path) if kind_of(path) == ANT else _read_neuroscan(path)


def _read_neuroscan(path: Path) -> mne.io.BaseRaw:
    """Returns the recording, even if its header does not tell how many samples it has, as many do not."""
    try:
        return mne.io.read_raw_cnt(path)
    except RuntimeError:
        return mne.io.read_raw_cnt(path, data_format=_data_format(path), recompute_n_samples=True)


def _read_ant(path: Path) -> mne.io.BaseRaw:
    """Returns the recording, with a boundary wherever it was stopped and started again."""
    import antio  # noqa: F401  # If it is missing, the error names it.

    raw = raw_copy(path, mne.io.read_raw_ant, beside=[path.with_suffix(".evt"), path.with_suffix(".trg")])
    if (listing := path.with_suffix(".seg")).is_file():
        # After the number of segments comes a line for each but the first, which ends in its length.
        lengths = [int(line.split()[-1]) for line in listing.read_bytes().splitlines()[1:] if line.strip()]
        for start in raw.n_times - np.cumsum(lengths[::-1]):
            raw.annotations.append(start / raw.info["sfreq"], 0, "boundary")
    return raw


def _data_format(path: Path) -> str:
    """Tells 32-bit samples from 16-bit ones: every other 16 bits are then upper halves, which hardly ever change."""
    with path.open("rb") as file:
        if len(header := file.read(_HEADER_BYTES)) < _HEADER_BYTES or not header.startswith(b"Version"):
            raise damaged(path, "it has the header of neither Neuroscan nor ANT Neuro")
        (count,), (end,) = struct.unpack_from("<H", header, _CHANNELS_AT), struct.unpack_from("<i", header, _EVENTS_AT)
        if not count or not file.seek(_HEADER_BYTES + count * _CHANNEL_BYTES) < end <= path.stat().st_size:
            raise damaged(path, "its header puts the events outside the file")
        rows = min((end - file.tell()) // (4 * count), _EXAMINED_SAMPLES)
        words = np.frombuffer(file.read(4 * count * rows), "<i2").reshape(rows, count, 2).astype(int)
    steps = np.abs(np.diff(words, axis=0))
    low, high = (steps > 1).mean(axis=(0, 1)) if len(steps) else (0, 0)
    if high < low / 10:
        return "int32"
    if high > low / 2:
        return "int16"
    raise UserError(f"{path} does not tell whether its samples have 16 or 32 bits. Export it as EDF.")
