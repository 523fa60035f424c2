"""Finding trials that are copies of each other, even if one was rounded, rescaled or trimmed.

Each trial gets a few landmarks: peaks of its signal, each with a code of the rises and falls that follow. Neither
rounding nor trimming changes most of them. Only trials that share a code are compared, so the cost is linear.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

Signal = Float[np.ndarray, "channel time"]
Landmarks = list[list[int]]  # A code and its sample, for each.

_STEPS_PER_SECOND = 64  # A slope is taken over one step, which averages out rounding and ignores slow drift.
_BITS, _MIXES = 48, 3
_LANDMARKS = 64  # At most about this many in a trial.
_COMPARISONS = 3  # At most, for each trial.
_CLOSER = 10  # A copy differs this many times less from its original than from any shifted part of it.


def find_landmarks(signal: Signal, sfreq: float) -> Landmarks:
    """Returns the landmarks of a trial. One that lasts less than about 0.3 s has none."""
    weights = np.random.default_rng(0).standard_normal((min(len(signal), _MIXES), len(signal)))
    slopes, step = _slopes(weights @ np.nan_to_num(signal, posinf=0, neginf=0), sfreq), _step(sfreq)
    offsets = step * np.arange(1, _BITS // len(weights) + 1)
    if slopes.shape[1] <= offsets[-1]:
        return []
    width = max(4 * step, slopes.shape[1] // _LANDMARKS) | 1
    is_peak = (slopes[0] == scipy.ndimage.maximum_filter1d(slopes[0], width)) & (slopes[0] > 0)
    peaks = np.flatnonzero(is_peak[: -offsets[-1]])
    codes = 2 ** np.arange(_BITS) @ (slopes[:, offsets[:, None] + peaks] > 0).reshape(_BITS, len(peaks))
    # A code that comes back belongs to a rhythm, such as mains hum, which other recordings have too.
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    return np.column_stack([codes, peaks])[first[counts == 1]].tolist()


def find_overlaps(
    landmarks: Sequence[Landmarks], rates: np.ndarray, read: Callable[[int], Signal], matters: Callable[..., bool]
) -> Iterator[tuple[int, int]]:
    """Yields the pairs of rows whose signals are the same where they overlap.

    Args:
        matters: Takes two rows, and how many samples after the first the second begins.
    """
    marks = pd.DataFrame(
        [(code, row, sample) for row, found in enumerate(landmarks) for code, sample in found],
        columns=["code", "row", "sample"],
    ).sort_values(["code", "row"])
    code, row, sample = marks.to_numpy(np.int64).T
    pairs = pd.DataFrame({"first": row[:-1], "second": row[1:], "lag": sample[:-1] - sample[1:]})
    pairs = pairs[(code[:-1] == code[1:]) & (rates[row[:-1]] == rates[row[1:]])]
    likeliest = pairs.value_counts().reset_index().drop_duplicates(["first", "second"])
    likeliest = likeliest[[matters(*pair) for pair in likeliest.to_numpy()[:, :3]]] if len(likeliest) else likeliest
    for first, second, lag, _ in likeliest.groupby("first").head(_COMPARISONS).to_numpy().tolist():
        if _are_the_same(read(first)[:, max(lag, 0) :], read(second)[:, max(-lag, 0) :], rates[first]):
            yield first, second


def _are_the_same(first: Signal, second: Signal, sfreq: float) -> bool:
    length = min(first.shape[1], second.shape[1])
    one, other = (_standardised(_slopes(signal[:, :length], sfreq)) for signal in (first, second))
    length, size = one.shape[1], scipy.fft.next_fast_len(2 * one.shape[1], real=True)
    products = scipy.fft.irfft((scipy.fft.rfft(one, size) * scipy.fft.rfft(other, size).conj()).sum(0), size)
    lags = np.arange(length // 2)
    energy = max(np.square(one).sum() + np.square(other).sum(), 1e-30) / 2
    differences = 1 - products[lags] / energy * length / (length - lags)
    # Two recordings of one strong rhythm are alike too, but no less so if one is shifted by a period.
    return bool(_CLOSER * max(differences[0], 1e-9) < differences[4 * _step(sfreq) :].min(initial=1))


def _standardised(signal: Signal) -> Signal:
    signal = np.nan_to_num(signal - signal.mean(1, keepdims=True), posinf=0, neginf=0)
    return signal / np.maximum(signal.std(1, keepdims=True), 1e-30)


def _slopes(signal: Signal, sfreq: float) -> Signal:
    """Returns the sum of each step's samples less that of the step before."""
    step = _step(sfreq)
    sums = np.cumsum(signal[:, step:] - signal[:, :-step], axis=1, dtype=float)
    return sums[:, step:] - sums[:, :-step]


def _step(sfreq: float) -> int:
    return max(round(sfreq / _STEPS_PER_SECOND), 1)
