"""Turns the variables of a MAT or NumPy file into what a table of the same samples, ids and labels would give."""

import collections
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegjax.errors import UserError, first_few
from eegjax.readers.plain.array_events import Listed, find_events
from eegjax.readers.plain.array_signals import (
    as_recording,
    as_trials,
    holds_trials,
    is_matlab,
    signal_names,
    split_part,
)
from eegjax.readers.plain.column_roles import contents_of_array
from eegjax.readers.plain.table_contents import Contents
from eegjax.readers.plain.variables import Variables, called, columns_of, flatten, is_numeric, texts_of
from eegjax.readers.recordings.id_names import role_of
from eegjax.readers.recordings.markers import runs_of
from eegjax.readers.recordings.recording import OVERLAPPING_EPOCHS

_RATE = r"fs|sr|sf|srate|sfreq|fsample|samp(le|ling)?_?(rate|freq(uency)?)(_?hz)?"
_NAMES = r"((ch|chan|channel|electrode)_?)?(names?|labels?)|ch(ans|annels)|electrodes|clab"
_OF_A_TRIAL = ("subject", "session", "trial")


class _Part(NamedTuple):
    """A recording, or some trials, each of (channel, time).

    Attributes:
        per_signal, per_sample: Columns with a row for each of the signals, and for each sample of a recording.
    """

    signals: Sequence[np.ndarray]
    per_signal: pd.DataFrame
    per_sample: pd.DataFrame
    listed: Listed


def contents_of_variables(path: Path, nested: Variables) -> Contents:
    """Returns the file's signals end to end, with whatever divides them as columns."""
    variables = dict(flatten(nested))
    signals, sfreq = signal_names(path, variables), _rate(path, variables)
    names = _channel_names(variables, variables[signals[0]])
    scopes: dict[str, dict[str, Any]] = collections.defaultdict(dict)
    for name, value in variables.items():
        scope, plain_name = split_part(name) if signals[1:] else ("", name)
        scopes[scope] |= {} if names and texts_of(value) == names else {plain_name: value}
    named = [split_part(name) if signals[1:] else ("", name) for name in signals]
    parts = [_part(path, part, name, scopes[""] | scopes[part], names, sfreq) for part, name in named]
    pieces = [signal for part in parts for signal in part.signals]
    if len({len(piece) for piece in pieces}) > 1:
        raise UserError(f"The signals in {path} differ in their number of channels. Save each in a file of its own.")
    per_signal = pd.concat([part.per_signal for part in parts], ignore_index=True)
    per_sample = pd.concat([part.per_sample for part in parts], ignore_index=True)
    order = _trial_by_trial(per_signal) if len(pieces) > len(parts) else list(range(len(pieces)))
    whole = np.concatenate([pieces[index] for index in order], axis=1) if pieces[1:] else pieces[0]

    contents = contents_of_array(whole, names, f"{path.suffix} array", dict(per_sample))
    roles, edges = contents.roles, [0, *itertools.accumulate(pieces[index].shape[1] for index in order)]
    roles.sfreq = sfreq
    for name, cells in per_signal.iloc[order].items():
        runs = runs_of(cells.to_numpy())
        in_samples = [(edges[first], edges[first + count] - edges[first], cell) for first, count, cell in runs]
        (roles.markers if name == "label" else roles.other_codes)[name] = in_samples
    for part, start in zip(parts, edges, strict=False):  # Only a part that is one recording has events.
        roles.events += [(start, 0, "boundary")] * (start > 0 and "epoch" not in per_signal)
        roles.events += [(start + event.onset, event.duration, event.description) for event in part.listed.events]
        roles.warnings += {part.listed.warning} - {"", *roles.warnings}
        roles.unread_events = roles.unread_events or part.listed.unread
    return contents


def _part(
    path: Path, part: str, name: str, variables: Variables, names: list[str] | None, sfreq: float | None
) -> _Part:
    """Returns the signal of this name with what the other variables say of it."""
    signal, others = variables[name], {other: value for other, value in variables.items() if other != name}
    # What describes trials or samples lies in the signal's own struct, or at the top.
    fields = ((*other.rpartition("."), value) for other, value in others.items())
    beside = {field: value for struct, _, field, value in fields if struct in ("", name.rpartition(".")[0])}
    single = {field: cells[0] for field, cells in columns_of(beside, 1).items()}
    told = {field: cell for field, cell in single.items() if role_of(field) in (*_OF_A_TRIAL, "stimulus")}
    told |= {"split" if part.isalpha() else "part": part} if part else {}
    if holds_trials(signal, beside):
        trials = as_trials(path, name, signal, beside, names)
        epochs = [f"{part}-{number}".lstrip("-") for number in range(1, len(trials) + 1)]
        columns = pd.DataFrame(told | columns_of(beside, len(trials)) | {"epoch": epochs})
        return _Part(
            trials, columns, pd.DataFrame(), Listed(warning=OVERLAPPING_EPOCHS * _overlap(beside, len(trials)))
        )
    if part.isdigit() and "label" in single:  # Each cell of the array is one trial.
        told |= {"label": single["label"], "epoch": told.pop("part")}
    length = (signal := as_recording(path, name, signal, beside, names)).shape[1]
    listed = find_events(others, length, sfreq, first_sample=int(is_matlab(path)))
    return _Part(
        [signal], pd.DataFrame(told, index=[0]), pd.DataFrame(columns_of(beside, length), range(length)), listed
    )


def _trial_by_trial(columns: pd.DataFrame) -> list[int]:
    """Returns an order in which the windows that were cut from one trial follow each other."""
    if "trial" not in map(role_of, columns):
        return list(range(len(columns)))
    keys = [name for name in columns if role_of(name) in _OF_A_TRIAL or name == "label"]
    return np.argsort(columns.groupby(keys, sort=False, dropna=False).ngroup().to_numpy(), kind="stable").tolist()


def _channel_names(variables: Variables, signal: Any) -> list[str] | None:
    shape = np.atleast_2d(signal[0] if isinstance(signal, list) else signal).shape
    lists = map(texts_of, called(variables, _NAMES).values())
    # Channel names are unique, which tells them from a list of class labels.
    return next((texts for texts in lists if len(set(texts)) == len(texts) and len(texts) in shape), None)


def _rate(path: Path, variables: Variables) -> float | None:
    stated = called(variables, _RATE).items()
    rates = {name: float(np.ravel(value)[0]) for name, value in stated if is_numeric(value) and np.size(value) == 1}
    if len(set(rates.values())) > 1 or not all(0 < rate < math.inf for rate in rates.values()):
        listed = first_few([f"{name} = {rate:g}" for name, rate in rates.items()], 8)
        raise UserError(f"The sampling rate of {path} is unclear: it has {listed}. Save it with the right one only.")
    if not rates and all(called(variables, field) for field in ("trial", "label", "time")):  # FieldTrip's seconds.
        times = next(iter(called(variables, "time").values()))
        time = np.ravel(times[0] if isinstance(times, list) else times)
        return round((len(time) - 1) / float(np.ptp(time)), 6)
    return next(iter(rates.values()), None)


def _overlap(beside: Variables, count: int) -> bool:
    """FieldTrip keeps the first and the last sample of each trial."""
    if np.shape(ends := beside.get("sampleinfo", ())) != (count, 2):
        return False
    starts, stops = np.array(sorted(np.asarray(ends).tolist())).T
    return bool((starts[1:] < stops[:-1]).any())
