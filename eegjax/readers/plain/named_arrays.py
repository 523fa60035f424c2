"""Finds a recording or trials among the variables of a MAT or NumPy file, with their rate, channels and labels."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegjax.errors import UserError, first_few
from eegjax.readers.plain.array_events import find_events
from eegjax.readers.plain.column_roles import FEWEST_SAMPLES, contents_of_array, time_axes, time_axis
from eegjax.readers.plain.misfits import smoothness
from eegjax.readers.plain.table_contents import Contents
from eegjax.readers.plain.variables import Variables, called, columns_of, flatten, is_numeric, texts_of
from eegjax.readers.recordings.id_names import role_of
from eegjax.readers.recordings.markers import runs_of
from eegjax.readers.recordings.recording import OVERLAPPING_EPOCHS, Annotation

_RATE = r"fs|sr|sf|srate|sfreq|fsample|samp(le|ling)?_?(rate|freq(uency)?)(_?hz)?"
_NAMES = r"((ch|chan|channel|electrode)_?)?(names?|labels?)|ch(ans|annels)|electrodes|clab"
_SIDE_TABLE_SHARE = 0.02  # Events, positions and the like are far smaller than the signal.
# What tells the parts of one study apart, as in "data{2}.X" and "X_train".
_PART = re.compile(r"\{\d+\}|_?(train|valid(?:ation)?|val(?![a-z])|test)(?:ing)?_?", re.IGNORECASE)
_OF_A_TRIAL = ("subject", "session", "trial")
_AS_TRIALS = "Save it as X of shape (trial, channel, time), with y for the trials' labels and ch_names"


class _Part(NamedTuple):
    """Signals of (channel, time) that follow each other: a recording, or its trials.

    Attributes:
        per_signal, per_sample: Columns with a cell for each of the signals, and for each of their samples.
        events: In samples.
    """

    signals: Sequence[np.ndarray]
    per_signal: dict[str, np.ndarray]
    per_sample: dict[str, np.ndarray]
    events: list[Annotation]
    warnings: list[str]


def contents_of_variables(path: Path, nested: Variables) -> Contents:
    """Returns the signals end to end, with whatever divides them as columns, as a table of them would have."""
    variables = dict(flatten(nested))
    signals, sfreq = _signals(path, variables), _rate(path, variables)
    lists = [texts_of(value) for value in called(variables, _NAMES).values()]
    first = variables[signals[0]]
    shape = np.shape(first[0] if isinstance(first, list) else first)
    # Channel names are unique, which tells them from a list of class labels.
    names = next(
        (texts for texts in lists if len(set(texts)) == len(texts) and len(texts) in (*shape, 1)[: max(len(shape), 2)]),
        None,
    )
    variables = {name: value for name, value in variables.items() if names is None or texts_of(value) != names}
    parts = [
        _part(path, name, variables, names, sfreq, number if signals[1:] else 0)
        for number, name in enumerate(signals, 1)
    ]
    pieces = [signal for part in parts for signal in part.signals]
    if len({len(piece) for piece in pieces}) > 1:
        raise UserError(f"The signals in {path} differ in their number of channels. Save each in a file of its own.")

    per_signal = _joined([part.per_signal for part in parts], [len(part.signals) for part in parts])
    if "epoch" in per_signal and "trial" in map(role_of, per_signal):  # The windows of a trial must follow each other.
        keys = pd.DataFrame(
            {name: cells for name, cells in per_signal.items() if role_of(name) in _OF_A_TRIAL or name == "label"}
        )
        order = np.argsort(keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy(), kind="stable")
        pieces, per_signal = (
            [pieces[index] for index in order],
            {name: cells.iloc[order] for name, cells in per_signal.items()},
        )
    whole = np.concatenate(pieces, axis=1) if pieces[1:] else pieces[0]
    columns = _joined([part.per_sample for part in parts], [sum(x.shape[1] for x in part.signals) for part in parts])
    contents = contents_of_array(whole, names, f"{path.suffix} array", columns)
    roles, edges = contents.roles, np.cumsum([0, *(piece.shape[1] for piece in pieces)]).tolist()
    for name, cells in per_signal.items():
        runs = [
            (edges[run.start], edges[run.start + run.length] - edges[run.start], run.description)
            for run in runs_of(cells.to_numpy())
        ]
        (roles.markers if name == "label" else roles.other_codes)[name] = runs
    firsts = np.cumsum([0, *(len(part.signals) for part in parts)])
    for part, start in zip(parts, (edges[index] for index in firsts), strict=False):
        roles.events += [(start, 0, "boundary")] * (start > 0 and "epoch" not in per_signal)
        roles.events += [(start + event.onset, event.duration, event.description) for event in part.events]
        roles.warnings += [warning for warning in part.warnings if warning not in roles.warnings]
    roles.sfreq = sfreq
    return contents


def _joined(columns: Sequence[dict[str, np.ndarray]], lengths: Sequence[int]) -> dict[str, pd.Series]:
    frames = [
        pd.DataFrame(part, index=range(length)) for part, length in zip(columns, lengths, strict=True) if any(columns)
    ]
    return dict(pd.concat(frames, ignore_index=True)) if frames else {}


def _rate(path: Path, variables: Variables) -> float | None:
    stated = called(variables, _RATE).items()
    rates = {name: float(np.ravel(value)[0]) for name, value in stated if is_numeric(value) and np.size(value) == 1}
    if len(set(rates.values())) > 1 or not all(0 < rate < math.inf for rate in rates.values()):
        listed = first_few([f"{name} = {rate:g}" for name, rate in rates.items()], 8)
        raise UserError(f"The sampling rate of {path} is unclear: it has {listed}. Save it with the right one only.")
    if not rates and called(variables, "trial") and (times := list(called(variables, "time").values())):
        time = np.ravel(times[0][0] if isinstance(times[0], list) else times[0])  # FieldTrip's, in seconds.
        return round((len(time) - 1) / float(np.ptp(time)), 6) if called(variables, "label") else None
    return next(iter(rates.values()), None)


def _signals(path: Path, variables: Variables) -> list[str]:
    """Returns the names of the signal's parts. Usually there is one."""
    shapes = {}
    for name, value in variables.items():
        if is_numeric(value):
            shapes[name] = np.squeeze(value).shape
        elif isinstance(value, list) and value and all(map(is_numeric, value)) and not called({name: 0}, "times?"):
            shapes[name] = (len(value), *max((np.shape(trial) for trial in value), key=math.prod))
    long = {name: shape for name, shape in shapes.items() if max(shape, default=0) >= FEWEST_SAMPLES or len(shape) > 2}
    # If there is a matrix, that is the signal, and any vector holds its times or labels.
    signals = {name: shape for name, shape in long.items() if len(shape) > 1} or long
    if cubes := {name: shape for name, shape in signals.items() if len(shape) > 2 and max(shape) >= FEWEST_SAMPLES}:
        signals = {
            name: shape
            for name, shape in signals.items()
            if name in cubes or math.prod(shape) > max(map(math.prod, cubes.values()))
        }
    largest = max(map(math.prod, signals.values()), default=0)
    signals = {name: shape for name, shape in signals.items() if math.prod(shape) >= _SIDE_TABLE_SHARE * largest}
    found = first_few(
        [f"{name} ({' by '.join(map(str, shape)) or 1})" for name, shape in (signals or shapes).items()], 8
    )
    if not largest:
        raise UserError(
            f"{path} holds no real array of {FEWEST_SAMPLES} samples or more{found and f', only {found}'}. "
            "Save the signal as numbers of shape (channel, time)."
        )
    if len({_PART.sub("", name) for name in signals}) > 1:
        how = "np.save(FILE, signal)"
        how = f"eeg = {next(iter(signals))}; save('one.mat', 'eeg') in MATLAB" if path.suffix.lower() == ".mat" else how
        raise UserError(
            f"{path} holds several arrays that could be the signal: {found}. Save each recording in a file of its "
            f"own, as with {how}, and list those."
        )
    return list(signals)


def _part(
    path: Path, name: str, variables: Variables, names: list[str] | None, sfreq: float | None, number: int
) -> _Part:
    """Returns one signal with the variables that describe it. `number` counts from 1 if there are several."""
    signal, tag = variables[name], _tag(name)
    beside = {
        other: value for other, value in variables.items() if other != name and (not number or _tag(other) in ("", tag))
    }
    beside = {_PART.sub("", other) if number else other: value for other, value in beside.items()}
    # What describes trials or samples lies in the signal's own struct, or at the top.
    home = (_PART.sub("", name) if number else name).rpartition(".")[0]
    near = {
        other.rpartition(".")[2]: value for other, value in beside.items() if other.rpartition(".")[0] in ("", home)
    }
    told = {
        other: cells for other, cells in columns_of(near, 1).items() if role_of(other) or (number and other == "label")
    }
    if number:
        told |= {"split": np.array([tag])} if tag.isalpha() else {"part": np.array([number])}

    if (
        isinstance(signal, list)
        or np.squeeze(signal).ndim > 2
        or (np.ndim(signal) == 3 and "label" in columns_of(near, len(signal)) and len(signal) > 1)
    ):
        trials = _trials(path, name, signal, near, names)
        columns = {other: np.repeat(cells, len(trials)) for other, cells in told.items()} | columns_of(
            near, len(trials)
        )
        columns["epoch"] = np.array(
            [f"{tag.strip('{}')}-{index}" if number else str(index) for index in range(1, len(trials) + 1)], object
        )
        warnings = list(_overlaps(near, len(trials)))
        return _Part(trials, columns, {}, [], warnings)
    signal = np.atleast_2d(np.squeeze(signal))
    labels = columns_of(near, len(signal)).get("label", ())
    signal = signal if (len(signal) == len(names) if names else time_axis(path, signal.shape) == 1) else signal.T
    if len(labels) == len(signal) > 2 * len(set(labels)) > 2:
        raise UserError(f"{path} has a label for each row of {name}, so its rows are trials. {_AS_TRIALS}.")
    first_sample = int(path.suffix.lower() == ".mat")
    events, warnings = find_events(beside, signal.shape[1], sfreq, first_sample=first_sample)
    told |= {"epoch": np.array([number])} if "label" in told else {}
    return _Part([signal], told, columns_of(near, signal.shape[1]), events, warnings)


def _tag(name: str) -> str:
    """Returns which part a variable belongs to, such as "{2}" or "train", or nothing."""
    if not (found := _PART.search(name)):
        return ""
    return "validation" if (word := (found[1] or found[0]).lower()).startswith("val") else word


def _trials(path: Path, name: str, signal: Any, near: Variables, names: list[str] | None) -> list[np.ndarray]:
    """Returns each trial as (channel, time)."""
    if isinstance(signal, list):
        if not name.endswith("trial") and "label" not in columns_of(near, len(signal)):
            raise UserError(
                f"{path} holds {len(signal)} arrays in {name}, and no label for each. If they are trials, save their "
                "labels as y. Otherwise save each recording in a file of its own, and list those."
            )
        trials = [np.atleast_2d(trial) for trial in signal]
    else:
        signal = signal if signal.ndim == 3 else np.squeeze(signal)
        axes = [axis for axis, count in enumerate(signal.shape) if "label" in columns_of(near, count)]
        # NumPy's users and FieldTrip put the trials first. Other MATLAB users put them anywhere.
        is_first = (path.suffix.lower() != ".mat" or name.endswith("trial")) and (0 in axes or not axes)
        if signal.ndim != 3 or not (is_first or len(axes) == 1):
            raise UserError(
                f"{path} holds {name} ({' by '.join(map(str, signal.shape))}), and does not say which axis is trials, "
                f"channels or time. {_AS_TRIALS}, or as epochs in a FIF or EEGLAB file."
            )
        trials = list(np.moveaxis(signal, 0 if is_first else axes[0], 0))
    axis = _time_axis_of_trials(path, trials, names)
    return [trial if axis == 1 else trial.T for trial in trials]


def _time_axis_of_trials(path: Path, trials: Sequence[np.ndarray], names: list[str] | None) -> int:
    ragged = [axis for axis in (0, 1) if len({trial.shape[axis] for trial in trials}) > 1]
    shape = trials[0].shape
    if names and len(names) in shape and not ragged:
        return int(shape[0] == len(names))
    if len(axes := ragged or time_axes(shape)) == 1:
        return axes[0]
    # Either could be time, as in 64 by 256. It is the longer one, if the values agree.
    longer = int(shape[1] >= shape[0])
    along, across = (
        np.median([smoothness(np.moveaxis(trial, axis, 1)) for trial in trials[:20]]) for axis in (longer, 1 - longer)
    )
    if not axes or along < across - 0.1:
        raise UserError(
            f"Cannot tell which axis of the trials in {path} is time: each is {shape[0]} by {shape[1]}. {_AS_TRIALS}."
        )
    return longer


def _overlaps(near: Variables, count: int) -> Iterator[str]:
    """FieldTrip keeps the first and the last sample of each trial."""
    if np.shape(ends := near.get("sampleinfo", ())) == (count, 2):
        starts, stops = np.array(sorted(np.asarray(ends).tolist())).T
        if (starts[1:] < stops[:-1]).any():
            yield OVERLAPPING_EPOCHS
