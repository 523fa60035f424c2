"""Tells EEG channels from other signals by their names."""

import functools
import re
from collections.abc import Collection, Sequence

from eegjax.data.body.sensors import kind_of_channel
from eegjax.data.channels import canonical_name, match_key

_NUMBERED = re.compile(r"(ch|chan|channel|eeg|(eeg|exg) channel|[a-z])?[\s_.-]*\d+", re.IGNORECASE)
_EQUIDISTANT = re.compile(r"\d\d?[LRZ][A-E]?|(LL|RR|[LR][A-E])\d\d?|[LR]M", re.IGNORECASE)  # ANT Neuro's caps.
_LIKE_A_SITE = re.compile(r"(Fp|AF|F[CT]?|CP?|TP?|PO?|O|I|Sp|Cb|Pg|Zy)(\d*|z)([\W_].*)?", re.IGNORECASE)
_SPARE_INPUT = re.compile(r"X\d\d?(?!\d).*", re.IGNORECASE)
# Beside electrodes, these are polygraphic and bipolar inputs, references, and the eyes' channels.
_BESIDE_ELECTRODES = re.compile(
    r"(pol|bip|dc|cm|le|re(ref)?|na|gate|ergo|plet|[hv]eo[lrgu]?|h[lr]|v[abt]|[lis]o)(?![a-z]).*|(.*[\W_])?(eyes?|ear|nose)([\W_].*)?",
    re.I,
)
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


@functools.lru_cache(maxsize=4096)
def is_electrode_name(name: str) -> bool:
    """Whether a name is an electrode or a pair of electrodes."""
    return all(_is_electrode(part) for part in canonical_name(name).split("-"))


def is_named_as_eeg(name: str) -> bool:
    """Whether a name is an electrode, a pair of electrodes or a numbered channel such as "ch3"."""
    plain = canonical_name(name)
    return bool(_NUMBERED.fullmatch(plain) or _EQUIDISTANT.fullmatch(plain)) or is_electrode_name(name)


def eeg_names(ch_names: Sequence[str], not_eeg: Collection[str]) -> list[str]:
    """Returns the channels whose names could be those of EEG, apart from those in `not_eeg`."""
    names = _candidates(ch_names, not_eeg)
    # No list of other signals is complete. Among channels that are mostly named as EEG, the odd one is something else.
    named = [name for name in names if is_named_as_eeg(name) or name.upper().startswith("EEG")]
    return named if 2 * len(named) > len(names) else names


def usual_and_odd_names(ch_names: Sequence[str], not_eeg: Collection[str]) -> tuple[list[str], list[str]]:
    """Returns the channels that are named as most of the EEG is, and the others that could be EEG."""
    names = _candidates(ch_names, not_eeg)
    electrodes = [name for name in names if is_electrode_name(name)]
    usual = electrodes if 2 * len(electrodes) > len(names) else eeg_names(ch_names, not_eeg)
    others = set(names) - set(usual)
    return usual, [name for name in names if name in others and not _BESIDE_ELECTRODES.fullmatch(canonical_name(name))]


def may_be_a_site(name: str) -> bool:
    """Whether an odd name among electrodes is likely one too, as "P", "Sp1" and "E17" are, and a spare "X1" is not."""
    plain = canonical_name(name)
    is_named_so = is_named_as_eeg(name) or name.upper().startswith("EEG") or bool(_LIKE_A_SITE.fullmatch(plain))
    return is_named_so and not _SPARE_INPUT.fullmatch(plain)


def _candidates(ch_names: Sequence[str], not_eeg: Collection[str]) -> list[str]:
    return [name for name in ch_names if name not in not_eeg and not _is_other_signal(name)]


def _is_electrode(name: str) -> bool:
    # `canonical_name` normalises the letter case of known electrodes only, so other names differ here.
    return any(map(str.isupper, name.upper())) and canonical_name(name.upper()) == canonical_name(name.lower())


@functools.lru_cache(maxsize=4096)  # Every file of a study has the same names.
def _is_other_signal(name: str) -> bool:
    name = match_key(name)
    if is_named_as_eeg(name):
        return bool(_EAR_PAIR.fullmatch(name))
    words = re.findall(r"[^\W\d_]+", name)
    if kind_of_channel(name):
        return True
    return not words or bool(_OTHER_PARTS.search(name)) or words[0] in _OTHER_WORDS or words[-1] in ("cq", "id", "aux")
