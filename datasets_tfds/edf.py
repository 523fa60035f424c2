"""Reads EDF and BDF files through MNE, but refuses the truncated ones that MNE would shorten with a warning."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.edf_header import BYTES_PER_SAMPLE, parse_header
from datasets_tfds.failures import bad_file, parsing

# BioSemi keeps flags about the device in the upper bits of Status.
TRIGGER_BITS = 0xFFFF


class Excerpts:
    """Reads parts of the named channels, so that a long recording need not be in memory.

    Args:
        other_names: What some of the channels may be called instead.
    """

    def __init__(self, path: Path, ch_names: Sequence[str], *, other_names: Mapping[str, str] | None = None) -> None:
        other_names, self._path = other_names or {}, path
        with parsing(path, _format(path)):
            self._raw = _open(path, include=[*ch_names, *other_names.values()])
        present = self._raw.ch_names
        self._picks = [name if name in present else other_names.get(name, name) for name in ch_names]
        if absent := [name for name, pick in zip(ch_names, self._picks, strict=True) if pick not in present]:
            raise bad_file(path, f"it lacks the channels {', '.join(absent)}")
        self.sfreq, self.num_samples = float(self._raw.info["sfreq"]), int(self._raw.n_times)

    def microvolts(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Returns these samples as (channel, time)."""
        with parsing(self._path, _format(self._path)):
            return self._raw.get_data(picks=self._picks, start=start, stop=stop, units="uV", verbose="error")


def read_microvolts(path: Path, ch_names: Sequence[str]) -> tuple[np.ndarray, float]:
    """Returns the named channels as (channel, time), and their sampling rate."""
    recording = Excerpts(path, ch_names)
    return recording.microvolts(), recording.sfreq


def read_as_stated(path: Path, ch_names: Sequence[str]) -> np.ndarray:
    """Returns the named channels, each in the unit that the header states for it."""
    microvolts = read_microvolts(path, ch_names)[0]
    raw = _open(path, include=list(ch_names))
    gains = dict(zip(raw.ch_names, raw._raw_extras[0]["units"], strict=True))  # MNE's factors to volts.
    return microvolts / 1e6 / np.array([[gains[name]] for name in ch_names])


def read_triggers(path: Path) -> np.ndarray:
    """Returns the trigger code at each sample of the channel Status; empty if there is no such channel."""
    with parsing(path, _format(path)):
        raw = _open(path)
        codes = raw.get_data(picks=["Status"], verbose="error")[0] if "Status" in raw.ch_names else np.empty(0)
        return codes.astype(np.int64) & TRIGGER_BITS


def check_size(path: Path) -> None:
    """Raises `CorpusError` unless an EDF or BDF file is of the kind that its name says, complete, and not too large."""
    kind = _format(path)
    with parsing(path, kind):
        header = parse_header(path, nul_ends_counts=False)  # Bytes after the last record are allowed here.
    # MNE goes by the name, and would cut the samples at the wrong bytes.
    if header.kind != kind:
        raise bad_file(path, f"it is named as {kind}, but its header is that of {header.kind}")
    record_values = sum(signal.samples_per_record for signal in header.signals)
    if record_values <= 0 or header.num_records <= 0:
        raise bad_file(path, f"its header promises {header.num_records:,} records of {record_values:,} values")
    if (actual := path.stat().st_size) < header.file_bytes:
        raise bad_file(path, f"it has {actual:,} bytes, where its header promises {header.file_bytes:,}")
    if actual > BYTES_PER_SAMPLE[kind] * MAX_VALUES_PER_TRIAL:
        raise bad_file(path, f"it holds more than {MAX_VALUES_PER_TRIAL:,} values")


def _format(path: Path) -> str:
    return "BDF" if path.suffix.lower() == ".bdf" else "EDF"


def _open(path: Path, *, include: list[str] | None = None) -> mne.io.BaseRaw:
    check_size(path)
    read = mne.io.read_raw_bdf if _format(path) == "BDF" else mne.io.read_raw_edf
    return read(path, include=include, verbose="error")
