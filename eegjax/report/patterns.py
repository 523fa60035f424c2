"""Interpreting the default model: the weight of each kind of features, and its activation patterns.

A linear model's weights also serve to cancel noise, so a large one can sit where there is no signal. The covariance of
the data with the model's output shows where its signal is (Haufe et al., NeuroImage 87, 2014). Here the data are each
channel's log power in each band and its slow waveform, or a feature's mean, and the covariance is scaled to a
correlation.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from eegjax.data.scaling import mean_of_present
from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.data.windows import Windowing, read_windows
from eegjax.evaluation.verdict import beats_chance
from eegjax.models.spectral import BANDS
from eegjax.report.results import Results
from eegjax.splits.design import numbered

WAVEFORM, _FEATURE = "waveform", "feature"

_MOST_WINDOWS, _READ_AT_ONCE, _FEWEST_OF_A_PERSON = 6000, 500, 8
_WAVEFORM_POINTS = 16
_FRONTAL = re.compile(r"(N|NFp|Fp|AFp|AF|AFF|F)(\d+h?|z)")
_SLOW_HZ = 8


def is_stacked(summary: dict[str, Any]) -> bool:
    """Returns whether all of a run's models are stacked regressions, such as `RidgeExperts`."""
    return all("shares" in model for fold in summary["folds"] for model in fold["models"])


def find_patterns(results: Results, trials: Trials, windowing: Windowing) -> dict[str, Any]:
    """Returns the contents of `patterns.json`, from the test windows and their predictions."""
    summary, predictions = results.summary, results.predictions
    predictions = predictions.iloc[np.unique(np.linspace(0, len(predictions) - 1, _MOST_WINDOWS).astype(int))]
    every = windowing.cut(trials, np.arange(len(trials)))
    places = trials.table[ID_COLUMNS].iloc[every.rows].assign(window=windowing.numbers(trials, every))
    keys = [*ID_COLUMNS, "window"]
    windows = every.select(pd.MultiIndex.from_frame(places).get_indexer(pd.MultiIndex.from_frame(predictions[keys])))
    parts = [
        _measures(read_windows(trials, windows.select(slice(first, first + _READ_AT_ONCE)), windowing.length), trials)
        for first in range(0, len(windows), _READ_AT_ONCE)
    ]
    design, outputs = summary["design"], trials.target.answers_in(predictions)
    # Where the classes differ within people, the differences between people are not what the score is about.
    people = numbered(predictions["dataset"], predictions["subject"]) * design["within_people"]
    columns = {}
    signed = outputs.shape[1] <= 2 and (design["held_out"] == "person" or not people.any())
    for name in parts[0]:
        found = _correlations(np.concatenate([part[name] for part in parts]), outputs, people)
        # People with models of their own may have opposite patterns, which must not cancel.
        found = found.mean(0, keepdims=True) if design["held_out"] == "person" or signed else found
        columns[name] = found[0, :, 0, -1] if signed and name != WAVEFORM else np.sqrt(np.square(found).mean((0, 2, 3)))
    eeg = trials.eeg
    names = [name for name in trials.ch_names if name not in eeg]
    features = dict(zip(names, np.ravel(columns.pop(_FEATURE, [])).tolist(), strict=True))
    pattern = pd.DataFrame(columns, index=list(eeg))
    is_doubtful = pattern.size and (beats_chance(summary) or _is_confounded(summary))
    shares = pd.DataFrame([model["shares"] for fold in summary["folds"] for model in fold["models"]]).mean()
    return {
        "shares": shares.to_dict(),
        "channels": list(pattern.index),
        "bands": list(pattern.columns),
        "pattern": pattern.to_numpy().tolist(),
        "signed": bool(signed),
        "warnings": _warnings(pattern.abs()) if is_doubtful else [],
        **({"features": features} if features else {}),
    }


def _is_confounded(summary: dict[str, Any]) -> bool:
    return bool(summary["statistics"] and summary["statistics"]["confounded"])


def _band_name(band: tuple[int, int]) -> str:
    return "{}-{} Hz".format(*band)


def _measures(x: np.ndarray, trials: Trials) -> dict[str, Float[np.ndarray, "window channel point"]]:
    is_eeg = np.isin(trials.ch_names, trials.eeg)
    of_features = {} if is_eeg.all() else {_FEATURE: mean_of_present(x[:, ~is_eeg])[:, :, None]}
    return (_of_eeg(x[:, is_eeg], trials.sfreq) if is_eeg.any() else {}) | of_features


def _of_eeg(
    x: Float[np.ndarray, "window channel time"], sfreq: float
) -> dict[str, Float[np.ndarray, "window channel point"]]:
    frequencies, power = scipy.signal.periodogram(x, sfreq, window=("tukey", 0.25))
    in_band = {_band_name(band): (frequencies >= band[0]) & (frequencies < band[1]) for band in BANDS}
    measures = {
        name: np.log(np.maximum(power[:, :, bins].sum(2, keepdims=True), 1e-30))
        for name, bins in in_band.items()
        if bins.any()
    }
    slow = np.stack(
        [segment.mean(2) for segment in np.array_split(x, min(_WAVEFORM_POINTS, x.shape[2]), axis=2)], axis=2
    )
    slow -= slow.mean(2, keepdims=True)
    return measures | {WAVEFORM: slow / np.maximum(slow.std((1, 2), keepdims=True), 1e-30)}


def _correlations(
    measure: Float[np.ndarray, "window channel point"], outputs: Float[np.ndarray, "window class"], people: np.ndarray
) -> Float[np.ndarray, "person channel point class"]:
    def standard(values: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(values - mean_of_present(values, axis=0))
        return centred / np.maximum(centred.std(0), 1e-4)

    sizes = np.bincount(people)
    chosen = [people == person for person in np.flatnonzero(sizes >= min(_FEWEST_OF_A_PERSON, int(sizes.max())))]
    return np.stack(
        [np.tensordot(standard(measure[mask]), standard(outputs[mask]), (0, 0)) / mask.sum() for mask in chosen]
    )


def _warnings(strength: pd.DataFrame) -> list[str]:
    channel, band = strength.stack().idxmax()
    where, top = f"The model's pattern is strongest at {channel}", strength.columns[-2:][0]
    if _FRONTAL.fullmatch(channel) and band in (
        WAVEFORM,
        *(_band_name(edges) for edges in BANDS if edges[1] <= _SLOW_HZ),
    ):
        return [
            f"{where}, in {'the slow waveform' if band == WAVEFORM else band}. The score may rest on eye movements or "
            "blinks, which show at frontal sites and low frequencies. See whether it holds with data.l_freq=8, or "
            "without the frontal channels."
        ]
    if band == top and band != WAVEFORM:
        return [
            f"{where}, in the top band, {band}. The score may rest on muscle activity, which shows there. See whether "
            "it holds with a lower data.h_freq."
        ]
    return []
