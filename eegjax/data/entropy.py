"""Differential entropy in place of the EEG: one value a second for each electrode and band, as SEED's files have it.

Duan, Zhu and Lu, "Differential entropy feature for EEG-based emotion classification", IEEE EMBS NER, 2013.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float, Int

from datasets_tfds.bands import BANDS, entropy_names
from eegjax.data.adaptation import Transform, per_session
from eegjax.data.breaks import Breaks, Piece, breaks_of_each, broken_rows
from eegjax.data.derived import derive
from eegjax.data.scaling import mean_of_present
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.progress import Progress

_VERSION = 1  # Raise this whenever the same signal would give other values.
_SMALLEST_POWER = 1e-6  # In square microvolts, below any amplifier's noise. A flat channel's logarithm stays finite.
_SECONDS_AT_ONCE = 256


def entropies(x: Float[np.ndarray, "... time"], sfreq: float) -> Float[np.ndarray, "... band"]:
    """Returns log(2 pi e power) / 2 in each band, which is the differential entropy of a Gaussian signal."""
    frequencies, density = scipy.signal.periodogram(x, sfreq, window=("tukey", 0.25))
    inside = np.array([(low <= frequencies) & (frequencies < high) for low, high in BANDS.values()])
    power = density @ inside.T * (sfreq / x.shape[-1])
    return np.log(2 * math.pi * math.e * np.maximum(power, _SMALLEST_POWER)) / 2


def smooth(
    values: Float[np.ndarray, "feature step"], steps: float, times: Int[np.ndarray, " step"]
) -> Float[np.ndarray, "feature step"]:
    """Returns the likeliest course of a random walk that was observed with noise: a Kalman smoother's result.

    Args:
        steps: The noise's SD over that of one step of the walk. A value's weight falls to 1/e over this many steps.
        times: The step at which each value was observed.
    """
    distinct, first, places = np.unique(times, return_index=True, return_inverse=True)
    if len(distinct) < 2:
        return values
    ties = steps**2 / np.diff(distinct)
    matrix = np.stack([np.append(0, -ties), 1 + np.append(0, ties) + np.append(ties, 0)])
    return scipy.linalg.solveh_banded(matrix, values[:, first].T.astype(float))[places].T


def as_entropies(trials: Trials, *, progress: Progress | None = None) -> Trials:
    """Returns preprocessed trials at 1 Hz, with the EEG's entropies and then the means of any other features."""
    sfreq, count = round(trials.sfreq), len(trials.eeg)
    if sfreq < (lowest := 2 * max(high for _, high in BANDS.values())) or sfreq != trials.sfreq:
        raise UserError(
            f"data.features='de' needs a whole rate of at least {lowest} Hz, not {trials.sfreq:g} Hz. Set data.sfreq."
        )
    second, each = Windowing(sfreq, sfreq), breaks_of_each(trials.table)
    ch_names = (*entropy_names(trials.eeg), *trials.ch_names[count:])

    def compute(row: int) -> np.ndarray:
        signal, starts = trials.readers[row](), second.starts_in(each[row].pieces)
        parts = [np.empty((len(ch_names), 0))]
        for first in range(0, len(starts), _SECONDS_AT_ONCE):
            x = signal[:, starts[first : first + _SECONDS_AT_ONCE, None] + np.arange(sfreq)].astype(float)
            of_eeg = entropies(x[:count], sfreq).swapaxes(1, 2).reshape(count * len(BANDS), -1)
            parts.append(np.vstack([of_eeg, mean_of_present(x[count:])]))
        return np.hstack(parts)

    done = derive(
        dataclasses.replace(trials, ch_names=ch_names, features=True, waves=()),
        compute,
        identities=[("entropies", _VERSION)] * len(trials),
        lengths=second.counts(trials),
        threaded=True,
        progress=progress,
    )
    table = done.table.assign(sfreq=1.0)
    if broken := broken_rows(table):
        seconds = {
            row: Breaks(*(_in_seconds(part, second) for part in (of.pieces, of.recorded))) for row, of in broken.items()
        }
        table["breaks"] = [seconds.get(row) for row in range(len(table))]
    return dataclasses.replace(done, table=table)


def smoothed(trials: Trials, seconds: float) -> Trials:
    """Returns the trials of `as_entropies` with each entropy smoothed, over one trial at a time."""
    each, count = breaks_of_each(trials.table), _count_entropies(trials)

    def compute(row: int) -> np.ndarray:
        values = trials.readers[row]()
        return np.vstack([smooth(values[:count], seconds, each[row].times(np.arange(values.shape[1]))), values[count:]])

    identities = [("smoothed", _VERSION, float(seconds))] * len(trials)
    return derive(trials, compute, identities=identities, lengths=trials.table["num_samples"].to_numpy())


def less_baseline(trials: Trials, baselines: Trials) -> Trials:
    """Returns the trials of `as_entropies` less the mean entropies in all the baselines of their session.

    A trial's own baseline would add the same noise to each of its windows, by which they could be told from all others.
    """
    baselines = baselines.select(np.flatnonzero(baselines.table["num_samples"]))
    count = _count_entropies(trials)

    def fit(rows: np.ndarray) -> Transform:
        mean = np.hstack([baselines.readers[row]()[:count] for row in rows]).mean(1, dtype=float, keepdims=True)
        return lambda values: np.vstack([values[:count] - mean, values[count:]])

    return per_session(trials, baselines, "baseline", fit)


def _count_entropies(trials: Trials) -> int:
    return sum(topic in BANDS for topic in trials.topics)


def _in_seconds(pieces: Sequence[Piece], second: Windowing) -> tuple[Piece, ...]:
    """Returns the pieces as they lie among the whole seconds that are cut from them."""
    converted, place = [], 0
    for piece in pieces:
        count, origin = len(second.starts_in([piece])), piece.origin // second.length
        time = origin - (piece.origin - piece.time) // second.length
        converted.append(Piece(place, place := place + count, time, origin))
    return tuple(converted)
