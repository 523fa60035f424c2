"""Cutting trials into windows. A window is stored as a position in its trial, without copying the signal."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.breaks import Piece, broken_rows
from eegjax.data.targets import keep_trials
from eegjax.data.trials import Note, Trials, describe_trial
from eegjax.errors import UserError, first_few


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

    def shuffled(self, size: int, generator: np.random.Generator) -> "Windows":
        """Returns `size` windows in a random order. None comes again before all have come."""
        rounds = [generator.permutation(len(self)) for _ in range(-(-size // len(self)))]
        return self.select(np.concatenate(rounds)[:size])


@dataclasses.dataclass(frozen=True)
class Windowing:
    """Windows of `length` samples that begin every `stride` samples. A trial's remainder is dropped.

    In an interrupted trial, only the windows that lie within one piece are kept.
    """

    length: int
    stride: int

    @classmethod
    def from_seconds(cls, window_seconds: float, *, overlap_seconds: float, sfreq: float) -> Self:
        """Returns the windowing for these durations, rounded to whole samples."""
        if not 1 <= window_seconds * sfreq < math.inf:
            raise UserError(f"data.window_seconds is {window_seconds}. Give at least one sample, {1 / sfreq:g} s.")
        length = round(window_seconds * sfreq)
        if not 0 <= overlap_seconds * sfreq <= length - 1:
            raise UserError(
                f"data.overlap_seconds is {overlap_seconds}. Give 0 or more, and less than the window's "
                f"{window_seconds:g} s."
            )
        if overlap_seconds and not round(overlap_seconds * sfreq):
            raise UserError(
                f"data.overlap_seconds is {overlap_seconds}, less than a sample of {1 / sfreq:g} s. Give 0."
            )
        return cls(length, length - round(overlap_seconds * sfreq))

    def counts(self, trials: Trials) -> Int[np.ndarray, " trial"]:
        """Returns the number of windows in each trial."""
        counts = self._fitting(trials.table["num_samples"].to_numpy())
        for row, breaks in broken_rows(trials.table).items():
            counts[row] = len(self.starts_in(breaks.pieces))
        return counts

    def left_out(self, trials: Trials) -> Int[np.ndarray, " trial"]:
        """Returns the number of each trial's windows that are dropped because they overlap an artefact."""
        counts = np.zeros(len(trials), int)
        for row, breaks in broken_rows(trials.table).items():
            counts[row] = max(len(self.starts_in(breaks.recorded)) - len(self.starts_in(breaks.pieces)), 0)
        return counts

    def cut(self, trials: Trials, rows: Int[np.ndarray, " trial"]) -> Windows:
        """Returns the windows of these rows, trial by trial and in order of time."""
        counts = self.counts(trials)[rows]
        firsts = np.cumsum(counts) - counts
        starts = (np.arange(counts.sum()) - np.repeat(firsts, counts)) * self.stride
        broken = broken_rows(trials.table)
        for place in np.flatnonzero(np.isin(rows, list(broken))):
            starts[firsts[place] : firsts[place] + counts[place]] = self.starts_in(broken[rows[place]].pieces)
        return Windows(np.repeat(rows, counts), starts)

    def numbers(self, trials: Trials, windows: Windows) -> Int[np.ndarray, " window"]:
        """Returns each window's number within its trial, from 1. Dropped windows keep their numbers."""
        return window_times(trials, windows) // self.stride + 1

    def crop(
        self, trials: Trials, rows: Int[np.ndarray, " crop"], generator: np.random.Generator, *, on_grid: bool = False
    ) -> Windows:
        """Returns a random window of each row: anywhere in its trial, or `on_grid` one of those that `cut` gives."""
        possible = self if on_grid else Windowing(self.length, 1)
        choices = generator.integers(possible.counts(trials)[rows])
        starts = choices * possible.stride
        for row, breaks in broken_rows(trials.table).items():
            starts[rows == row] = possible.starts_in(breaks.pieces)[choices[rows == row]]
        return Windows(rows, starts)

    def _fitting(self, num_samples: Int[np.ndarray, " trial"]) -> Int[np.ndarray, " trial"]:
        return np.maximum((num_samples - self.length) // self.stride + 1, 0)

    def starts_in(self, pieces: Sequence[Piece]) -> Int[np.ndarray, " window"]:
        """Returns the first sample of each window in these pieces of a trial."""
        starts = [
            np.arange(
                piece.start + (piece.origin - piece.time) % self.stride, piece.stop - self.length + 1, self.stride
            )
            for piece in pieces
        ]
        return np.concatenate([np.zeros(0, int), *starts])


def window_times(trials: Trials, windows: Windows) -> Int[np.ndarray, " window"]:
    """Returns when each window begins, in samples from its trial's beginning, gaps and artefacts included."""
    times = windows.starts.copy()
    for row, breaks in broken_rows(trials.table).items():
        times[windows.rows == row] = breaks.times(windows.starts[windows.rows == row])
    return times


def read_windows(trials: Trials, windows: Windows, length: int) -> Float[np.ndarray, "window channel time"]:
    """Returns copies of the windows. Each trial is read once."""
    copies = np.empty((len(windows), len(trials.ch_names), length), np.float32)
    for row in np.unique(windows.rows):
        trial = trials.readers[row]()
        for place in np.flatnonzero(windows.rows == row):
            copies[place] = trial[:, windows.starts[place] : windows.starts[place] + length]
    return copies


def in_batches(function: Callable[[np.ndarray], Any], windows: np.ndarray, size: int) -> np.ndarray:
    """Applies a function in batches. The last is padded by repeating windows, so that only one shape is compiled."""
    batches = (
        np.resize(windows[first : first + size], (size, *windows.shape[1:])) for first in range(0, len(windows), size)
    )
    return np.concatenate([function(batch) for batch in batches])[: len(windows)]


def left_out_notes(trials: Trials, windowing: Windowing) -> list[Note]:
    """Returns a note on the windows that annotations have cost. Those that were too large have their own."""
    count = int(windowing.left_out(trials).sum() - np.sum(trials.table.get("too_large", 0)))
    return [Note("skipped", "Windows that touch a BAD_ stretch were left out.", count)] if count else []


def drop_short_trials(trials: Trials, windowing: Windowing) -> Trials:
    """Returns the trials that are long enough for a window, with notes on the dropped trials and windows."""
    fits, seconds = windowing.counts(trials) > 0, windowing.length / trials.sfreq
    broken = broken_rows(trials.table)
    if not fits.any():
        lengths = [length for row, length in enumerate(trials.table["num_samples"]) if row not in broken]
        lengths += [piece.stop - piece.start for breaks in broken.values() for piece in breaks.pieces]
        raise UserError(
            f"No trial holds a window of {seconds:g} s: the longest lasts {max(lengths) / trials.sfreq:g} s"
            f"{' without a gap or a BAD_ stretch' * bool(broken)}. Lower data.window_seconds."
        )
    trials = trials.with_notes(*left_out_notes(trials, windowing))
    if fits.all():
        return trials
    between = ", between gaps and BAD_ stretches" * any(not fits[row] for row in broken)
    short, people = trials.table[~fits], trials.table["subject"]
    named = first_few([describe_trial(row) for _, row in short.iterrows()], 3, separator="; ")
    gone = first_few(list(people[~people.isin(people[fits])].unique()), 10)
    message = f"Trials are shorter than one window of {seconds:g} s{between}: {named}."
    note = Note("skipped", message + f" That leaves nothing of the subjects {gone}." * bool(gone), len(short))
    cause = f"all their trials are shorter than data.window_seconds, {seconds:g} s{between}"
    return keep_trials(trials.with_notes(note), fits, because=cause)
