"""Getting windows to the devices: the signal once, and then only indices into it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.trials import Trials
from eegjax.data.windows import Windows
from eegjax.training.devices import Layout
from eegjax.training.member import Member
from eegjax.training.step import Batches

_NO_WINDOWS = Windows(np.empty(0, int), np.empty(0, int))


def signal_capacity(trials: Trials, groups: Sequence[Sequence[Member]], layout: Layout) -> int:
    """Returns the most samples that a device needs for any group."""
    lengths = trials.table["num_samples"].to_numpy()
    return max(lengths[rows].sum() for group in groups for rows in _rows_per_device(group, layout))


def _rows_per_device(members: Sequence[Member], layout: Layout) -> list[Int[np.ndarray, " trial"]]:
    """Returns the trials that each device needs for a group of members."""
    needed = [np.concatenate([member.fold.train, member.fold.validation, member.fold.test]) for member in members]
    return [
        np.unique(np.concatenate([np.empty(0, int), *needed[first : first + layout.width]]))
        for first in range(0, layout.size, layout.width)
    ]


class Feed:
    """The trials of a group of members, end to end on their devices, padded to `capacity` samples."""

    def __init__(self, trials: Trials, members: Sequence[Member], layout: Layout, *, capacity: int) -> None:
        self._layout = layout
        self._labels = trials.table["label"].to_numpy()
        lengths = trials.table["num_samples"].to_numpy()
        self._offsets = np.zeros((len(layout.devices), len(trials)), int)
        signals: dict[bytes, np.ndarray] = {}
        needed = _rows_per_device(members, layout)
        for offsets, rows in zip(self._offsets, needed, strict=True):
            offsets[rows] = np.cumsum(lengths[rows]) - lengths[rows]
            if rows.tobytes() not in signals:
                signals[rows.tobytes()] = _concatenate(trials, rows, capacity)
        self.signal = layout.join([signals[rows.tobytes()] for rows in needed])

    def batches(self, windows: Sequence[Windows], *, steps: int, batch_size: int, labelled: bool) -> Batches:
        """Returns each member's windows, in order, as `steps` batches. Labels are read only if `labelled`."""
        per_member = []
        for slot, own in enumerate([*windows, *[_NO_WINDOWS] * (self._layout.size - len(windows))]):
            # A short batch is filled with the member's own windows, so that even masked values are its own.
            starts = np.resize(self._offsets[slot // self._layout.width, own.rows] + own.starts, (steps, batch_size))
            labels = np.resize(self._labels[own.rows] if labelled else 0, starts.shape)
            valid = np.arange(starts.size).reshape(starts.shape) < len(own)
            used = np.int32(-(-len(own) // batch_size))
            per_member.append((starts.astype(np.int32), labels.astype(np.int32), valid, used))
        return Batches(*self._layout.stack(per_member))


def _concatenate(trials: Trials, rows: Int[np.ndarray, " trial"], capacity: int) -> Float[np.ndarray, "time channel"]:
    signal = _aligned_zeros((capacity, len(trials.ch_names)))
    position = 0
    for row in rows:
        trial = trials.readers[row]()
        signal[position : position + trial.shape[1]] = trial.T
        position += trial.shape[1]
    return signal


def _aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Returns float32 zeros that start at a multiple of 64 bytes, which CPU devices then share without a copy."""
    size = shape[0] * shape[1]
    buffer = np.zeros(size + 16, np.float32)
    first = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[first : first + size].reshape(shape)
