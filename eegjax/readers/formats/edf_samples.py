"""Reads the samples of an EDF or BDF file through MNE, one rate at a time.

Given signals of several rates, MNE stretches the slower ones over each piece that is read, which misplaces them.
"""

import dataclasses
import functools
import itertools
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float

from datasets_tfds.edf_header import Signal
from eegjax.data.trials import Note
from eegjax.readers.formats.library_warnings import noting_warnings, refusing_warnings
from eegjax.readers.formats.triggers import trigger_runs
from eegjax.readers.recordings.recording import Marker, blaming

# MNE's warnings about annotations, length and scaling, which eegjax reads and checks itself.
_HANDLED = (r"annotation\(s\)", "Number of records", "Scaling factor will not be", "Physical range is not")
_LEAST_STATUS_STEP = 1 / 64  # BioSemi's headers say 1 or 1/32, but the codes are the digital values in both cases.


@dataclasses.dataclass(frozen=True)
class EdfSamples:
    """A picklable reader that gives every channel at one rate.

    Attributes:
        key: A digest of the file, so that a changed file is not read through a cached `Raw`.
        names: MNE's name for each of the `signals`.
        scales: The factors from what MNE returns to microvolts.
        samples_per_record: The samples per record at the output rate.
        edges: The records at which the recording starts, resumes after a pause, and ends.
    """

    path: Path
    key: str
    names: tuple[str, ...]
    signals: tuple[Signal, ...]
    scales: tuple[float, ...]
    triggers: tuple[int, ...]
    samples_per_record: int
    edges: tuple[int, ...]

    def read(self, picks: list[int], start: int, stop: int) -> Float[np.ndarray, "channel time"]:
        """Returns float32 microvolts."""
        same_rate = [pick for pick in picks if self.signals[pick].samples_per_record == self.samples_per_record]
        with blaming(self.path), np.errstate(over="ignore"):  # Preprocessing refuses infinite samples.
            values = self.at_native_rate(same_rate, start, stop) if same_rate else np.empty(0)
            if others := tuple(pick for pick in picks if pick not in same_rate):
                resampled = _resampled(self, others)[:, start:stop]
                rows = dict(zip([*same_rate, *others], [*values, *resampled], strict=True))
                values = np.stack([rows[pick] for pick in picks])
            values *= np.array(self.scales)[picks, None]
            return values.astype(np.float32)

    def read_channel(self, index: int, gain: float, start: int, stop: int) -> Float[np.ndarray, " time"]:
        """Returns one channel at its own rate, and in its own unit, given the `gain` that MNE applies."""
        with blaming(self.path):
            return self.at_native_rate([index], start, stop)[0] / gain

    def read_markers(self, ch_names: tuple[str, ...], sfreq: float) -> dict[str, list[Marker]]:
        """Returns the runs of codes in each trigger channel."""
        markers = {}
        for index in self.triggers:
            signal, name = self.signals[index], self.names[index]
            biosemi = self.path.suffix.lower() == ".bdf" and name.lower() == "status"
            digital = biosemi and not 0 < abs(signal.step) < _LEAST_STATUS_STEP
            with blaming(self.path):
                raw = open_raw(self.path, self.key, (name,), "auto" if digital else None)[0]
                with refusing_warnings(self.path):
                    values = raw.get_data()[0] / mne_gains(raw)[0]
            ratio = self.samples_per_record / signal.samples_per_record
            # Runs are found at the channel's own rate, so that a faster one loses no short pulse.
            runs = trigger_runs(values, sfreq / ratio, biosemi=biosemi)
            markers[ch_names[index]] = [
                Marker(round(run.start * ratio), max(round(run.length * ratio), 1), run.description) for run in runs
            ]
        return markers

    def at_native_rate(self, picks: list[int], start: int, stop: int | None) -> Float[np.ndarray, "channel time"]:
        """Returns channels that share a rate as MNE reads them, neither resampled nor rescaled."""
        count = self.signals[picks[0]].samples_per_record
        group = [index for index, signal in enumerate(self.signals) if signal.samples_per_record == count]
        raw, names = open_raw(self.path, self.key)[0], tuple(self.names[index] for index in group)
        raw = raw if names == tuple(raw.ch_names) else open_raw(self.path, self.key, names)[0]
        with refusing_warnings(self.path):
            return raw.get_data([group.index(pick) for pick in picks], start, stop)


@functools.lru_cache(maxsize=128)  # Each file is read in several passes, and opening takes as long as reading.
def open_raw(
    path: Path, key: str, names: tuple[str, ...] = (), stim_channel: str | None = "auto"
) -> tuple[mne.io.BaseRaw, tuple[Note, ...]]:
    """Returns a lazy `Raw` of the named channels, or of all, and notes on MNE's warnings."""
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    with noting_warnings(path, handled=_HANDLED) as notes:
        # MNE's annotations are not used, and Latin-1 decodes any bytes.
        raw = read(
            path, include=list(names) or None, stim_channel=stim_channel, exclude_after_unique=True, encoding="latin-1"
        )
    return raw, tuple(notes)


def mne_gains(raw: mne.io.BaseRaw) -> Float[np.ndarray, " channel"]:
    """Returns the factor to volts that MNE applied to each channel. It is 1 for the many units that MNE lacks."""
    return raw._raw_extras[0]["units"]


@functools.lru_cache(maxsize=1)
def _resampled(samples: EdfSamples, picks: tuple[int, ...]) -> Float[np.ndarray, "channel time"]:
    """Returns whole channels at the recording's rate, so that a sample is the same in whichever trial it is read."""
    wanted = samples.samples_per_record
    resampled = np.empty((len(picks), samples.edges[-1] * wanted))
    for row, pick in zip(resampled, picks, strict=True):
        values, count = samples.at_native_rate([pick], 0, None)[0], samples.signals[pick].samples_per_record
        if pick in samples.triggers:
            row[:] = values[np.arange(len(row)) * count // wanted]
            continue
        for first, last in itertools.pairwise(samples.edges):
            with refusing_warnings(samples.path):
                part = mne.filter.resample(values[first * count : last * count], wanted, count, npad=0)
            row[first * wanted : last * wanted] = part
    return resampled
