"""Estimates from time stamps when a recording's samples were taken, and where it has gaps.

A time stamp often says when a sample arrived, not when it was taken. Wireless samples arrive in bursts, and some
clocks tick only once a second. So a stamp can be late, but never early. A sample's delay, which is its stamp minus
the time that a steady rate predicts, rises and falls, while the lowest delay, the "floor", stays level. Only lost
samples raise the floor for good.
"""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

Seconds = Float[np.ndarray, " sample"]

_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 2000, 2048)
_RATE_TOLERANCE = 0.015  # Headsets are off by up to 1%, and 250 Hz must not pass for 256.
_CATCH_UP_SECONDS = 20  # Samples that a stalled link delivers within this time were delayed, not lost.
_BLOCK_SECONDS, _LAST_SECONDS = 0.5, 3
_JITTER_FACTOR = 8
_UNEVEN_SECONDS = 0.03  # The jitter that is allowed between the stamps of neighbouring packets.
_FEWEST_TICKS = 3
_LONG_PAUSE_SECONDS, _LONGEST_BURST_SECONDS = 1.5, 1
_SHORTEST_EPOCH_SECONDS = 0.15
_SHORTEST_PERIOD = 1e-5  # Stamps that are closer together belong to a single burst.
_FEWEST_BLOCKS, _BLOCKS_FOR_SEPARATE_RATE = 4, 20


class Stretch(NamedTuple):
    """A run of samples without a gap, `start` to `stop`. The first is `onset` seconds into the recording."""

    start: int
    stop: int
    onset: float
    period: float

    @property
    def end(self) -> float:
        return self.onset + (self.stop - self.start) * self.period


@dataclasses.dataclass(frozen=True)
class Clock:
    """The time of each sample, in seconds from the first.

    Attributes:
        zero: The time stamp of the first sample.
        scatter: The jitter of the stamps: the seconds by which one may be off.
        restarts: How often the stamps went back. What follows is then placed right after what came before.
    """

    stretches: tuple[Stretch, ...]
    zero: float = 0.0
    scatter: float = 0.0
    restarts: int = 0

    @classmethod
    def steady(cls, num_samples: int, sfreq: float, onsets: Sequence[tuple[int, float]] = ((0, 0.0),)) -> Self:
        """Returns a clock at exactly this rate. `onsets` has the first sample of each stretch, and its time."""
        stops = [*(start for start, _ in onsets[1:]), num_samples]
        return cls(tuple(Stretch(start, stop, at, 1 / sfreq) for (start, at), stop in zip(onsets, stops, strict=True)))

    @classmethod
    def from_stamps(cls, stamps: Seconds, known_gaps: Sequence[int] = ()) -> Self | None:
        """Fits a clock to the samples' time stamps, or returns None if they do not advance. NaN is a missing stamp.

        Args:
            known_gaps: The first sample after each gap that a counter shows.
        """
        if len(known := np.flatnonzero(np.isfinite(stamps))) < 2:
            return None
        first = float(stamps[known[0]])
        times, fresh_starts = _counting_on(np.interp(np.arange(len(stamps)), known, stamps[known] - first))
        times = _without_strays(times)
        if (period := _rough_period(times)) is None:
            return None
        pause = _usual_pause(times, period)
        block = max(2, round(min(max(_BLOCK_SECONDS, 2 * pause) / period, len(times))))
        for _ in range(2):  # Finding gaps needs the period, and the period is measured between gaps.
            tolerance = _tolerance(times, period, pause, block)
            resets = np.union1d(fresh_starts, np.flatnonzero(np.diff(times) < -max(tolerance, _BLOCK_SECONDS)) + 1)
            parts = zip([0, *resets], np.split(times, resets), strict=True)
            gaps = [offset + gap for offset, part in parts for gap in _gaps(part, period, pause, tolerance)]
            breaks = sorted({*gaps, *resets, *known_gaps})
            period += _pooled_drift(np.split(times, breaks), period, block)
        stretches, zero = _fit(times, breaks, set(resets), period, block)
        return cls(stretches, first + zero, max(tolerance, pause), len(resets))

    @property
    def rate(self) -> float:
        """The measured samples per second, not counting gaps."""
        return self.stretches[-1].stop / self._recorded_seconds

    @property
    def nominal_rate(self) -> float | None:
        """The rate that the device was set to, unless the recording is too short for its stamps to tell."""
        usual = sorted(filter(self.agrees_with, _USUAL_RATES), key=lambda rate: abs(rate - self.rate))
        if len(usual) == 1 or (usual and abs(self.rate / usual[0] - 1) < _RATE_TOLERANCE / 3):
            return float(usual[0])
        if self.scatter > _RATE_TOLERANCE / 2 * self._recorded_seconds:
            return None
        nearest = usual[0] if usual else round(self.rate)
        return float(nearest if nearest and self.agrees_with(nearest) else f"{self.rate:.4g}")

    def agrees_with(self, sfreq: float) -> bool:
        """Whether a device that was set to this rate could have written these stamps."""
        return abs(self.rate / sfreq - 1) <= _RATE_TOLERANCE + min(self.scatter / self._recorded_seconds, 0.5)

    def at_rate(self, sfreq: float) -> Self:
        """Returns the clock with this exact rate in each stretch whose measured rate is within the jitter of it."""
        stretches, end = [], 0.0
        for stretch in self.stretches:
            if abs(stretch.period - 1 / sfreq) * (stretch.stop - stretch.start) <= self.scatter:
                stretch = stretch._replace(period=1 / sfreq)
            stretches.append(stretch := stretch._replace(onset=max(stretch.onset, end)))
            end = stretch.end
        return dataclasses.replace(self, stretches=tuple(stretches))

    def stretch_of(self, sample: int) -> Stretch:
        """Returns the stretch that holds a sample, or else the nearest."""
        index = bisect.bisect_right(self.stretches, sample, key=lambda stretch: stretch.start) - 1
        return self.stretches[max(index, 0)]

    def seconds_at(self, sample: int) -> float:
        """Returns the time of a sample."""
        stretch = self.stretch_of(sample)
        return stretch.onset + (sample - stretch.start) * stretch.period

    def times_of(self, samples: np.ndarray) -> Seconds:
        """As `seconds_at`, for many positions, which may lie between samples."""
        starts, _, onsets, periods = np.array(self.stretches).T
        index = np.maximum(np.searchsorted(starts, samples, side="right") - 1, 0)
        return onsets[index] + (samples - starts[index]) * periods[index]

    def sample_at(self, seconds: float) -> int:
        """Returns the index of the sample at a time.

        In a gap it is the first sample after the gap. Outside the recording it is out of range.
        """
        index = max(bisect.bisect_right(self.stretches, seconds, key=lambda stretch: stretch.onset) - 1, 0)
        stretch = self.stretches[index]
        periods = min(max((seconds - stretch.onset) / stretch.period, -(2.0**62)), 2.0**62)
        # Rounding twice makes one trial's end and the next one's onset the same sample, despite floating-point error.
        sample = stretch.start + round(round(periods, 4))
        return sample if index == len(self.stretches) - 1 else min(sample, stretch.stop)

    @property
    def _recorded_seconds(self) -> float:
        return sum(stretch.end - stretch.onset for stretch in self.stretches)


def _without_strays(times: Seconds) -> Seconds:
    return scipy.ndimage.median_filter(times, 5, mode="nearest")  # Outliers go, and rising stamps stay as they are.


def _counting_on(times: Seconds) -> tuple[Seconds, Int[np.ndarray, " start"]]:
    """Unwraps stamps that restart with each epoch. Returns them, and the first sample of each later epoch.

    There may be so many of these steps back that they would pass for jitter.
    """
    steps, smooth = np.diff(times), _without_strays(times)
    step = max(float(np.median(steps)), 0.0)
    is_back_at_start = (np.diff(smooth) < -_SHORTEST_EPOCH_SECONDS) & (smooth[1:] <= smooth.min() + 3 * step)
    if not len(starts := np.flatnonzero(is_back_at_start & (steps < 0)) + 1):
        return times, starts
    shifts = np.zeros(len(times))
    shifts[starts] = step - steps[starts - 1]
    return times + np.cumsum(shifts), starts


def _rough_period(times: Seconds) -> float | None:
    """Returns a first estimate of the sampling period, ignoring gaps, or None if the stamps hardly move."""
    steps = np.diff(times)
    # A burst arrives within moments. If much time passes between the long pauses, they are gaps, however many.
    is_long = steps > _LONG_PAUSE_SECONDS
    if steps[~is_long].sum() > _LONGEST_BURST_SECONDS * is_long.sum():
        steps = steps[~is_long]
    if len(rises := np.sort(steps[steps > 0])) < _FEWEST_TICKS:
        return None
    # Pauses between bursts count towards the period, and gaps do not. The pauses are told by being common.
    common = rises[max(len(rises) - 1 - max(3, len(steps) // 2000), (len(rises) - 1) // 2)]
    period = float(steps[(steps <= 1.5 * common) & (steps > -_BLOCK_SECONDS)].mean())
    middle = float(np.median(steps))
    even = np.abs(steps - middle) < max(_UNEVEN_SECONDS, middle / 2)
    if middle > period / 2 and even.mean() > 0.98 and (steps < middle / 2).mean() < 0.1:
        period = float(steps[even].mean())  # Without bursts, even common pauses are gaps.
    return period if period > _SHORTEST_PERIOD else None


def _usual_pause(times: Seconds, period: float) -> float:
    """Returns the step between bursts or ticks, or between samples if each has its own stamp."""
    steps = np.diff(times)
    bursty = (steps < period / 2).mean() > 0.25
    return float(np.median(long)) if bursty and len(long := steps[steps > 1.2 * period]) else period


def _floor_of_blocks(times: Seconds, period: float, block: int) -> tuple[Int[np.ndarray, " block"], Seconds]:
    """Returns the least delayed sample of each block, and its delay."""
    block = min(block, len(times))
    delays = (times - np.arange(len(times)) * period)[: len(times) // block * block].reshape(-1, block)
    return delays.argmin(1) + np.arange(len(delays)) * block, delays.min(1)


def _tolerance(times: Seconds, period: float, pause: float, block: int) -> float:
    """Returns the seconds by which the floor of the delays may rise without counting as a gap."""
    changes = np.diff(_floor_of_blocks(times, period, block)[1])
    jitter = float(np.median(np.abs(changes - np.median(changes)))) if len(changes) else 0
    is_even = np.diff(times).min() > period - max(period / 10, 0.0011)  # Stamps are often rounded to milliseconds.
    return max(1.5 * period, 0.75 * pause, _JITTER_FACTOR * jitter, 0 if is_even else _UNEVEN_SECONDS)


def _gaps(times: Seconds, period: float, pause: float, tolerance: float) -> list[int]:
    """Returns the first sample after each gap."""
    ahead = 2 * round(min(_CATCH_UP_SECONDS / period, len(times)) / 2) + 1
    delays = times - np.arange(len(times)) * period
    floor = scipy.ndimage.minimum_filter1d(delays, ahead, mode="constant", cval=np.inf, origin=-(ahead // 2))
    # Towards the end, there is no telling whether late samples would have caught up.
    needed = np.full(len(times) - 1, tolerance)
    needed[-round(_LAST_SECONDS / period) - 1 :] = max(tolerance, np.quantile(delays - floor, 0.99))
    return (np.flatnonzero((np.diff(floor) > needed) & (np.diff(times) > pause + tolerance / 2)) + 1).tolist()


def _drift(times: Seconds, period: float, block: int) -> float | None:
    """Returns the error in `period`, which is the slope of the floor, or None if the stretch is too short."""
    samples, delays = _floor_of_blocks(times, period, block)
    if not (half := len(samples) // 2) or len(samples) < _FEWEST_BLOCKS:
        return None
    return max(float(np.median((delays[half:] - delays[:-half]) / (samples[half:] - samples[:-half]))), -period / 2)


def _pooled_drift(stretches: list[Seconds], period: float, block: int) -> float:
    drifts = [(drift, len(times) ** 2) for times in stretches if (drift := _drift(times, period, block)) is not None]
    if drifts:
        return float(np.average([drift for drift, _ in drifts], weights=[weight for _, weight in drifts]))
    longest = max(stretches, key=len)
    is_smooth = len(longest) > 2 and np.median(np.diff(longest)) > period / 2
    return float(np.polyfit(np.arange(len(longest)), longest - longest[0], 1)[0] - period) if is_smooth else 0


def _fit(
    times: Seconds, breaks: list[int], resets: set[int], period: float, block: int
) -> tuple[tuple[Stretch, ...], float]:
    """Fits a line to the least delayed stamps of each stretch. Returns the stretches, and the first sample's time."""
    stretches: list[Stretch] = []
    zero = shift = 0.0
    for start, stop in zip([0, *breaks], [*breaks, len(times)], strict=True):
        samples, delays = _floor_of_blocks(times[start:stop], period, block)
        drift = (len(samples) >= _BLOCKS_FOR_SEPARATE_RATE and _drift(times[start:stop], period, block)) or 0.0
        stamp, end = float(np.median(delays - drift * samples)), stretches[-1].end if stretches else 0.0
        zero = zero if stretches else stamp
        shift = end - stamp if start in resets or not stretches else shift
        stretches.append(Stretch(int(start), int(stop), max(stamp + shift, end), period + drift))
    return tuple(stretches), zero
