"""Reads the variables of a MAT file, v5 or v7.3, once it is known to be safe for the libraries' compiled parsers."""

import math
from pathlib import Path
from typing import Any

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.matlab_headers import walk
from eegjax.errors import UserError
from eegjax.files import require_unpackable
from eegjax.readers.formats.isolation import require_survival
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.plain.named_arrays import contents_of_variables
from eegjax.readers.plain.plain_files import cached_recording
from eegjax.readers.plain.table_contents import Contents
from eegjax.readers.recordings.recording import Hints, Recording, damaged

_MAX_CELLS = 2**21  # An EEGLAB event takes about ten.
_V5, _V73 = 1, 2


def open_matlab(path: Path, hints: Hints) -> Recording:
    """Returns the recording or the trials that the file's variables hold."""

    def parse() -> Contents:
        require_sound(path)
        with noting_warnings(path) as notes:
            variables = read_variables(path)
        if notes:
            problem = notes[0].message.rstrip(".")
            raise UserError(f"{path} may be misread. {problem}. Save the signal alone in a new file.")
        return contents_of_variables(path, variables)

    return cached_recording(path, parse, hints)


def require_sound(path: Path) -> None:
    """Raises a `UserError` if the file is damaged in a way that crashes a parser, or claims an absurd size."""
    import scipy.io

    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
    if version == _V73:
        require_survival(path, _read_hdf5)
    elif version == _V5:
        _check_arrays(path)


def read_variables(path: Path) -> dict[str, Any]:
    """Returns the variables of a sound file, with structs as dictionaries."""
    import pymatreader  # With h5py, it is slow to import.

    return {name: value for name, value in pymatreader.read_mat(path).items() if not name.startswith(("__", "#"))}


def _check_arrays(path: Path) -> None:
    cells = num_bytes = checked = 0
    try:
        with path.open("rb") as file:
            for header in walk(file):
                count = _checked_count(path, header.name, header.shape)
                cells += count if header.is_container else 0
                if cells > _MAX_CELLS:
                    raise UserError(f"{path} has over {_MAX_CELLS:,} cells, which is too many. Save fewer variables.")
                if (num_bytes := num_bytes + max(header.num_bytes, count, 8)) > checked + 2**20:
                    require_unpackable(path, checked := num_bytes)
    except UserError:
        raise
    except Exception as error:
        raise damaged(path, f"it is damaged ({error})") from error


def _read_hdf5(path: Path) -> None:
    import h5py

    sizes = []

    def measure(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            sizes.append(_checked_count(path, name, node.shape or ()) * node.dtype.itemsize)

    with h5py.File(path, "r") as file:
        file.visititems(measure)
    require_unpackable(path, sum(sizes))
    read_variables(path)


def _checked_count(path: Path, name: str, shape: tuple[int, ...]) -> int:
    if (count := math.prod(shape)) > MAX_VALUES_PER_TRIAL or max(shape, default=0) > MAX_VALUES_PER_TRIAL:
        raise UserError(f"{path} claims {max(count, *shape):,} values for {name}, which is too many. Split it.")
    return count
