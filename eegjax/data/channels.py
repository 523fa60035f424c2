"""Channel names: one spelling for each electrode, picking by name, and ordering by hemisphere."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from datasets_tfds.bands import electrodes_of, entropy_names
from eegjax.data.cache import digest
from eegjax.data.trials import SignalReader, Trials
from eegjax.errors import UserError

AVERAGE = "average"

# The rows of the 10-05 system from front to back in MNE's spelling, then Neuroscan's cerebellar pair.
_SCALP_REGIONS = (
    *("N", "NFp", "Fp", "AFp", "AF", "AFF", "F", "FFC", "FFT", "FC", "FT", "FCC", "FTT", "C", "T"),
    *("CCP", "TTP", "CP", "TP", "CPP", "TPP", "P", "PPO", "PO", "POO", "O", "OI", "I", "CB"),
)
_EAR_REGIONS = ("A", "M")
_REGIONS = (*_SCALP_REGIONS, *_EAR_REGIONS)
_PLACES = ("z", *(f"{number}{half}" for number in range(1, 11) for half in ("h", "")))

_SPELLINGS = {f"{region}{place}".lower(): f"{region}{place}" for region in _REGIONS for place in _PLACES}
_SPELLINGS |= {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}

_PREFIX = re.compile(r"^(EEG|RAW)[\s._:-]+(?=\w)", re.IGNORECASE)
_COMMON_REFERENCE = re.compile(r"(?<=\w)\s*[-_:]\s*(REF|LE|RE|AR|AV|AVG|CAR)$", re.IGNORECASE)
_EAR_REFERENCE = re.compile(r"\s*[-_:]\s*([AM][12]|A1\+?A2|M1\+?M2)$", re.IGNORECASE)
_EAR = re.compile(r"[AM][12]", re.IGNORECASE)
_NUMBERED = re.compile(r"([A-Za-z]+)([0-9]+)(h?)")


def canonical_name(name: str) -> str:
    """Returns MNE's spelling of an electrode: "EEG FP1-REF" is "Fp1", and "T3" is "T7".

    Other names, bipolar pairs such as "Fp1-F7" among them, lose only their padding, prefix and common reference.
    """
    stripped = _COMMON_REFERENCE.sub("", _PREFIX.sub("", name.strip().rstrip(". ")))
    electrode = _EAR_REFERENCE.sub("", stripped)
    if electrode != stripped and _EAR.fullmatch(electrode):
        return stripped  # One ear against the other is a bipolar pair.
    return _SPELLINGS.get(electrode.lower(), stripped)


def match_key(name: str) -> str:
    """Returns what all spellings of a channel have in common, for comparing names."""
    return canonical_name(name).lower()


def pick_channels(trials: Trials, names: Sequence[str]) -> Trials:
    """Returns the trials with these channels, in this order and canonically named. An empty list keeps all.

    Among differential entropies, an electrode stands for its bands.
    """
    if not names:
        return trials
    names = [names] if isinstance(names, str) else names
    if electrodes := trials.features and not set(names) <= set(trials.ch_names) and electrodes_of(trials.ch_names):
        names = entropy_names([electrodes[find_channel(name, electrodes)] for name in names])
    indices = [find_channel(name, trials.ch_names) for name in names]
    spelling = str if trials.features else canonical_name  # A feature called "t3" is no electrode.
    ch_names = tuple(spelling(trials.ch_names[index]) for index in indices)
    if repeated := sorted({name for name in ch_names if ch_names.count(name) > 1}):
        raise UserError(f"The channels {', '.join(names)} name {', '.join(repeated)} more than once. List each once.")
    if indices == list(range(len(trials.ch_names))):
        return dataclasses.replace(trials, ch_names=ch_names)
    return dataclasses.replace(
        trials,
        table=trials.table.assign(key=[digest(key, "channels", indices) for key in trials.table["key"]]),
        readers=[functools.partial(_read_channels, reader, indices) for reader in trials.readers],
        ch_names=ch_names,
    )


def rereferenced(trials: Trials, reference: Sequence[str], *, keep: Sequence[str] = ()) -> Trials:
    """Returns the trials less the mean of these channels, or of all for "average".

    Named channels then hold no signal of their own, and are dropped unless they are among those to `keep`.
    """
    rows, named = range(len(trials.ch_names)), reference_channels(reference)
    sources = sorted({find_channel(name, trials.ch_names) for name in named}) or list(rows)
    wanted = {find_channel(name, trials.ch_names) for name in named if has_channel(name, keep)}
    kept = [row for row in rows if not named or row not in sources or row in wanted]
    if not kept or (kept == sources and len(kept) == 1):
        raise UserError("data.reference would subtract the only channels from themselves. Unset it, or add channels.")
    return dataclasses.replace(
        trials,
        table=trials.table.assign(key=[digest(key, "reference", sources, kept) for key in trials.table["key"]]),
        readers=[functools.partial(_read_referenced, reader, sources, kept) for reader in trials.readers],
        ch_names=tuple(trials.ch_names[row] for row in kept),
    )


def reference_channels(reference: Sequence[str]) -> list[str]:
    """Returns the channels that `data.reference` names: none, if it is the average."""
    names = list(map(str, reference))
    if AVERAGE in map(str.lower, names) and len(names) > 1:
        raise UserError(f"data.reference is either {AVERAGE!r} or a list of channels. Give one of the two.")
    return [name for name in names if name.lower() != AVERAGE]


def has_channel(name: str, ch_names: Sequence[str]) -> bool:
    """Returns whether a channel is among these, under any spelling."""
    return match_key(name) in (match_key(str(present)) for present in ch_names)


def hemisphere_order(ch_names: Sequence[str]) -> list[str]:
    """Returns the left channels from front to back, then their mirror images, spelled as they were given.

    Midline and unpaired channels are dropped, and so are those whose names do not tell their side.
    """
    given = {canonical_name(name): name for name in sorted(ch_names)}
    numbered = [match for name in given if (match := _NUMBERED.fullmatch(name))]
    # In BioSemi's A1-A32, B1-B32, C1-C32 a letter is a bank of sockets, and "C3" is not on the left.
    banks = {match[1] for match in numbered if int(match[2]) > 10}
    pairs = [
        (given[left], given[right])
        for region in _REGIONS
        if region not in banks
        for number in range(1, 10, 2)
        for half in ("h", "")
        if (left := f"{region}{number}{half}") in given and (right := f"{region}{number + 1}{half}") in given
    ]
    return [left for left, _ in pairs] + [right for _, right in pairs]


def find_channel(name: str, ch_names: Sequence[str]) -> int:
    """Returns the position of a channel, under any spelling."""
    if ch_names.count(name) == 1:
        return ch_names.index(name)
    wanted = match_key(name)
    matches = [index for index, present in enumerate(ch_names) if match_key(present) == wanted]
    if not matches:
        raise UserError(f"The data have no channel {name!r}. Choose from: {', '.join(ch_names)}.")
    if len(matches) > 1:
        candidates = " or ".join(repr(ch_names[index]) for index in matches)
        raise UserError(f"Channel {name!r} could be {candidates}. Give its full name.")
    return matches[0]


def _read_referenced(reader: SignalReader, sources: list[int], kept: list[int]) -> Float[np.ndarray, "channel time"]:
    signal = reader()
    return (signal[kept] - signal[sources].mean(0, dtype=float)).astype(np.float32)


def _read_channels(reader: SignalReader, indices: list[int]) -> Float[np.ndarray, "channel time"]:
    return reader()[indices]
