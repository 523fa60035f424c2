"""Tells which variables of a MAT or NumPy file hold the signal, and which of their axes are trials and time."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.errors import UserError, first_few
from eegjax.readers.plain.column_roles import FEWEST_SAMPLES, time_axes, time_axis
from eegjax.readers.plain.misfits import smoothness
from eegjax.readers.plain.variables import Variables, columns_of, is_numeric

_SIDE_TABLE_SHARE = 0.02  # Events, positions and the like are far smaller than the signal.
_PART = re.compile(r"\{\d+\}|_?(train|valid(?:ation)?|val(?![a-z])|test)(?:ing)?_?", re.IGNORECASE)
_AS_TRIALS = "Save it as X of shape (trial, channel, time), with y for the trials' labels and ch_names"
_EXAMINED_TRIALS = 20


def split_part(name: str) -> tuple[str, str]:
    """Returns which part of a study a variable describes, and its name without that.

    "data{2}.X" is "data.X" of the part "2", and "X_train" is "X" of the part "train". Most names have no part.
    """
    if not (found := _PART.search(name)):
        return "", name
    part = (found[1] or found[0]).lower().strip("{}")
    return "validation" if part.startswith("val") else part, name[: found.start()] + name[found.end() :]


def signal_names(path: Path, variables: Variables) -> list[str]:
    """Returns the name of the signal, or of each of its parts."""
    shapes = {name: shape for name, value in variables.items() if (shape := _shape(name, value)) is not None}
    long = {name: shape for name, shape in shapes.items() if max(shape, default=0) >= FEWEST_SAMPLES or len(shape) > 2}
    # If there is a matrix, that is the signal, and any vector holds its times or labels.
    sizes = {name: math.prod(shape) for name, shape in long.items() if len(shape) > 1}
    sizes = sizes or {name: math.prod(shape) for name, shape in long.items()}
    largest = max(sizes, key=sizes.__getitem__, default="")
    # Beside trials, a matrix holds their labels.
    signals = [
        name
        for name, size in sizes.items()
        if size >= _SIDE_TABLE_SHARE * sizes[largest] and (len(shapes[name]) > 2 or len(shapes[largest]) <= 2)
    ]
    found = first_few([f"{name} ({_by(shapes[name]) or 1})" for name in signals or shapes], 8)
    if not sizes.get(largest):
        raise UserError(
            f"{path} holds no real array of {FEWEST_SAMPLES} samples or more{found and f', only {found}'}. "
            "Save the signal as numbers of shape (channel, time)."
        )
    if len({split_part(name)[1] for name in signals}) > 1:
        in_matlab = f"eeg = {signals[0]}; save('one.mat', 'eeg') in MATLAB"
        raise UserError(
            f"{path} holds several arrays that could be the signal: {found}. Save each recording in a file of its "
            f"own, as with {in_matlab if is_matlab(path) else 'np.save'}, and list those."
        )
    return signals


def is_matlab(path: Path) -> bool:
    """Whether a file follows MATLAB's habits and not NumPy's."""
    return path.suffix.lower() == ".mat"


def holds_trials(signal: Any, beside: Variables) -> bool:
    """Whether a signal is several trials. Only their labels tell those of one channel from a recording."""
    if isinstance(signal, list) or np.squeeze(signal).ndim > 2:
        return True
    return signal.ndim == 3 and len(signal) > 1 and _has_labels(beside, len(signal))


def as_recording(path: Path, name: str, signal: np.ndarray, beside: Variables, names: list[str] | None) -> np.ndarray:
    """Returns a matrix as (channel, time)."""
    signal = np.atleast_2d(np.squeeze(signal))
    signal = signal if (len(signal) == len(names) if names else time_axis(path, signal.shape) == 1) else signal.T
    if 2 < 2 * len(set(columns_of(beside, len(signal)).get("label", ()))) < len(signal):
        raise UserError(f"{path} has a label for each row of {name}, so its rows are trials. {_AS_TRIALS}.")
    return signal


def as_trials(path: Path, name: str, signal: Any, beside: Variables, names: list[str] | None) -> list[np.ndarray]:
    """Returns each trial of a cell array or a three-dimensional one as (channel, time)."""
    is_fieldtrips = name.endswith("trial")
    if isinstance(signal, list):
        if not is_fieldtrips and not _has_labels(beside, len(signal)):
            raise UserError(
                f"{path} holds {len(signal)} arrays in {name}, and no label for each. If they are trials, save their "
                "labels as y. Otherwise save each recording in a file of its own, and list those."
            )
        return _with_time_last(path, [np.atleast_2d(trial) for trial in signal], names)
    signal = signal if signal.ndim == 3 else np.squeeze(signal)
    axes = [axis for axis, count in enumerate(signal.shape) if _has_labels(beside, count)]
    # FieldTrip puts the trials first, and so do NumPy's users. Others put them anywhere.
    if is_fieldtrips or (not is_matlab(path) and (0 in axes if axes else signal.shape[2] > signal.shape[1])):
        axes = [0]
    if signal.ndim != 3 or len(axes) != 1:
        raise UserError(
            f"{path} holds {name} ({_by(signal.shape)}), and does not say which axis is trials, channels or time. "
            f"{_AS_TRIALS}, or as epochs in a FIF or EEGLAB file."
        )
    return _with_time_last(path, list(np.moveaxis(signal, axes[0], 0)), names)


def _with_time_last(path: Path, trials: Sequence[np.ndarray], names: list[str] | None) -> list[np.ndarray]:
    shape, ragged = trials[0].shape, [axis for axis in (0, 1) if len({trial.shape[axis] for trial in trials}) > 1]
    named = [int(shape[0] == len(names))] if names and len(names) in shape else []
    if len(axes := ragged or named or time_axes(shape)) == 2:  # As in 64 by 256. It is the longer, if the values agree.
        longer, some = int(shape[1] >= shape[0]), trials[:_EXAMINED_TRIALS]
        along, across = (
            np.median([smoothness(np.moveaxis(x, axis, 1)) for x in some]) for axis in (longer, 1 - longer)
        )
        axes = [longer] if along >= across - 0.1 and not ragged else []
    if not axes:
        raise UserError(f"Cannot tell which axis of the trials in {path} is time: one is {_by(shape)}. {_AS_TRIALS}.")
    return [trial if axes[0] == 1 else trial.T for trial in trials]


def _shape(name: str, value: Any) -> tuple[int, ...] | None:
    """Returns the shape of an array of numbers, or of a cell array of those."""
    if is_numeric(value):
        return np.squeeze(value).shape
    if isinstance(value, list) and value and all(map(is_numeric, value)) and not name.endswith(("time", "times")):
        return len(value), *max(map(np.shape, value), key=math.prod)
    return None


def _has_labels(variables: Variables, count: int) -> bool:
    return "label" in columns_of(variables, count)


def _by(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))
