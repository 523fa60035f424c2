"""Checks and converts windows that a user passes in memory, as an array or as `mne.Epochs`."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from eegjax.data.channels import canonical_name, find_channel
from eegjax.errors import UserError

_SAMPLED_WINDOWS = 64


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
) -> GivenWindows:
    """Returns an array or `mne.Epochs` as checked float32 windows.

    Args:
        ch_names: An array's channel names, or the channels to take from Epochs (by default, all good data channels).
        per_volt: The factor by which the volts of Epochs are multiplied.
        allow_gaps: Whether NaN is accepted.
    """
    if sfreq is not None and not (isinstance(sfreq, numbers.Real) and 0 < sfreq < math.inf):
        raise UserError(f"sfreq is {sfreq!r}. Give a number of Hz above 0.")
    names = None if ch_names is None else [str(name) for name in np.atleast_1d(ch_names)]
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
        raise UserError(f"Give mne.Epochs, or an array shaped (window, channel, time), not {data.shape}.")
    if np.isinf(data).any() or (not allow_gaps and np.isnan(data).any()):
        raise UserError(
            f"Window {np.argwhere(~np.isfinite(data))[0, 0]} holds NaN or infinite values. Repair or drop it."
        )
    if names is None:
        return GivenWindows(data, None, sfreq)
    if len(names) != data.shape[1]:
        raise UserError(f"These windows have {data.shape[1]} channels, where {len(names)} are expected.")
    if len(set(canonical := tuple(map(canonical_name, names)))) < len(names):
        raise UserError(f"The channels {', '.join(names)} name an electrode twice. List each once.")
    return GivenWindows(data, canonical, sfreq)


def typical_amplitude(windows: Float[np.ndarray, "window channel time"]) -> float:
    """Returns the median SD of a channel within a window, which shows whether the unit is V, mV or uV."""
    return float(np.median(windows[:: -(-len(windows) // _SAMPLED_WINDOWS)].std(2, dtype=float)))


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
