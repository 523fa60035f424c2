"""The features of each kind of signal, and the stretches of a channel in which they can be measured."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from eegjax.data.body import breathing, heart, muscles, skin
from eegjax.data.body.moving import Features, Samples, Times, moving_mean
from eegjax.data.body.sensors import CELSIUS, MICROSIEMENS, MOTION, PER_MINUTE, BodyChannel
from eegjax.data.breaks import true_runs

VERSION = 1  # Raise this whenever the same samples would give other features.

_SHORTEST_SECONDS = 2
# What a sensor on the skin can read. Outside these ranges it has come off.
_RANGES = {MICROSIEMENS: (0.05, 100), CELSIUS: (20, 45), PER_MINUTE: (1, 250)}
_SETTLING_SECONDS = 2  # Around lost contact, a level falls and climbs back.


class Measure(NamedTuple):
    """How a kind of signal becomes features.

    Attributes:
        features: Each one's name, and the seconds of the shortest window that it is given for.
        lowest_sfreq: The rate that it needs.
        still_seconds: A waveform that does not change for this long has lost contact. A level may well stand still.
        per_channel: Whether every channel has features, as each muscle does. Otherwise the first one serves.
    """

    compute: Callable[[Samples, float, Times, str], Features]
    features: Mapping[str, float]
    lowest_sfreq: float = 0
    still_seconds: float | None = None
    per_channel: bool = False


def _of_rate(samples: Samples, sfreq: float, times: Times, unit: str) -> Features:
    return {"rate": moving_mean(samples, sfreq, times, 0)}


_OF_BEATS = {"rate": 2, "log_rmssd": heart.VARIABILITY_SECONDS, "log_sdnn": heart.VARIABILITY_SECONDS}
_OF_RESPONSES = dict.fromkeys(("trend", "response_rate", "log_response_size"), skin.RESPONSE_SECONDS)
_MEASURES = {
    "ecg": Measure(heart.ecg_features, _OF_BEATS, 50, 2),
    "ppg": Measure(heart.ppg_features, _OF_BEATS | {"log_amplitude": 2}, 17, 1),
    "eda": Measure(skin.eda_features, {"log_level": 0, "log_rise": 0} | _OF_RESPONSES, 1),
    "respiration": Measure(
        breathing.respiration_features, dict.fromkeys(("rate", "log_depth"), breathing.BREATH_SECONDS), 2, 5
    ),
    "temperature": Measure(skin.temperature_features, {"level": 0, "trend": skin.RESPONSE_SECONDS}),
    "emg": Measure(muscles.emg_features, {"log_rms": 0}, 64, 1, per_channel=True),
    "eog": Measure(muscles.eog_features, {"log_speed": 0, "blink_rate": muscles.BLINK_SECONDS}, 25, 1, True),
    MOTION: Measure(muscles.motion_features, {"level": 0, "root_sd": 0}, per_channel=True),
}


def measure_of(channel: BodyChannel) -> Measure:
    """Returns the measure of a channel's kind. One that holds a rate already has no single beats or breaths."""
    measure = _MEASURES[channel.kind]
    return Measure(_of_rate, {"rate": 0}) if channel.is_rate and "rate" in measure.features else measure


def feature_names(channel: BodyChannel) -> dict[str, float]:
    """Returns the names of a channel's features among those of all signals, and the seconds that each needs."""
    measure = measure_of(channel)
    ending = f"_{channel.name}" * measure.per_channel
    return {f"{channel.kind}_{name}{ending}": seconds for name, seconds in measure.features.items()}


def measured(channel: BodyChannel, start: float, stop: float, times: Times) -> Float[np.ndarray, "feature step"]:
    """Returns the features at these times after `start`, from nothing outside `start` to `stop`. NaN is missing."""
    measure, samples, sfreq = measure_of(channel), channel.between(start, stop), channel.sfreq
    features = np.full((len(measure.features), len(times)), np.nan)
    shortest = max(min(_SHORTEST_SECONDS * sfreq, len(samples)), min(measure.features.values()) * sfreq - 1, 2)
    for first, last in true_runs(_in_contact(samples, channel, measure)):
        if last - first < shortest:
            continue
        steps = slice(*np.searchsorted(times, [first / sfreq, last / sfreq if last < len(samples) else math.inf]))
        inside = np.minimum(times[steps], (last - 0.5) / sfreq) - first / sfreq
        # Where NeuroKit2 finds no beat or breath, it warns, or takes the first of an empty list.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(IndexError):
            found = measure.compute(samples[first:last], sfreq, inside, channel.usual_unit)
            features[:, steps] = [found[name] for name in measure.features]
    return np.where(np.isfinite(features), features, np.nan)


def _in_contact(samples: Samples, channel: BodyChannel, measure: Measure) -> np.ndarray:
    lost, unit = ~np.isfinite(samples), channel.usual_unit
    if unit in _RANGES:
        outside = (samples < _RANGES[unit][0]) | (samples > _RANGES[unit][1])
        lost |= scipy.ndimage.maximum_filter1d(outside, 2 * round(_SETTLING_SECONDS * channel.sfreq) + 1)
    elif measure.still_seconds:
        runs = true_runs(np.diff(samples) == 0)
        for first, last in runs[np.diff(runs).ravel() >= measure.still_seconds * channel.sfreq]:
            lost[first : last + 1] = True
    elif channel.kind != MOTION:
        lost |= samples == 0
    return ~lost
