"""Windows: positions within trials, never copies of the signal."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.targets import keep_trials
from eegjax.data.trials import Note, Trials
from eegjax.errors import UserError


@dataclasses.dataclass(frozen=True)
class Windows:
    """For each window, its trial's row in the table and its first sample within that trial."""

    rows: Int[np.ndarray, " window"]
    starts: Int[np.ndarray, " window"]

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, which: slice | np.ndarray) -> "Windows":
        """Returns some of the windows."""
        return Windows(self.rows[which], self.starts[which])


@dataclasses.dataclass(frozen=True)
class Windowing:
    """Windows of `length` samples that begin every `stride` samples. A trial's remainder is dropped."""

    length: int
    stride: int

    @classmethod
    def from_seconds(cls, window_seconds: float, *, overlap_seconds: float, sfreq: float) -> Self:
        """Returns the windowing that is nearest in whole samples."""
        if not 1 <= window_seconds * sfreq < math.inf:
            raise UserError(f"data.window_seconds is {window_seconds}. Give at least one sample, {1 / sfreq:g} s.")
        length = round(window_seconds * sfreq)
        if not 0 <= overlap_seconds * sfreq <= length - 1:
            raise UserError(
                f"data.overlap_seconds is {overlap_seconds}. Give 0 or more, and less than the window's "
                f"{window_seconds:g} s."
            )
        return cls(length, length - round(overlap_seconds * sfreq))

    def counts(self, num_samples: Int[np.ndarray, " trial"]) -> Int[np.ndarray, " trial"]:
        """Returns the number of windows in trials of these lengths."""
        return np.maximum((num_samples - self.length) // self.stride + 1, 0)

    def cut(self, trials: Trials, rows: Int[np.ndarray, " trial"]) -> Windows:
        """Returns the windows of these rows, trial by trial and in order of time."""
        counts = self.counts(trials.table["num_samples"].to_numpy()[rows])
        numbers = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return Windows(np.repeat(rows, counts), numbers * self.stride)

    def numbers(self, windows: Windows) -> Int[np.ndarray, " window"]:
        """Returns each window's place in its trial, counted from 1."""
        return windows.starts // self.stride + 1

    def crop(
        self, trials: Trials, rows: Int[np.ndarray, " crop"], generator: np.random.Generator, *, on_grid: bool = False
    ) -> Windows:
        """Returns a random window of each row: anywhere in its trial, or `on_grid` one of those that `cut` gives."""
        step = self.stride if on_grid else 1
        places = (trials.table["num_samples"].to_numpy()[rows] - self.length) // step + 1
        return Windows(rows, generator.integers(places) * step)


def read_windows(trials: Trials, windows: Windows, length: int) -> Float[np.ndarray, "window channel time"]:
    """Returns copies of the windows. Each trial is read once."""
    copies = np.empty((len(windows), len(trials.ch_names), length), np.float32)
    for row in np.unique(windows.rows):
        trial = trials.readers[row]()
        for place in np.flatnonzero(windows.rows == row):
            copies[place] = trial[:, windows.starts[place] : windows.starts[place] + length]
    return copies


def in_batches(function: Callable[[np.ndarray], Any], windows: np.ndarray, size: int) -> np.ndarray:
    """Returns the function of all windows. The last batch is filled up, so that one compilation serves all."""
    batches = (
        np.resize(windows[first : first + size], (size, *windows.shape[1:])) for first in range(0, len(windows), size)
    )
    return np.concatenate([function(batch) for batch in batches])[: len(windows)]


def drop_short_trials(trials: Trials, windowing: Windowing) -> Trials:
    """Returns the trials that hold a window, with a note on the others."""
    lengths = trials.table["num_samples"].to_numpy()
    fits = lengths >= windowing.length
    seconds = windowing.length / trials.sfreq
    if not fits.any():
        raise UserError(
            f"No trial holds a window of {seconds:g} s: the longest lasts {lengths.max() / trials.sfreq:g} s. "
            "Lower data.window_seconds."
        )
    if fits.all():
        return trials
    note = Note("skipped", f"Trials are shorter than one window of {seconds:g} s.", int((~fits).sum()))
    cause = f"all their trials are shorter than data.window_seconds, {seconds:g} s"
    return keep_trials(trials.with_notes(note), fits, because=cause)
