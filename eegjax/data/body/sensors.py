"""A channel of the body: its kind, its unit and its samples at its own rate."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegjax.data.units import microsiemens_in, microvolts_in

EEG, MOTION, OTHER = "eeg", "motion", "other"
# What each value of `data.signals` tells of. The features of each of these are one expert of the default model.
TOPICS = {
    EEG: EEG,
    "ecg": "heart",
    "ppg": "heart",
    "eda": "skin_conductance",
    "respiration": "respiration",
    "temperature": "temperature",
    "emg": "muscles",
    "eog": "eyes",
    MOTION: "movement",
}
SIGNALS = tuple(TOPICS)
MICROSIEMENS, CELSIUS, MICROVOLTS, PER_MINUTE = "µS", "°C", "µV", "bpm"

# The first kind that matches counts. Names are in lower case, with a space for whatever is not a letter.
_RATE = r"\bhr\b|heart ?rate|pulse ?rate"
_NAMES = {
    "ecg": r"e[ck]g",
    "emg": r"emg|\bchin\b",
    "eog": r"eog|\b[lr]oc\b|\b[hv]eo[lrud]?\b",
    "ppg": rf"ppg|bvp|pleth|\bpulse\b|{_RATE}",
    "eda": r"\beda\b|gsr|\bsc[lr]\b|skin ?(cond|resist)|electrodermal",
    "respiration": r"\bresp(\b|ir)|\brsp\b|breath|\bthor|\babdo|airflow",
    "temperature": r"temp(\b|erat)|\bskt\b",
    MOTION: r"\bacc(el|[xyz]?\b)|\bgyro?(sc|[xyz]?\b)|^a[xyz]$|\bmotion\b|\bmovement\b",
}
_OF_FEATURES = {
    "ecg": r"\bhrv\b|\bibi\b|rmssd|sdnn|\bpnn|\bbpm\b",
    "eda": r"\btonic\b|\bphasic\b",
    "eog": r"blink|saccade",
}
_NO_SIGNAL = re.compile(r"qual|imped|status|time|ambient|room")
# Every code page has other bytes for the micro sign and the degree sign.
_MICRO = re.compile(r"[^\x00-\x7f]+(?=[sv]|mho)", re.IGNORECASE)
_TEMPERATURE = re.compile(r"(?:deg(?:rees?)?[_.]?|[^\x00-\x7f]+|o)?([cfk])(?:el\w+|ahr\w+)?")


@dataclasses.dataclass(frozen=True)
class BodyChannel:
    """A channel other than EEG, of a recording or a trial.

    Attributes:
        kind: One of `SIGNALS`, or empty if nothing tells.
        unit: As the file states it, or empty.
        key: Changes whenever the samples could have changed.
        read: A picklable function from a start and a stop to samples, with NaN where there are none.
        onset: The seconds from the first sample of the recording or trial to its own first.
    """

    name: str
    kind: str
    unit: str
    sfreq: float
    num_samples: int
    key: str
    read: Callable[[int, int], Float[np.ndarray, " sample"]]
    onset: float = 0.0

    @property
    def identity(self) -> list[object]:
        """JSON values that decide what `between` gives, and what is made of that."""
        return [self.key, self.name, self.kind, self.unit, self.sfreq, self.onset]

    @property
    def is_rate(self) -> bool:
        """Whether it holds beats or breaths per minute instead of a waveform."""
        is_named = re.search(_RATE + r"|\brate\b", words := _words(self.name)) or (words == "pulse" and self.sfreq < 16)
        return bool(is_named or re.fullmatch(r"b?r?pm|.*/ ?min", self.unit.lower()))

    @property
    def usual_unit(self) -> str:
        """The unit of what `between` returns."""
        return PER_MINUTE if self.is_rate else _conversion(self.kind, self.unit)[0]

    def between(self, start: float, stop: float) -> Float[np.ndarray, " sample"]:
        """Returns the samples from `start` to `stop` seconds, in the `usual_unit`, and NaN where none were recorded."""
        first, last = (math.floor((seconds - self.onset) * self.sfreq + 0.5) for seconds in (start, stop))
        samples, low, high = np.full(last - first, np.nan), max(first, 0), min(last, self.num_samples)
        if low < high:
            samples[low - first : high - first] = self.read(low, high)
        with np.errstate(divide="ignore"):
            return _conversion(self.kind, self.unit)[1](samples)


class Offer(NamedTuple):
    """A channel that a source has, whether or not it is used, and the people who have it."""

    kind: str
    name: str
    sfreq: float
    unit: str
    people: frozenset[str]


def kind_of_channel(*descriptions: str) -> str:
    """Returns the kind that the first telling one of a channel's type and name gives, or an empty text."""
    if any(_NO_SIGNAL.search(text.lower()) for text in descriptions):
        return ""
    return next((kind for text in descriptions for kind in _NAMES if re.search(_NAMES[kind], _words(text))), "")


def kind_of_feature(name: str) -> str:
    """Returns the kind of signal that a feature's name begins with or mentions, or `OTHER`."""
    words = _words(name)
    patterns = [*_NAMES.items(), *_OF_FEATURES.items()]
    found = ((match.start(), kind) for kind, pattern in patterns if (match := re.search(pattern, words)))
    return min(found, key=lambda place: place[0], default=(0, OTHER))[1]


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+", name.lower()))


def _conversion(kind: str, unit: str) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
    plain = re.sub(r"[\s()\[\]]", "", _MICRO.sub("u", unit)).lower()
    if kind == "eda" and (microsiemens := microsiemens_in(plain)):
        return MICROSIEMENS, lambda x: x * microsiemens
    if kind == "eda" and (match := re.fullmatch("(k|kilo|m|mega|)(ohms?|\u03c9)", plain)):
        return MICROSIEMENS, lambda x: {"": 1e6, "k": 1e3, "m": 1}[match[1][:1]] / x
    if kind == "eda" and plain == "relativeohm":  # Without its baseline, a resistance has no reciprocal.
        return "", np.negative
    if kind == "temperature" and (match := _TEMPERATURE.fullmatch(plain)):
        offset, factor = {"c": (0, 1), "f": (32, 5 / 9), "k": (273.15, 1)}[match[1]]
        return CELSIUS, lambda x: (x - offset) * factor
    if microvolts := microvolts_in(plain):
        return MICROVOLTS, lambda x: x * microvolts
    return ("" if plain in ("nu", "n/a", "na", "none", "au", "a.u.", "-", "?") else unit), lambda x: x
