"""The heart's rate and variability. NeuroKit2 finds the beats, and those that cannot be trusted are left out here."""

from typing import NamedTuple

import numpy as np
import scipy

from eegjax.data.body.moving import Features, Samples, Times, between, filtered, logarithm, sum_around

VARIABILITY_SECONDS = 10  # The shortest recording whose RMSSD is commonly accepted.

_RATES = (30, 200)  # In beats a minute.
_PULSE_HZ = (0.7, 3.5)  # A wider band lets more of a wrist's movements and of the dicrotic wave pass for beats.
_LOWEST_QRS_HZ = 4  # Above it, neither a wandering baseline nor a tall T wave changes the shape of a beat.
_NEIGHBOURS, _FEWEST_DIFFERENCES = 9, 4
_LEAST_LIKENESS, _LEAST_SHARE = 0.8, 0.2
_MOST_CHANGE = 0.25  # Of an interval from the median around it. A missed beat doubles one, and a false beat halves it.


class Beats(NamedTuple):
    """The beats' times in seconds, and for each interval between two its length and the pulse's height, or NaN."""

    times: np.ndarray
    intervals: np.ndarray
    heights: np.ndarray


def ecg_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """Returns the rate in beats a minute, and the logarithms of RMSSD and SDNN in milliseconds."""
    return _of_beats(ecg_beats(samples, sfreq), times)


def ppg_features(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    """As `ecg_features`, with the logarithm of the pulse's height, which falls as the skin's vessels narrow."""
    beats = ppg_beats(samples, sfreq)
    return _of_beats(beats, times) | {"log_amplitude": between(beats.times, logarithm(beats.heights), times)}


def ecg_beats(samples: Samples, sfreq: float) -> Beats:
    """Returns the R peaks, whichever way round the leads were."""
    import neurokit2

    clean = neurokit2.ecg_clean(samples - samples.mean(), sampling_rate=sfreq)
    sharp = filtered(clean, sfreq, _LOWEST_QRS_HZ, None)
    sign = 1 if np.mean(np.clip(sharp, *np.percentile(sharp, [0.1, 99.9])) ** 3) >= 0 else -1
    return _trusted(sign * sharp, sfreq, neurokit2.ecg_findpeaks(sign * clean, sampling_rate=sfreq)["ECG_R_Peaks"])


def ppg_beats(samples: Samples, sfreq: float) -> Beats:
    """Returns the systolic peaks."""
    import neurokit2

    clean = filtered(neurokit2.ppg_clean(samples, sampling_rate=sfreq), sfreq, *_PULSE_HZ)
    return _trusted(clean, sfreq, neurokit2.ppg_findpeaks(clean, sampling_rate=sfreq)["PPG_Peaks"])


def _trusted(clean: Samples, sfreq: float, peaks: np.ndarray) -> Beats:
    """An interval counts if it is near those around it, and the beats at both ends have the usual shape."""
    peaks = np.asarray(peaks, int)
    if len(peaks) < 3:
        return Beats(np.zeros(1), np.zeros(0), np.zeros(0))
    # A parabola through three samples places each peak between them. At 64 Hz, whole samples would add 11 ms to RMSSD.
    before, top, after = (clean[np.clip(peaks + shift, 0, len(clean) - 1)] for shift in (-1, 0, 1))
    bend = before - 2 * top + after
    shifts = np.divide(before - after, 2 * bend, out=np.zeros(len(peaks)), where=bend < 0)
    times = (peaks + 0.5 + np.clip(shifts, -1, 1)) / sfreq
    intervals = np.diff(times)
    usual = scipy.ndimage.median_filter(intervals, _NEIGHBOURS, mode="mirror")
    reach = max(round(np.median(intervals) * sfreq / 2), 1)
    shapes = clean[np.clip(peaks[:, None] + np.arange(-reach, reach + 1), 0, len(clean) - 1)]
    is_like = _likeness(shapes) >= _LEAST_LIKENESS
    is_good = is_like[1:] & is_like[:-1] & (np.abs(intervals / usual - 1) <= _MOST_CHANGE)
    is_good &= (60 / intervals >= _RATES[0]) & (60 / intervals <= _RATES[1])
    # Noise passes these tests now and then, but seldom three times in a row, or for a fair share of half a minute.
    is_good = scipy.ndimage.binary_opening(is_good, np.ones(3))
    is_good &= scipy.ndimage.uniform_filter1d(is_good.astype(float), 41) > _LEAST_SHARE
    return Beats(times, np.where(is_good, intervals, np.nan), np.where(is_good, np.ptp(shapes, axis=1)[1:], np.nan))


def _likeness(shapes: np.ndarray) -> np.ndarray:
    """Returns each beat's correlation with the median beat."""

    def unit_length(x: np.ndarray) -> np.ndarray:
        x = x - x.mean(-1, keepdims=True)
        return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), np.finfo(float).tiny)

    shapes = unit_length(shapes)
    return shapes @ unit_length(np.median(shapes, axis=0))


def _of_beats(beats: Beats, times: Times) -> Features:
    milliseconds = 1000 * beats.intervals
    squares, pairs = sum_around(beats.times[1:-1], np.diff(milliseconds) ** 2, times, VARIABILITY_SECONDS)
    (sums, counts), (powers, _) = (
        sum_around(beats.times[1:], milliseconds**power, times, VARIABILITY_SECONDS) for power in (1, 2)
    )
    pairs, counts = (np.where(pairs >= _FEWEST_DIFFERENCES, count, np.nan) for count in (pairs, counts))
    return {
        "rate": between(beats.times, 60 / beats.intervals, times),
        "log_rmssd": logarithm(squares / pairs) / 2,
        "log_sdnn": logarithm((powers - sums**2 / counts) / (counts - 1)) / 2,
    }
