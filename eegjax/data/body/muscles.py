"""Whatever moves: muscles, the eyes, and the limb that wears an accelerometer."""

import numpy as np
import scipy

from eegjax.data.body.moving import (
    Features,
    Samples,
    Times,
    filtered,
    logarithm,
    moving_mean,
    seconds_around,
    sum_around,
)

BLINK_SECONDS = 10  # At rest there are two or three blinks in this time.

_LOWEST_EMG_HZ = 20  # Below it lie the cables' movements and most of the heart's signal.
_BLINK_WIDTHS, _BLINK_DEVIATIONS = (0.05, 0.5), 8


def emg_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the logarithm of the root mean square."""
    fast = filtered(samples - samples.mean(), sfreq, _LOWEST_EMG_HZ, None)
    return {"log_rms": logarithm(moving_mean(fast**2, sfreq, times, 0.5)) / 2}


def eog_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the logarithm of the eyes' mean speed, and the blinks per minute: peaks that are brief and stand out."""
    clean = filtered(samples - samples.mean(), sfreq, 0.25, 10)
    clean = (clean - np.median(clean)) * (1 if np.mean(clean**3) >= 0 else -1)
    least, widths = _BLINK_DEVIATIONS * np.median(np.abs(clean)), np.multiply(_BLINK_WIDTHS, sfreq)
    peaks = scipy.signal.find_peaks(clean, prominence=least, width=tuple(widths), wlen=max(round(sfreq), 3))[0]
    minutes = seconds_around(times, BLINK_SECONDS, len(samples) / sfreq) / 60
    return {
        "log_speed": logarithm(moving_mean(np.abs(np.gradient(clean)) * sfreq, sfreq, times, 0.5)),
        "blink_rate": sum_around((peaks + 0.5) / sfreq, np.ones(len(peaks)), times, BLINK_SECONDS)[1] / minutes,
    }


def motion_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the mean along one axis, which for an accelerometer is the posture, and the root of the SD around it."""
    mean = moving_mean(samples, sfreq, times, 2)
    variance = moving_mean((samples - samples[0]) ** 2, sfreq, times, 2) - (mean - samples[0]) ** 2
    # A still sensor has no variance at all, and so no logarithm.
    return {"level": mean, "root_sd": np.maximum(variance, 0) ** 0.25}
