"""Decides from their values which columns of a table, an array or a stream are EEG, if its layout is unknown."""

import itertools
from collections.abc import Mapping

import numpy as np

from eegjax.readers.recordings.channel_names import eeg_names, is_electrode_name, is_named_as_eeg

_FEWEST_SAMPLES = 64
_MAX_CODES = 10
_EXAMINED = 2**16
_LONG_RUN = 32
_MOTION_SCALE = 10
_OTHER_SCALE = 100  # Electrodes of one device differ by far less, even if some have poor contact.


def screen(columns: Mapping[str, np.ndarray], *, by_position: bool) -> tuple[list[str], list[str]]:
    """Returns the columns that are not EEG, and those that may or may not be."""
    names = list(columns)
    ends = {*names[:2], *names[-1:]} if by_position else set()
    others = [name for name, values in columns.items() if _is_bookkeeping(name, values, at_an_end=name in ends)]
    candidates = eeg_names(names, others)
    if all(map(is_electrode_name, candidates)):
        return others, []
    # Beside a counter or a clock, a constant is more likely a status than a dead electrode.
    if by_position and any(_varies(columns[name]) for name in others):
        others += [name for name in candidates if not _varies(columns[name])]
        candidates = [name for name in candidates if name not in others]
    familiar = [name for name in candidates if is_named_as_eeg(name) or name.upper().startswith("EEG")]
    doubtful = {*(set(candidates) - set(familiar) if familiar else ()), *_unlike_the_rest(columns, candidates)}
    if by_position and names[-1] in others:
        doubtful |= _calm_at_the_end(columns, candidates)
    return others, [name for name in candidates if name in doubtful and not _says_eeg(name)]


def counts_up(values: np.ndarray) -> bool:
    """Whether values rise in even steps, as those of a counter do, which may wrap around."""
    if len(steps := np.diff(values.astype(np.float64))) < _FEWEST_SAMPLES or not (usual := np.median(steps)) > 0:
        return False
    return bool((np.abs(steps - usual) < usual / 2).mean() > 0.95)


def typical_step(values: np.ndarray) -> float:
    """Returns the usual change from one sample to the next, which an offset or a drift does not affect."""
    steps = np.abs(np.diff(values[np.isfinite(values)].astype(np.float64)))
    return float(steps.clip(max=np.quantile(steps, 0.9)).mean()) if len(steps) else 0.0


def _calm_at_the_end(columns: Mapping[str, np.ndarray], names: list[str]) -> set[str]:
    """Returns the last channels if they move far less than the first. Motion often comes before a closing counter."""
    steps = [typical_step(columns[name][:_EXAMINED]) for name in names]
    usual = np.median(steps[: len(steps) // 2 or 1] or [0])
    calm = list(itertools.takewhile(lambda index: steps[index] < usual / _MOTION_SCALE, reversed(range(len(names)))))
    return {names[index] for index in calm} if len(calm) > 1 else set()


def _says_eeg(name: str) -> bool:
    return is_electrode_name(name) or name.upper().startswith(("EEG", "EXG CH"))


def _varies(values: np.ndarray) -> bool:
    return len(finite := values[np.isfinite(values)]) > 0 and bool(np.ptp(finite))


def _is_bookkeeping(name: str, values: np.ndarray, *, at_an_end: bool) -> bool:
    """Whether a column behaves as a clock, a counter that may wrap around, a few codes, an id, or a slower stream."""
    if is_electrode_name(name):  # Keep it as EEG, so that any fault in it is reported to the user.
        return False
    finite = values[np.isfinite(values)].astype(np.float64)
    if len(finite) <= len(values) / 2:
        return True
    if len(finite) < _FEWEST_SAMPLES:
        return False
    if not (steps := np.diff(finite)).any() and is_named_as_eeg(name) and not at_an_end:
        return False  # A dead channel, which gets its own warning.
    moves = steps[steps != 0]
    counts = len(moves) >= len(steps) / 3 and np.isin(moves, (1, 2)).mean() > 0.95
    rises = len(moves) > 0 and ((moves > 0).all() or counts or _is_like_a_clock(finite, moves))
    is_held = len(moves) * _LONG_RUN < len(steps) and not is_named_as_eeg(name)
    return bool(rises or ((finite % 1 == 0).all() and (is_held or len(np.unique(finite)) <= _MAX_CODES)))


def _is_like_a_clock(values: np.ndarray, moves: np.ndarray) -> bool:
    """Whether values look like time stamps: they nearly always rise, or mostly rise and are as large as Unix time.

    Stamps go back now and then, by jitter or a restart. No amplifier gives values as large as Unix time.
    """
    return bool((moves > 0).mean() > 0.98 or (np.median(values) > 6e8 and (moves > 0).mean() > 0.6))


def _unlike_the_rest(columns: Mapping[str, np.ndarray], names: list[str]) -> set[str]:
    """Returns the columns that stand out by their scale, by holding integers, or by seldom changing."""
    traits = {}
    for name in names:
        values = columns[name][:_EXAMINED].astype(np.float64)
        values = values[np.isfinite(values)]
        if len(values) >= _FEWEST_SAMPLES and (steps := np.abs(np.diff(values))).any():
            railed = np.abs(values).max() > 1e4  # An electrode at its amplifier's limit seldom changes either.
            held = (steps == 0).mean() > 0.6 and not railed
            traits[name] = np.median(steps[steps > 0]), (values % 1 == 0).all(), held
    if not traits:
        return set()
    sizes, whole, held = np.array(list(traits.values())).T
    size = np.quantile(sizes, 0.5, method="higher")
    odd = (sizes < size / _OTHER_SCALE) | (sizes > size * _OTHER_SCALE)
    for trait in (whole > 0, held > 0):
        odd |= trait & ~trait.all()
    return {name for name, is_odd in zip(traits, odd, strict=True) if is_odd}
