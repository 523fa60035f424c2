"""MAT files, v5 and v7.3, that hold one recording as an array, perhaps with its rate and its channels' names."""

import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from eegjax.errors import UserError
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.plain.plain_files import recording_of_array
from eegjax.readers.recordings.recording import Hints, Recording

_RATE = re.compile(r"fs|sr|sf|srate|sfreq|fsample|samp(le|ling)?_?(rate|freq(uency)?)(_?hz)?", re.IGNORECASE)
_NAMES = re.compile(r"((ch|chan|channel|electrode)_?)?(names?|labels?)|ch(ans|annels)|electrodes|clab", re.IGNORECASE)
_MIN_SAMPLES = 64
_SIDE_TABLE_SHARE = 0.02  # Events, positions and the like are far smaller than the signal.
_SETTINGS = ("cfg", "hdr")  # FieldTrip keeps earlier rates and channels in these.


def open_matlab(path: Path, hints: Hints) -> Recording:
    """Returns the recording in the file's one signal array."""
    return recording_of_array(path, functools.partial(_load, path), hints)


def read_variables(path: Path) -> dict[str, Any]:
    """Returns a file's variables, with structs as dictionaries, unless one claims an absurd size."""
    import pymatreader  # With h5py, it is slow to import.

    for name, shape in _shapes(path):
        if math.prod(shape) > MAX_VALUES_PER_TRIAL:
            raise UserError(f"{path} claims {math.prod(shape):,} values for {name}, which is too many. Split it.")
    return {name: value for name, value in pymatreader.read_mat(path).items() if not name.startswith(("__", "#"))}


def _shapes(path: Path) -> list[tuple[str, tuple[int, ...]]]:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return [(name, shape) for name, shape, _ in scipy.io.whosmat(path)]
    shapes = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, node: shapes.append((name, getattr(node, "shape", None) or ())))
    return shapes


def _load(path: Path) -> tuple[np.ndarray, list[str] | None, float | None]:
    with noting_warnings(path) as notes:
        variables = dict(_flatten("", read_variables(path)))
    if notes:  # The array is cached, so a note would be shown only once.
        raise UserError(f"{path} may be misread. {notes[0].message.rstrip('.')}. Save the signal alone in a new file.")
    array = _signal(path, variables)
    rates = {
        name: float(np.ravel(value)[0])
        for name, value in _called(variables, _RATE).items()
        if _is_numeric(value) and np.size(value) == 1
    }
    if len(set(rates.values())) > 1 or not all(0 < rate < math.inf for rate in rates.values()):
        listed = ", ".join(f"{name} = {rate:g}" for name, rate in rates.items())
        raise UserError(f"The sampling rate of {path} is unclear: it has {listed}. Save it with the right one only.")
    lists = [_texts(value) for value in _called(variables, _NAMES).values()]
    # Channel names are unique, which tells them from a list of class labels.
    names = next((texts for texts in lists if len(set(texts)) == len(texts) and len(texts) in array.shape), None)
    return array, names, next(iter(rates.values()), None)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yields what the structs and cells hold, each under the name that MATLAB would use."""
    if isinstance(value, dict):
        for field, inner in value.items():
            if field not in _SETTINGS:
                yield from _flatten(f"{name}.{field}" if name else field, inner)
    elif isinstance(value, list) and not _texts(value):
        for number, inner in enumerate(value, start=1):
            yield from _flatten(f"{name}{{{number}}}", inner)
    else:
        yield name, value


def _called(variables: dict[str, Any], pattern: re.Pattern[str]) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if pattern.fullmatch(name.rpartition(".")[2])}


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray) and np.asarray(value).dtype.kind in "fiu"


def _texts(value: Any) -> list[str]:
    items = [value] if isinstance(value, str) else value if isinstance(value, list | np.ndarray) else []
    return [item.strip() for item in items] if np.iterable(items) and all(isinstance(x, str) for x in items) else []


def _signal(path: Path, variables: dict[str, Any]) -> np.ndarray:
    arrays = {name: np.squeeze(value) for name, value in variables.items() if _is_numeric(value)}
    long = {name: array for name, array in arrays.items() if max(array.shape, default=0) >= _MIN_SAMPLES}
    # If there is a matrix, that is the signal, and any vector holds its times or labels.
    signals = {name: array for name, array in long.items() if array.ndim > 1} or long
    largest = max((array.size for array in signals.values()), default=0)
    signals = {name: array for name, array in signals.items() if array.size >= _SIDE_TABLE_SHARE * largest}
    listed = [f"{name} ({' by '.join(map(str, array.shape)) or 1})" for name, array in (signals or arrays).items()]
    found = ", ".join(listed[:8]) + (", ..." if len(listed) > 8 else "")
    if not signals:
        raise UserError(
            f"{path} holds no real array of {_MIN_SAMPLES} samples or more{found and f', only {found}'}. "
            "Save the signal as numbers of shape (channel, time)."
        )
    if len(signals) > 1:
        raise UserError(
            f"{path} holds several arrays that could be the signal: {found}. Save each recording in a file of its "
            f"own, as with eeg = {next(iter(signals))}; save('one.mat', 'eeg') in MATLAB, and list those."
        )
    if (array := next(iter(signals.values()))).ndim > 2:
        raise UserError(
            f"{path} holds {found}, and does not say which axis is trials, channels or time. Save each trial in a "
            "file of its own, of shape (channel, time), or all as epochs in a FIF or EEGLAB file."
        )
    return np.atleast_2d(array)
