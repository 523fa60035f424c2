"""Getting windows to the devices: the signal once and then indices into it, or a few steps' windows at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windows, read_windows
from eegjax.training.devices import Layout
from eegjax.training.member import Member
from eegjax.training.network import Batches, Signal

Chunk = tuple[Signal, Batches]
Rows = Int[np.ndarray, " trial"]

STREAMED_STEPS = 4

_NO_WINDOWS = Windows(np.empty(0, int), np.empty(0, int))


def rows_needed(members: Sequence[Member]) -> Rows:
    """Returns the trials that a device needs for these members."""
    sides = [rows for member in members for rows in (member.fold.train, member.fold.validation, member.fold.test)]
    return np.unique(np.concatenate([np.empty(0, int), *sides]))


def signal_capacity(trials: Trials, members: Sequence[Member], width: int) -> int:
    """Returns the most samples that a device needs for any `width` neighbours, wherever a resumed run begins."""
    lengths = trials.table["num_samples"].to_numpy()
    needed = [rows_needed([member]) for member in members]
    users, most = np.zeros(len(trials), int), 0
    for index, rows in enumerate(needed):
        users[rows] += 1
        if index >= width:
            users[needed[index - width]] -= 1
        most = max(most, int(lengths[users > 0].sum()))
    return most


class Feed:
    """The windows of one group of members at a time.

    Args:
        length: The samples in a window.
        capacity: The samples to which a device's trials are padded, unless the layout is streamed.
        stepwise: Whether a chunk is one step. Otherwise it is a whole pass, or a few steps of a streamed one.
    """

    def __init__(self, trials: Trials, layout: Layout, *, length: int, capacity: int, stepwise: bool = False) -> None:
        self._trials, self._layout, self._length, self._capacity = trials, layout, length, capacity
        self._chunk_steps = 1 if stepwise else STREAMED_STEPS if layout.streamed else None
        self._lengths = trials.table["num_samples"].to_numpy()
        self._loaded: list[bytes] = []
        self._signal: Signal | None = None
        self._offsets = np.zeros((layout.size // layout.width, len(trials)), int)

    def load(self, members: Sequence[Member]) -> None:
        """Puts the members' trials end to end on their devices, unless the group before needed the same."""
        width = self._layout.width
        needed = [rows_needed(members[first : first + width]) for first in range(0, self._layout.size, width)]
        needed = [rows if len(rows) else needed[0] for rows in needed]
        if self._layout.streamed or self._loaded == [rows.tobytes() for rows in needed]:
            return
        self._signal, self._loaded = None, []  # Or two groups' signals would be in memory at once.
        for offsets, rows in zip(self._offsets, needed, strict=True):
            offsets[rows] = np.cumsum(self._lengths[rows]) - self._lengths[rows]
        rows_of = {device: needed[slots.start // width] for device, slots in self._layout.local_slots().items()}
        distinct = {rows.tobytes(): rows for rows in rows_of.values()}
        signals = {key: self._concatenate(rows) for key, rows in distinct.items()}
        self._signal = self._layout.join({device: signals[rows.tobytes()] for device, rows in rows_of.items()})
        self._loaded = [rows.tobytes() for rows in needed]

    def chunks(
        self, windows: Sequence[Windows], *, steps: int, batch_size: int, labels: Sequence[np.ndarray] = ()
    ) -> Iterator[Chunk]:
        """Yields each member's windows, in order, as at least `steps` batches. `labels` has each member's, by row."""
        layout, shape = self._layout, (self._chunk_steps or steps, batch_size)
        windows, size = [*windows, *[_NO_WINDOWS] * (layout.size - len(windows))], shape[0] * batch_size
        for first in range(0, steps * batch_size, size):
            parts = [own.select(slice(first, first + size)) for own in windows]
            if (signal := self._signal) is not None:
                starts = [self._offsets[slot // layout.width, own.rows] + own.starts for slot, own in enumerate(parts)]
            else:
                starts = [
                    (slot % layout.width * size + np.arange(len(own))) * self._length for slot, own in enumerate(parts)
                ]
                signal = layout.join(
                    {device: self._gather(parts[slots], size) for device, slots in layout.local_slots().items()}
                )
            classes = [labels[slot][own.rows] if slot < len(labels) else 0 for slot, own in enumerate(parts)]
            yield signal, layout.stack([_batches(*own, shape) for own in zip(starts, classes, strict=True)])

    def _concatenate(self, rows: Rows) -> Float[np.ndarray, "time channel"]:
        signal, position = _aligned_zeros((self._capacity, len(self._trials.ch_names))), 0
        for row in rows:
            trial = self._trials.readers[row]()
            signal[position : position + trial.shape[1]] = trial.T
            position += trial.shape[1]
        return signal

    def _gather(self, members: Sequence[Windows], size: int) -> Float[np.ndarray, "time channel"]:
        """Returns the windows themselves end to end, with room for `size` of each member's."""
        signal = _aligned_zeros((len(members) * size * self._length, len(self._trials.ch_names)))
        for places, windows in zip(signal.reshape(len(members), size, self._length, -1), members, strict=True):
            places[: len(windows)] = read_windows(self._trials, windows, self._length).swapaxes(1, 2)
        return signal


def _batches(starts: np.ndarray, labels: np.ndarray | int, shape: tuple[int, int]) -> Batches:
    # A short batch is filled with the member's own windows, so that even masked values are its own.
    filled = [np.resize(values, shape).astype(np.int32) for values in (starts, labels)]
    valid = np.arange(shape[0] * shape[1]).reshape(shape) < len(starts)
    return Batches._make([*filled, valid, np.int32(-(-len(starts) // shape[1]))])


def _aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Returns float32 zeros that start at a multiple of 64 bytes, which CPU devices then share without a copy."""
    size = shape[0] * shape[1]
    buffer = np.zeros(size + 16, np.float32)
    first = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[first : first + size].reshape(shape)
