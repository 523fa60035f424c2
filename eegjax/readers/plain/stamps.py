"""Recognises and parses a table's columns of time stamps and sample counters."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from eegjax.readers.recordings.channel_names import is_electrode_name
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.tables.signals import as_numbers

_UNIX_SECONDS = (7e8, 4e9)  # From 1992 to 2096.
_WINDOWS_TICKS = ((1.2e17, 1.5e17), (6.2e17, 6.6e17))  # Steps of 100 ns, since the years 1601 and 1.
_LONGEST_UNIX_STEP = 1.5
_LONG_UNITS = (60, 86400)  # Minutes, and the days in which Excel and MATLAB count.
_FULL_TURN = {"s": 60, "ms": 1000}
_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIT_WORDS = {"sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "millis": "ms", "milliseconds": "ms"}
_UNIT_WORDS |= {"\xb5s": "us", "micros": "us", "microseconds": "us"} | {unit: unit for unit in _SECONDS_PER_UNIT}
_TIME_WORDS = {"t", "ts", "time", "times", "stamp", "stamps", "timestamp", "timestamps", "datetime", "clock"}
_QUALIFIERS = {"unix", "posix", "epoch", "utc", "local", "lsl", "date", "elapsed", "original", "recording", "in", "hz"}
_QUALIFIERS |= {"formatted", "device", "system", "sample", "relative", "absolute"}
_COUNTER = re.compile(r"(eeg\W?)?(sample|packet|package)?[\W_]?(sample|index|idx|counter|count|number|no|nr)", re.I)
_TIME_OF_DAY = r"(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?)"
_MINUTE_OF_A_DATE = r"\d[-/.]\d+[-/.]\d+\s+\d\d?:\d\d"
_SLOWEST_EEG_HZ, _FASTEST_EEG_HZ = 20, 5000
_BYTE = 256
_MOST_UNSEEN_SECONDS = 0.03
_FEWEST_TICKS = 3


class Stamps(NamedTuple):
    """Each sample's time stamp, and whether it is known to be in seconds."""

    values: Float[np.ndarray, " sample"]
    in_seconds: bool


def is_named_as_clock(name: str) -> bool:
    """Whether a column's name says that it is the samples' time, and not something like a reaction time."""
    words = set(_words(name))
    return (
        not is_electrode_name(name)
        and bool(words - _QUALIFIERS)
        and words <= _TIME_WORDS | _QUALIFIERS | _UNIT_WORDS.keys()
    )


def is_named_as_counter(name: str) -> bool:
    """Whether a column's name says that it numbers the samples."""
    return bool(_COUNTER.fullmatch(name))


def is_unix_time(values: np.ndarray, *, in_seconds: bool = False) -> bool:
    """Whether the values are times since 1970, in seconds or, unless `in_seconds`, in a finer unit."""
    unit = _unix_unit(values)
    return unit == 1 if in_seconds else unit is not None


def read_stamps(name: str, cells: pd.Series) -> Stamps | None:
    """Returns a column's stamps, or None if they do not run forwards."""
    unit: float | None = 1.0
    named = next((_UNIT_WORDS[word] for word in _words(name) if word in _UNIT_WORDS), "")
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, copy=True)
    if cells.dtype != float and np.isfinite(values).mean() < 0.5:
        values = _parse_times(cells)
    elif unit := _calendar_unit(values):
        values[values <= 0] = np.nan  # What some programs write until the first sample arrives.
    else:
        unit = _SECONDS_PER_UNIT.get(named)
    values = np.where(np.isfinite(values), values, np.nan)
    steps = np.diff(values[np.isfinite(values)])
    if (steps > 0).sum() < max(_FEWEST_TICKS, 1.5 * (steps < 0).sum()):
        return None
    # A column called "ms" or "sec" that keeps turning over is only a part of the time.
    if len(_words(name)) == 1 and (turn := _FULL_TURN.get(named)) and 0.9 * turn < -steps.min() < turn:
        return None
    return Stamps(values * (unit or 1), unit is not None)


def counter_losses(values: Float[np.ndarray, " sample"]) -> Int[np.ndarray, " sample"] | None:
    """Returns how many samples are missing before each, or None if the values are no counter. It may wrap around."""
    if len(known := values[np.isfinite(values)]) < max(len(values) - 1, 3) or (known % 1).any():
        return None
    steps = np.diff(known)
    if not 0 < (usual := np.median(steps)) <= 2:  # A board with two halves counts in twos.
        return None
    turn = np.ptp(known) + usual
    wraps = turn <= _BYTE or math.log2(turn).is_integer()  # Any other counter that goes back has begun anew.
    steps = np.where(steps < 0, steps + turn if wraps else usual, steps)
    if (steps == usual).mean() < 0.9:
        return None
    lost = np.clip(steps // usual - 1, 0, 2**40).astype(int)
    return np.pad(lost, (1, len(values) - len(known)))


def best_timing(clocks: Mapping[str, pd.Series], counters: list[pd.Series]) -> tuple[Stamps | None, np.ndarray | None]:
    """Returns the stamps of the best clock column, and the lost samples according to the first valid counter."""
    found = []
    for name, cells in clocks.items():
        if (stamps := read_stamps(name, cells)) and not stamps.in_seconds and _counts_samples(stamps.values):
            counters = [*counters, cells]
        elif stamps:
            found.append(stamps)
    losses = (counter_losses(as_numbers(cells)) for cells in counters)
    return max(found, key=_quality, default=None), next((lost for lost in losses if lost is not None), None)


def clock_of(stamps: Stamps | None, lost: np.ndarray | None, *, sfreq: float | None) -> Clock | None:
    """Returns the clock that stamps and a counter show. `sfreq` settles the unit of bare numbers."""
    # One lost sample shifts the rest by less than a window could notice, and is too common to cut at.
    gaps = [] if lost is None else np.flatnonzero(lost > 1).tolist()
    if (
        stamps is not None
        and (unit := _unit(stamps, sfreq))
        and (clock := Clock.from_stamps(stamps.values * unit, gaps))
    ):
        return clock
    if lost is None or sfreq is None:
        return None
    # Without stamps to show the drift, single losses must not add up until they move the onsets.
    singles = np.cumsum(lost == 1) // max(2, round(_MOST_UNSEEN_SECONDS * sfreq))
    gaps = sorted({*gaps, *(np.flatnonzero(np.diff(singles)) + 1).tolist()})
    times = (np.arange(len(lost)) + np.cumsum(lost)) / sfreq
    return Clock.steady(len(lost), sfreq, [(start, float(times[start])) for start in (0, *gaps)])


def _quality(stamps: Stamps) -> tuple[bool, bool, int]:
    """Ranks a clock column: by a known unit, then by rarely going back, then by resolution.

    Of several clocks, one may hold just the milliseconds, and go back every second.
    """
    steps = np.diff(stamps.values)
    return stamps.in_seconds, int((steps < -0.5).sum()) < 3, int((steps > 0).sum())


def _counts_samples(values: np.ndarray) -> bool:
    fits_a_byte = (values == values.round()).all() and np.ptp(values) < _BYTE < len(values)
    return bool(fits_a_byte or (np.diff(values) == 1).mean() > 0.9)


def _unit(stamps: Stamps, sfreq: float | None) -> float | None:
    if stamps.in_seconds:
        return 1
    steps = np.diff(stamps.values)
    step = float(np.nanmean(np.maximum(steps, 0)))  # Only its order of magnitude counts.
    if sfreq is None:
        return 1 if 1 / _FASTEST_EEG_HZ < step < 1 / _SLOWEST_EEG_HZ else None
    if unit := next((unit for unit in _LONG_UNITS if 0.5 < step * unit * sfreq < 2), None):
        return unit
    # If no unit fits well, prefer one that gives a lower rate: the rows may be a summary every second, say.
    return min(_SECONDS_PER_UNIT.values(), key=lambda unit: abs(np.log(step * unit * sfreq / 10))) if step > 0 else None


def _calendar_unit(values: np.ndarray) -> float | None:
    """Returns the seconds in one unit of stamps that count from a fixed date."""
    if len(finite := values[np.isfinite(values)]) < 2:
        return None
    if any(low < np.median(finite) < high for low, high in _WINDOWS_TICKS):
        return 1e-7
    # After a quarter of an hour, a board's microseconds look like Unix seconds, but for their steps.
    unit = _unix_unit(finite)
    return unit if unit and np.median(np.diff(finite)) * unit < _LONGEST_UNIX_STEP else None


def _unix_unit(values: np.ndarray) -> float | None:
    if not len(finite := values[np.isfinite(values)]):
        return None
    middle, (low, high) = np.median(finite), _UNIX_SECONDS
    return next((unit for unit in _SECONDS_PER_UNIT.values() if low < middle * unit < high), None)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _parse_times(cells: pd.Series) -> Float[np.ndarray, " sample"]:
    """Returns seconds from ISO dates, or else from the time of day alone, as day and month could be in any order."""
    dates = pd.to_datetime(cells.where(cells.str.contains("-")), format="ISO8601", utc=True, errors="coerce")
    if dates.notna().mean() > 0.5:
        return (dates - dates.dropna().iloc[0]).dt.total_seconds().to_numpy(float)
    parts = cells.str.extract(_TIME_OF_DAY)
    hours, minutes, seconds = (pd.to_numeric(parts[group].str.replace(",", ".")).to_numpy(float) for group in range(3))
    has_hours = bool(np.isfinite(hours).any())
    if not has_hours and not (seconds % 1 > 0).any():  # Excel's "10:30.5" is minutes, and "10:30" hours after a date.
        if not cells.str.contains(_MINUTE_OF_A_DATE).any():
            return np.full(len(cells), np.nan)
        hours, minutes, seconds, has_hours = minutes, seconds, np.zeros(len(cells)), True
    values = np.nan_to_num(hours) * 3600 + minutes * 60 + seconds
    known = np.isfinite(values)
    values[known] = np.unwrap(values[known], period=12 * 3600 if has_hours else 3600)
    return values
