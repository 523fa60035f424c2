"""Checks and converts what a user passes in memory: windows with their classes, or a whole recording."""

import functools
import hashlib
import math
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.data.body.sensors import MICROVOLTS, BodyChannel, kind_of_channel
from eegjax.data.channels import canonical_name, find_channel
from eegjax.errors import UserError, explaining, require_choice
from eegjax.readers.formats.channel_table import BAD_CHANNELS
from eegjax.readers.formats.continuous import units_of
from eegjax.readers.recordings.annotations import split_joints
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import MICROVOLTS_PER_UNIT, Annotation, Recording
from eegjax.target import TASKS

_SAMPLED_WINDOWS = 64
_MANY_CLASSES = 20


class GivenWindows(NamedTuple):
    """A user's windows, with their channel names and sampling rate if these are known."""

    data: Float[np.ndarray, "window channel time"]
    ch_names: tuple[str, ...] | None
    sfreq: float | None


def as_windows(
    given: Any,
    *,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    per_volt: float = 1,
    allow_gaps: bool = False,
    features: bool = False,
) -> GivenWindows:
    """Returns an array or `mne.Epochs` as checked float32 windows.

    Args:
        ch_names: An array's channel names, or the channels to take from Epochs (by default, all good data channels).
        per_volt: The factor by which the volts of Epochs are multiplied.
        allow_gaps: Whether NaN is accepted.
        features: Whether channels are features. They may have gaps, and may be a table's columns, one row per window.
    """
    if sfreq is not None and not (isinstance(sfreq, numbers.Real) and 0 < sfreq < math.inf):
        raise UserError(f"sfreq is {sfreq!r}. Give a number of Hz above 0.")
    names = None if ch_names is None else [str(name) for name in np.atleast_1d(ch_names)]
    if features and is_table(given):
        given, names = _from_table(given, names)
    # scikit-learn hands over part of an Epochs object as a list of them.
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if parts and all(isinstance(part, mne.BaseEpochs) for part in parts):
        volts, names, sfreq = _from_epochs(parts, names, sfreq)
        given = volts * per_volt
    try:
        data = np.asarray(given).astype(np.float32, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise UserError(f"Give mne.Epochs, or real numbers shaped (window, channel, time): {error}") from error
    if data.ndim != 3 or not data.size:
        hint = " For a table of features, use from_arrays and evaluate." * (data.ndim == 2)
        raise UserError(f"Give mne.Epochs, or an array shaped (window, channel, time), not {data.shape}.{hint}")
    if np.isinf(data).any() or (not (allow_gaps or features) and np.isnan(data).any()):
        raise UserError(
            f"Window {np.argwhere(~np.isfinite(data))[0, 0]} holds NaN or infinite values. Repair or drop it."
        )
    if names is None:
        return GivenWindows(data, None, sfreq)
    if len(names) != data.shape[1]:
        raise UserError(f"These windows have {data.shape[1]} channels, where {len(names)} are expected.")
    if len(set(canonical := tuple(names if features else map(canonical_name, names)))) < len(names):
        raise UserError(f"The channels {', '.join(names)} name an electrode twice. List each once.")
    return GivenWindows(data, canonical, sfreq)


def is_table(given: Any) -> bool:
    """Returns whether an array, a data frame or a list of lists has two dimensions."""
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], list | tuple | np.ndarray) and np.ndim(given[0][:1]) == 1
    return getattr(given, "ndim", None) == 2


def _from_table(given: Any, names: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """A data frame's columns are matched by name."""
    if isinstance(given, pd.DataFrame):
        present = [str(name) for name in given]
        given = given.iloc[:, [find_channel(name, present) for name in names]] if names else given
        names = names or present
    with explaining("A table of features must hold numbers alone"):
        return pd.DataFrame(given).to_numpy(np.float32, na_value=np.nan)[:, :, None], names


def as_labels(y: Any, count: int, task: str | None, *, allow_missing: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sorted classes of `count` windows and each one's index among them, or no classes and the numbers."""
    if task is not None:
        require_choice("task", task, TASKS)
    if task == "regression":
        return np.array([], str), _as_numbers(y, count, allow_missing=allow_missing)
    if np.shape(y) != (count,) or pd.isna(np.asarray(y)).any():
        raise UserError(f"y must hold one value for each of the {count} windows, and no NaN.")
    with explaining("y must hold numbers or text, but not both"):
        classes, labels = np.unique(y, return_inverse=True)
    numbers_given = [value for value in classes.tolist() if isinstance(value, numbers.Real)]
    if not task and (any(value % 1 for value in numbers_given) or len(numbers_given) > max(count / 2, _MANY_CLASSES)):
        raise UserError(
            f"y holds {len(classes)} different numbers, from {classes[0]:g} to {classes[-1]:g}, which look continuous "
            "and not like classes. To predict the number, give task='regression', or use EEGRegressor. Or divide them "
            "at a threshold, or give the classes as text."
        )
    return classes, labels


def _as_numbers(y: Any, count: int, *, allow_missing: bool) -> np.ndarray:
    if np.shape(y) != (count,):
        raise UserError(f"y must hold one number for each of the {count} windows, not an array of {np.shape(y)}.")
    values = pd.Series(np.asarray(y))
    if strays := [
        value for value in values.dropna().tolist() if not isinstance(value, numbers.Real) or math.isinf(value)
    ]:
        raise UserError(f"Regression needs finite numbers, and y holds {strays[0]!r}. Give numbers, or classify.")
    if values.isna().all() or (values.isna().any() and not allow_missing):
        raise UserError(f"y lacks {values.isna().sum()} of its {count} numbers. Fill them in, or drop those windows.")
    return values.to_numpy(float, na_value=np.nan, copy=True)


def typical_offset(windows: Float[np.ndarray, "window channel time"]) -> float:
    """Returns how far a channel's mean lies from 0, which shows whether the windows were high-pass filtered."""
    return float(
        np.abs(np.median(windows[:: -(-len(windows) // _SAMPLED_WINDOWS)].mean(2, dtype=float), axis=0)).mean()
    )


def typical_amplitude(windows: Float[np.ndarray, "window channel time"]) -> float:
    """Returns the median SD of a channel within a window, which shows whether the unit is V, mV or uV."""
    return float(np.median(windows[:: -(-len(windows) // _SAMPLED_WINDOWS)].std(2, dtype=float)))


def is_recording(given: Any) -> bool:
    """Returns whether this is a continuous signal: an `mne.Raw`, or an array of `(channel, time)`."""
    return isinstance(given, mne.io.BaseRaw) or getattr(given, "ndim", None) == 2


def as_recording(given: Any, *, ch_names: Sequence[str], sfreq: float | None, unit: str | None) -> Recording:
    """Returns an `mne.Raw` or an array as the reader of a file would. An array has these channels, rate and unit."""
    if isinstance(given, mne.io.BaseRaw):
        samples, ch_names, sfreq = given.get_data() * 1e6, given.ch_names, float(given.info["sfreq"])
        not_eeg = frozenset(
            name for name, kind in zip(ch_names, given.get_channel_types(), strict=True) if kind != "eeg"
        )
        marks = given.annotations
        onsets, clock = (marks.onset - given.first_time).tolist(), Clock.steady(samples.shape[1], sfreq)
        events, joints = split_joints(
            map(Annotation, onsets, marks.duration.tolist(), map(str, marks.description)), clock
        )
        details: dict[str, Any] = {
            "annotations": events,
            "joints": joints,
            "notes": (BAD_CHANNELS,) * bool(given.info["bads"]),
        }
    elif len(given) != len(ch_names) or sfreq is None or hasattr(given, "columns"):
        raise UserError(
            f"Give windows of (window, channel, time), or a recording of (channel, time) with its sfreq, not "
            f"{np.shape(given)}. The channels are {', '.join(ch_names)}."
        )
    else:
        samples, not_eeg = np.asarray(given, float) * MICROVOLTS_PER_UNIT[unit or "uV"], frozenset()
        details = {"stated_units": frozenset({None})}
    samples, path = samples.astype(np.float32), Path(f"The {type(given).__name__}")
    key = hashlib.sha256(samples.tobytes()).hexdigest()[:16]

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        return samples[picks, start:stop]

    def read_channel(index: int, scale: float, start: int, stop: int) -> np.ndarray:
        return samples[index, start:stop] * scale

    if isinstance(given, mne.io.BaseRaw):
        details["body"] = tuple(
            BodyChannel(
                name,
                kind_of_channel(kind, name),
                stated,
                0,
                samples.shape[1],
                key,
                functools.partial(read_channel, index, 1 if stated == MICROVOLTS else 1e-6),
            )
            for index, (name, kind, stated) in enumerate(
                zip(ch_names, given.get_channel_types(), units_of(given), strict=True)
            )
        )
    return Recording(path, "memory", path, tuple(ch_names), not_eeg, sfreq, samples.shape[1], key, read, **details)


def _from_epochs(
    parts: Sequence[mne.BaseEpochs], names: list[str] | None, sfreq: float | None
) -> tuple[np.ndarray, list[str], float]:
    info = parts[0].info
    if sfreq is not None and not np.isclose(info["sfreq"], sfreq):
        raise UserError(f"These Epochs are at {info['sfreq']:g} Hz, not {sfreq:g} Hz. Resample them, or correct sfreq.")
    # The names "0", "1", ... stand for an unnamed array's channels, unless these Epochs really use them.
    positions = names == [str(index) for index in range(len(names or ()))]
    if names is None or (positions and not set(names) <= set(info.ch_names)):
        picks = mne.pick_types(info, meg=True, eeg=True, csd=True, seeg=True, ecog=True, dbs=True, fnirs=True)
        names = [info.ch_names[index] for index in picks]
    if not names:
        raise UserError("These Epochs have no good EEG channel. Set the channels' types.")
    arrays = [part.get_data([find_channel(name, part.ch_names) for name in names], verbose="error") for part in parts]
    return np.concatenate(arrays), names, float(info["sfreq"])
