"""Tells EEG channels from other signals by their names."""

import re
from collections.abc import Collection, Sequence

from eegjax.data.body.sensors import kind_of_channel
from eegjax.data.channels import canonical_name, match_key

_NUMBERED = re.compile(r"(ch|chan|channel|eeg|(eeg|exg) channel|[a-z])?[\s_.-]*\d+", re.IGNORECASE)
_EAR_PAIR = re.compile(r"[AM][12]\s*[-_:]\s*[AM][12]", re.IGNORECASE)
_OTHER_PARTS = re.compile(
    "ecg|ekg|eog|emg|ppg|gsr|resp|pleth|pulse|heart|s[pa]o2|temp(?!oral)|photic|audio|analog|digital|status|trig|mark|event|stim"
    "|annot|time|stamp|clock|index|count|sample|packet|unnamed|qual|imped|batt|interpol|rawcq|headband|accel|gyro"
    "|magnet|motion|quat|label|class|target|condition|subject|session|trial|epoch|delta|theta|alpha|beta|gamma"
)
_OTHER_WORDS = frozenset(
    {"t", "ts", "s", "ms", "sec", "seconds", "date", "n", "no", "nr", "id", "idx", "row", "seq", "frame", "x", "y", "z"}
    | {"acc", "accx", "accy", "accz", "mag", "mot", "cq", "eq", "hsi", "pow", "aux", "exg", "erg", "eda", "hr", "bvp"}
    | {"sti", "trg", "dig", "sync", "state", "other", "misc", "ref", "gnd", "cms", "drl", "loc", "roc", "chin"}
)


def is_electrode_name(name: str) -> bool:
    """Whether a name is an electrode or a pair of electrodes."""
    return all(_is_electrode(part) for part in canonical_name(name).split("-"))


def is_named_as_eeg(name: str) -> bool:
    """Whether a name is an electrode, a pair of electrodes or a numbered channel such as "ch3"."""
    return bool(_NUMBERED.fullmatch(canonical_name(name))) or is_electrode_name(name)


def eeg_names(ch_names: Sequence[str], not_eeg: Collection[str]) -> list[str]:
    """Returns the channels whose names could be those of EEG, apart from those in `not_eeg`."""
    names = [name for name in ch_names if name not in not_eeg and not _is_other_signal(name)]
    # No list of other signals is complete. Among channels that are mostly named as EEG, the odd one is something else.
    named = [name for name in names if is_named_as_eeg(name) or name.upper().startswith("EEG")]
    return named if 2 * len(named) > len(names) else names


def _is_electrode(name: str) -> bool:
    # `canonical_name` normalises the letter case of known electrodes only, so other names differ here.
    return any(map(str.isupper, name.upper())) and canonical_name(name.upper()) == canonical_name(name.lower())


def _is_other_signal(name: str) -> bool:
    name = match_key(name)
    if is_named_as_eeg(name):
        return bool(_EAR_PAIR.fullmatch(name))
    words = re.findall(r"[^\W\d_]+", name)
    if kind_of_channel(name):
        return True
    return not words or bool(_OTHER_PARTS.search(name)) or words[0] in _OTHER_WORDS or words[-1] in ("cq", "id", "aux")
