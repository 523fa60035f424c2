"""The skin's conductance and its temperature."""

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
from eegjax.data.body.sensors import MICROSIEMENS

RESPONSE_SECONDS = 10  # A response rises for up to 3 s, and takes several more to recover.

_SLOWEST_SFREQ, _FASTEST_CHANGE_HZ, _TREND_HZ = 4, 1, 0.05
_SMALLEST_RESPONSE = 0.01  # In microsiemens.
_USUAL_LEVEL = 2  # Where the unit is unknown, the median level is taken for so many microsiemens.


def eda_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the level and its trend, how fast it rises, and the number and summed size of responses per minute."""
    duration, step = len(samples) / sfreq, max(min(int(sfreq / _SLOWEST_SFREQ), len(samples) // 2), 1)
    clean, sfreq = filtered(samples, sfreq, None, _FASTEST_CHANGE_HZ)[step // 2 :: step], sfreq / step
    smallest = _SMALLEST_RESPONSE * (1 if unit == MICROSIEMENS else np.median(np.abs(clean)) / _USUAL_LEVEL)
    peaks, heights = responses(clean, sfreq, smallest)
    sums, counts = sum_around(peaks, heights / smallest, times, RESPONSE_SECONDS)
    minutes = seconds_around(times, RESPONSE_SECONDS, duration) / 60
    # Without a unit, a baseline may have been subtracted. The inverse sinh is a logarithm that takes either sign.
    level = logarithm(clean) if unit == MICROSIEMENS else np.arcsinh(clean * 50) - np.log(100)
    rise = np.log1p(np.maximum(np.gradient(clean) * sfreq, 0) / (smallest / RESPONSE_SECONDS))
    return {
        "log_level": moving_mean(level, sfreq, times, 0),
        "log_rise": moving_mean(rise, sfreq, times, 0),
        "trend": _trend(level, sfreq, times, per_minute=0.03),
        "response_rate": counts / minutes,
        "log_response_size": np.log1p(sums / minutes),
    }


def responses(clean: Samples, sfreq: float, smallest: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the time of each response's peak, and its rise from the trough before it.

    NeuroKit2 keeps a peak by its share of the largest, so it finds most in a calm trial's noise, and fails without any.
    """
    peaks, troughs = scipy.signal.find_peaks(clean)[0], np.append(0, scipy.signal.find_peaks(-clean)[0])
    rises = clean[peaks] - clean[troughs[np.searchsorted(troughs, peaks) - 1]]
    return (peaks[rises >= smallest] + 0.5) / sfreq, rises[rises >= smallest]


def temperature_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the temperature and its trend."""
    return {"level": moving_mean(samples, sfreq, times, 1), "trend": _trend(samples, sfreq, times, per_minute=0.1)}


def _trend(level: Samples, sfreq: float, times: Times, *, per_minute: float) -> np.ndarray:
    """Returns the slope of the slow course. Beyond `per_minute` it grows as a logarithm, so a jump cannot rule it."""
    slope = np.gradient(filtered(level, sfreq, None, _TREND_HZ)) * sfreq * 60
    return moving_mean(np.arcsinh(slope / per_minute), sfreq, times, 0)
