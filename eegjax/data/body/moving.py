"""Moving statistics of samples and of events, at given times. Near the ends, each uses what there is."""

import numpy as np
import scipy
from jaxtyping import Float

Samples = Float[np.ndarray, " sample"]
Times = Float[np.ndarray, " step"]  # Seconds from the first sample.
Features = dict[str, Float[np.ndarray, " step"]]


def moving_mean(samples: Samples, sfreq: float, times: Times, seconds: float) -> Float[np.ndarray, " step"]:
    """Returns the mean of the samples in the `seconds` around each time, or of the nearest sample."""
    sums, counts = sum_around((np.arange(len(samples)) + 0.5) / sfreq, samples, times, max(seconds, 1.001 / sfreq))
    return sums / np.where(counts > 0, counts, np.nan)


def sum_around(at: np.ndarray, values: np.ndarray, times: Times, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sum and the number of the finite values that lie, by `at`, in the `seconds` around each time."""
    at, values = at[np.isfinite(values)], values[np.isfinite(values)]
    first, last = np.searchsorted(at, [times - seconds / 2, times + seconds / 2])
    sums = np.append(0, np.cumsum(values, dtype=float))
    return sums[last] - sums[first], last - first


def seconds_around(times: Times, seconds: float, duration: float) -> Float[np.ndarray, " step"]:
    """Returns how much of the `seconds` around each time lies within the signal."""
    return np.minimum(times + seconds / 2, duration) - np.maximum(times - seconds / 2, 0)


def between(edges: np.ndarray, values: np.ndarray, times: Times) -> Float[np.ndarray, " step"]:
    """Returns the value of the interval between two edges that each time is in, and NaN outside them."""
    return np.concatenate([[np.nan], values, [np.nan]])[np.searchsorted(edges, times, side="right")]


def filtered(samples: Samples, sfreq: float, low: float | None, high: float | None) -> Samples:
    """Returns the samples after a zero-phase Butterworth filter. An edge near the Nyquist frequency is left out."""
    for edge, kind in ((low, "highpass"), (high, "lowpass")):
        if edge and edge < 0.45 * sfreq:
            sections = scipy.signal.butter(2, edge, kind, fs=sfreq, output="sos")
            pad = min(round(3 * sfreq / edge), len(samples) - 1)
            samples = scipy.signal.sosfiltfilt(sections, samples, padlen=pad)
    return samples


def logarithm(values: np.ndarray) -> np.ndarray:
    """Returns the natural logarithm, and NaN where there is none."""
    return np.log(np.where(values > 0, values, np.nan))
