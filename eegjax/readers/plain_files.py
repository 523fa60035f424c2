"""Recordings in formats without an EEG header: text tables of samples, and NumPy arrays."""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegjax.data.cache import cache_root, caching, digest
from eegjax.errors import UserError
from eegjax.readers.eeg_channels import is_named_as_eeg
from eegjax.readers.recording import Recording, blaming, damaged, files_digest
from eegjax.readers.tables import read_signal_table

PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".npz")
MICROVOLTS_PER_UNIT = {"V": 1e6, "mV": 1e3, "uV": 1.0}

_VERSION = 1  # Raise this whenever the same file would give other samples or channels.
_MAX_UNNAMED_CHANNELS = 384
_MIN_SAMPLES = 64
_MAX_CODES = 10


class _ChannelInfo(NamedTuple):
    """The description of a file's channels, which is cached beside its samples.

    Attributes:
        microvolts: For each channel that states its unit, the factor that converts it to microvolts.
    """

    ch_names: list[str]
    not_eeg: list[str]
    by_position: bool
    microvolts: dict[str, float]


def open_plain(path: Path, *, unit: str, encoding: str | None) -> Recording:
    """Returns a recording whose samples come from a cached array, so that the file is parsed only once.

    Args:
        unit: The unit of the columns that do not state their own.
    """
    with blaming(path):
        key = digest(_VERSION, files_digest([path]), path.suffix.lower(), encoding)
    array_path = cache_root() / "eegjax_folder" / f"{key}.npy"
    try:
        columns = _ChannelInfo(**json.loads(array_path.with_suffix(".json").read_text()))
        num_samples = np.load(array_path, mmap_mode="r").shape[1]
    except (OSError, ValueError, TypeError, EOFError):
        with blaming(path):
            signal, columns = _parse(path, encoding)
        with caching(array_path.with_suffix(".json")) as columns_draft, caching(array_path) as array_draft:
            np.save(array_draft, signal)
            columns_draft.write_text(json.dumps(columns._asdict()))
        num_samples = signal.shape[1]
    scales = np.array([columns.microvolts.get(name, MICROVOLTS_PER_UNIT[unit]) for name in columns.ch_names])
    return Recording(
        path=path,
        kind=path.suffix,
        sample_path=path,
        ch_names=tuple(columns.ch_names),
        not_eeg=frozenset(columns.not_eeg),
        by_position=columns.by_position,
        sfreq=None,
        num_samples=num_samples,
        key=digest(key, unit, *columns.microvolts.items()),
        read=functools.partial(_read, path, array_path, scales),
    )


def _parse(path: Path, encoding: str | None) -> tuple[Float[np.ndarray, "channel time"], _ChannelInfo]:
    if path.suffix.lower() in (".npy", ".npz"):
        signal, names, microvolts = _load_array(path), [], {}
    else:
        table = read_signal_table(path, encoding=encoding)
        frame, microvolts = (
            table.frame.select_dtypes("number"),
            {str(name): own for name, own in table.microvolts.items()},
        )
        signal, names = frame.to_numpy().T, [name for name in frame.columns if isinstance(name, str)]
    if signal.size == 0:
        raise damaged(path, "it holds no numbers")
    by_position = not names
    if names:
        suspects = [index for index, name in enumerate(names) if not is_named_as_eeg(name)]
    else:
        signal = _channels_first(path, signal)
        names = [f"ch{number}" for number in range(1, len(signal) + 1)]
        suspects = [index for index in range(len(names)) if index in (0, 1, len(names) - 1)]
    not_eeg = [names[row] for row in suspects if _is_bookkeeping(signal[row])]
    return signal, _ChannelInfo(names, not_eeg, by_position, microvolts)


def _load_array(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise damaged(path, "it is not a NumPy file")
        file.seek(0)
        if path.suffix.lower() == ".npy":
            array = np.load(path, mmap_mode="r", allow_pickle=False)  # Mapping checks the header against the size.
        else:
            with np.load(file, allow_pickle=False) as archive:
                if len(archive.files) != 1:
                    raise UserError(f"{path} holds the arrays {archive.files}. Save the signal alone, with np.save.")
                array = archive[archive.files[0]]
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise UserError(
            f"{path} holds {array.dtype} values of shape {array.shape}. "
            "Save one recording per file, as real numbers of shape (channel, time)."
        )
    return array


def _channels_first(path: Path, array: np.ndarray) -> Float[np.ndarray, "channel time"]:
    plausible = [
        view for view in (array, array.T) if len(view) <= _MAX_UNNAMED_CHANNELS and len(view.T) >= _MIN_SAMPLES
    ]
    if len(plausible) != 1:
        raise UserError(
            f"Cannot tell which axis of {path} is time: it holds {array.shape[0]} by {array.shape[1]} values. "
            "Save it as a CSV file with one column per channel and the channels' names in the first row."
        )
    return plausible[0]


def _is_bookkeeping(values: np.ndarray) -> bool:
    """Whether a column behaves as a clock, a counter that may wrap around, or a few whole-numbered codes."""
    values = values[np.isfinite(values)].astype(np.float64)
    if len(values) < _MIN_SAMPLES:
        return len(values) == 0
    steps = np.diff(values)
    rises = steps.any() and ((steps >= 0).all() or (steps == 1).mean() > 0.95)
    return bool(rises or ((values == values.round()).all() and len(np.unique(values)) <= _MAX_CODES))


def _read(
    path: Path, array_path: Path, scales: np.ndarray, picks: list[int], start: int, stop: int
) -> Float[np.ndarray, "channel time"]:
    try:
        signal = np.load(array_path, mmap_mode="r")[picks, start:stop]
    except (OSError, ValueError, EOFError) as error:
        raise UserError(f"The cached copy of {path} is gone or damaged ({error}). Run again to rebuild it.") from error
    with np.errstate(over="ignore"):  # Preprocessing refuses infinite samples, naming the channel.
        return (np.asarray(signal, dtype=np.float64) * scales[picks, None]).astype(np.float32)
