"""Reads FIF files through MNE, but refuses the truncated ones that MNE would shorten with a warning."""

import struct
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.failures import bad_file, parsing

# A file is a chain of tags. Each starts with its kind, its type, the size of its data and the next tag's offset.
_TAG = struct.Struct(">iiii")


def read_volts(path: Path, ch_names: Sequence[str]) -> tuple[np.ndarray, float]:
    """Returns the channels with these names, in any letter case, as (channel, time), and their sampling rate."""
    with parsing(path, "FIF"):
        _check_tags(path)
        raw = mne.io.read_raw_fif(path, verbose="error")
        if int(raw.n_times) * len(raw.ch_names) > MAX_VALUES_PER_TRIAL:
            raise bad_file(path, f"it claims more than {MAX_VALUES_PER_TRIAL:,} values")
        indices = {name.lower(): index for index, name in enumerate(raw.ch_names)}
        if absent := [name for name in ch_names if name.lower() not in indices]:
            raise bad_file(path, f"it lacks the channels {', '.join(absent)}")
        return raw.get_data(picks=[indices[name.lower()] for name in ch_names], verbose="error"), raw.info["sfreq"]


def _check_tags(path: Path) -> None:
    file_bytes, position, open_blocks = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while position < file_bytes:
            file.seek(position)
            kind, _, size, following = _TAG.unpack(file.read(_TAG.size))
            if position == 0 and kind != FIFF.FIFF_FILE_ID:
                raise bad_file(path, "it is not a FIF file")
            end = position + _TAG.size + size
            if size < 0 or end > file_bytes:
                raise bad_file(path, f"it has {file_bytes:,} bytes, where a header in it promises {end:,}")
            if 0 < following < end:
                raise bad_file(path, "its parts refer to each other in a circle")
            open_blocks += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            if following < 0:
                break
            position = following or end
    if open_blocks or not file_bytes:
        raise bad_file(path, "it ends before its recording does")
