"""Channels of the body that were recorded beside the EEG by a clock of their own, such as another XDF stream."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from eegjax.data.body.sensors import BodyChannel
from eegjax.readers.recordings.clock import Clock

# The time of each sample by the recording's clock, and the samples of all the channels.
Load = Callable[[], tuple[Float[np.ndarray, " sample"], Float[np.ndarray, "channel sample"]]]

_MOST_PERIODS_APART = 1.5


@dataclasses.dataclass(frozen=True)
class SideStream:
    """Some channels at the rate `sfreq`, beside a recording with this clock and rate."""

    load: Load
    sfreq: float
    key: str
    clock: Clock
    recording_sfreq: float

    def channel(self, row: int, name: str, kind: str, unit: str) -> BodyChannel:
        """Returns one of them. It skips what the recording skips, so that both count the same seconds."""
        count = math.ceil(self.clock.stretches[-1].stop / self.recording_sfreq * self.sfreq)
        return BodyChannel(name, kind, unit, self.sfreq, count, self.key, _Reader(self, row))


@dataclasses.dataclass(frozen=True)
class _Reader:
    stream: SideStream
    row: int

    def __call__(self, start: int, stop: int) -> Float[np.ndarray, " sample"]:
        stream, (times, samples) = self.stream, self.stream.load()
        wanted = stream.clock.times_of(np.arange(start, stop) / stream.sfreq * stream.recording_sfreq)
        # In a gap, or outside the stream, the samples around a time are too far apart.
        around = np.concatenate([[-np.inf], times, [times[-1] + 1 / stream.sfreq, np.inf]])
        before = np.searchsorted(around, wanted + 1e-3 / stream.sfreq, side="right") - 1
        is_recorded = around[before + 1] - around[before] <= _MOST_PERIODS_APART / stream.sfreq
        return np.where(is_recorded, np.interp(wanted, times, samples[self.row]), np.nan)
