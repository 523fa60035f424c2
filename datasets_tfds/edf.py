"""Reads EDF and BDF files through MNE, but refuses the truncated ones that MNE would shorten with a warning."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.failures import bad_file, parsing

HEADER_BLOCK_BYTES = 256
BYTES_PER_SAMPLE = {"EDF": 2, "BDF": 3}
# The header has each field for all signals in turn. These are the bytes per signal before "samples per record".
BYTES_BEFORE_SAMPLE_COUNTS = 216
# What a recorder writes as the number of records until it closes the file.
UNKNOWN_COUNT = -1
# BioSemi keeps flags about the device in the upper bits of Status.
TRIGGER_BITS = 0xFFFF


def read_microvolts(path: Path, ch_names: Sequence[str]) -> tuple[np.ndarray, float]:
    """Returns the named channels as (channel, time), and their sampling rate."""
    with parsing(path, _format(path)):
        raw = _open(path, include=list(ch_names))
        if absent := [name for name in ch_names if name not in raw.ch_names]:
            raise bad_file(path, f"it lacks the channels {', '.join(absent)}")
        return raw.get_data(picks=list(ch_names), units="uV", verbose="error"), raw.info["sfreq"]


def read_triggers(path: Path) -> np.ndarray:
    """Returns the trigger code at each sample of the channel Status; empty if there is no such channel."""
    with parsing(path, _format(path)):
        raw = _open(path)
        codes = raw.get_data(picks=["Status"], verbose="error")[0] if "Status" in raw.ch_names else np.empty(0)
        return codes.astype(np.int64) & TRIGGER_BITS


def check_size(path: Path) -> None:
    """Raises `CorpusError` unless an EDF or BDF file is of the kind that its name says, complete, and not too large."""
    kind = _format(path)
    with parsing(path, kind), path.open("rb") as file:
        header = file.read(HEADER_BLOCK_BYTES)
        num_records, num_signals = int(header[236:244]), int(header[252:256])
        file.seek(HEADER_BLOCK_BYTES + BYTES_BEFORE_SAMPLE_COUNTS * num_signals)
        record_values = sum(int(file.read(8)) for _ in range(num_signals))
    # MNE goes by the name, and would cut the samples at the wrong bytes.
    if (content := "BDF" if header.startswith(b"\xff") else "EDF") != kind:
        raise bad_file(path, f"it is named as {kind}, but its header is that of {content}")
    if record_values <= 0 or (num_records <= 0 and num_records != UNKNOWN_COUNT):
        raise bad_file(path, f"its header promises {num_records:,} records of {record_values:,} values")
    header_bytes, record_bytes = HEADER_BLOCK_BYTES * (1 + num_signals), BYTES_PER_SAMPLE[kind] * record_values
    actual = path.stat().st_size
    if num_records == UNKNOWN_COUNT:
        num_records = max(1, -((header_bytes - actual) // record_bytes))  # Every record that was begun.
    if actual < (promised := header_bytes + num_records * record_bytes):
        raise bad_file(path, f"it has {actual:,} bytes, where its header promises {promised:,}")
    if actual > BYTES_PER_SAMPLE[kind] * MAX_VALUES_PER_TRIAL:
        raise bad_file(path, f"it holds more than {MAX_VALUES_PER_TRIAL:,} values")


def _format(path: Path) -> str:
    return "BDF" if path.suffix.lower() == ".bdf" else "EDF"


def _open(path: Path, *, include: list[str] | None = None) -> mne.io.BaseRaw:
    check_size(path)
    read = mne.io.read_raw_bdf if _format(path) == "BDF" else mne.io.read_raw_edf
    return read(path, include=include, verbose="error")
