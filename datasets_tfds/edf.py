"""Reads EDF files through MNE, but refuses the truncated ones that MNE would shorten with a warning."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.errors import bad_file, parsing

HEADER_BLOCK_BYTES = 256
BYTES_PER_SAMPLE = 2
# The header has each field for all signals in turn. These are the bytes per signal before "samples per record".
BYTES_BEFORE_SAMPLE_COUNTS = 216


def read_microvolts(path: Path, ch_names: Sequence[str]) -> tuple[np.ndarray, float]:
    """Returns the named channels as (channel, time), and their sampling rate."""
    with parsing(path, "EDF"):
        _check_size(path)
        raw = mne.io.read_raw_edf(path, include=list(ch_names), verbose="error")
        if absent := [name for name in ch_names if name not in raw.ch_names]:
            raise bad_file(path, f"it lacks the channels {', '.join(absent)}")
        return raw.get_data(picks=list(ch_names), units="uV", verbose="error"), raw.info["sfreq"]


def _check_size(path: Path) -> None:
    with path.open("rb") as file:
        header = file.read(HEADER_BLOCK_BYTES)
        num_records, num_signals = int(header[236:244]), int(header[252:256])
        file.seek(HEADER_BLOCK_BYTES + BYTES_BEFORE_SAMPLE_COUNTS * num_signals)
        num_values = num_records * sum(int(file.read(8)) for _ in range(num_signals))
    promised = HEADER_BLOCK_BYTES * (1 + num_signals) + BYTES_PER_SAMPLE * num_values
    actual = path.stat().st_size
    if actual < promised:
        raise bad_file(path, f"it has {actual:,} bytes, where its header promises {promised:,}")
    if actual > BYTES_PER_SAMPLE * MAX_VALUES_PER_TRIAL:
        raise bad_file(path, f"it holds more than {MAX_VALUES_PER_TRIAL:,} values")
