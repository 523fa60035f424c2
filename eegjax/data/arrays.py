"""Windows that a user holds in memory, as an array or as `mne.Epochs`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from eegjax.data.channels import canonical_name, find_channel
from eegjax.errors import UserError


class GivenWindows(NamedTuple):
    """An array knows neither its channels nor its rate."""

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
    """Returns checked float32 windows. Of Epochs it takes the named channels, or else all good data channels."""
    # scikit-learn hands over part of an Epochs object as a list of them.
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if parts and all(isinstance(part, mne.BaseEpochs) for part in parts):
        rate = float(parts[0].info["sfreq"])
        if sfreq is not None and not np.isclose(rate, sfreq):
            raise UserError(f"These Epochs are at {rate:g} Hz, not {sfreq:g} Hz. Resample them, or correct sfreq.")
        if ch_names is None or all(name.isdecimal() for name in ch_names):  # Numbers stand in for an array's names.
            picks = mne.pick_types(
                parts[0].info, meg=True, eeg=True, csd=True, seeg=True, ecog=True, dbs=True, fnirs=True
            )
            ch_names = [parts[0].ch_names[index] for index in picks]
        if not ch_names:
            raise UserError("These Epochs have no good EEG channel. Set the channels' types.")
        arrays = [
            own.get_data([find_channel(name, own.ch_names) for name in ch_names], verbose="error") for own in parts
        ]
        given, sfreq = np.concatenate(arrays) * per_volt, rate
    try:
        data = np.asarray(given, dtype=np.float32)
    except (TypeError, ValueError) as error:
        raise UserError(f"Give mne.Epochs, or an array of numbers shaped (window, channel, time): {error}") from error
    if data.ndim != 3 or not data.size:
        raise UserError(f"Give mne.Epochs, or an array shaped (window, channel, time), not {data.shape}.")
    if np.isinf(data).any() or (not allow_gaps and np.isnan(data).any()):
        raise UserError(
            f"Window {np.argwhere(~np.isfinite(data))[0, 0]} holds NaN or infinite values. Repair or drop it."
        )
    if ch_names is not None and len(ch_names) != data.shape[1]:
        raise UserError(f"These windows have {data.shape[1]} channels, where {len(ch_names)} are expected.")
    return GivenWindows(data, None if ch_names is None else tuple(map(canonical_name, ch_names)), sfreq)
