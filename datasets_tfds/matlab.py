"""Reads MAT v5 files one variable at a time."""

import math
from pathlib import Path

import numpy as np
import scipy.io

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.failures import bad_file, parsing
from datasets_tfds.matlab_headers import Header, walk

# No corpus has more than 23 in one array.
MAX_CELLS = 2**16


def list_variables(path: Path) -> list[str]:
    """Returns the names of a file's variables."""
    with parsing(path, "MATLAB"), path.open("rb") as file:
        return [name for name, _, _ in scipy.io.whosmat(file)]


def read_header(path: Path, name: str) -> Header:
    """Returns the header of a variable or of a field such as `DREAMER.Data`, reading no further."""
    with parsing(path, "MATLAB"), path.open("rb") as file:
        for header in walk(file, name.partition(".")[0]):
            _check_size(path, header)
            if header.name == name:
                return header
    raise bad_file(path, f"it has no variable named {name}")


def read_variable(path: Path, name: str) -> np.ndarray:
    """Returns one variable, refusing damage and absurd sizes before SciPy meets them."""
    with parsing(path, "MATLAB"), path.open("rb") as file:
        if not read_header(path, name).is_whole:
            for header in walk(file, name):
                _check_size(path, header)
            file.seek(0)
        return np.asarray(scipy.io.loadmat(file, variable_names=[name])[name])


def _check_size(path: Path, header: Header) -> None:
    limit = MAX_CELLS if header.is_container else MAX_VALUES_PER_TRIAL
    if max(math.prod(header.shape), header.num_bytes // 8) > limit:
        raise bad_file(path, f"it claims the size {header.shape} for {header.name}, above {limit:,} values")
