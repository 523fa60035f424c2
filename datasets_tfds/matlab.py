"""Reads MAT v5 files one variable at a time."""

import math
from pathlib import Path

import numpy as np
import scipy.io

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.errors import bad_file, parsing


def list_variables(path: Path) -> list[str]:
    """Returns the names of a file's variables, refusing absurd sizes before any memory is spent on them."""
    with parsing(path, "MATLAB"), path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    for name, shape, _ in variables:
        if math.prod(shape) > MAX_VALUES_PER_TRIAL:
            raise bad_file(path, f"it claims the size {shape} for {name}, above {MAX_VALUES_PER_TRIAL:,} values")
    return [name for name, _, _ in variables]


def read_variable(path: Path, name: str) -> np.ndarray:
    """Returns one variable that `list_variables` found."""
    with parsing(path, "MATLAB"), path.open("rb") as file:
        return np.asarray(scipy.io.loadmat(file, variable_names=[name])[name])
