"""Writes compressed MAT v5 files one variable at a time."""

import io
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy.io

# An amplifier's resolution. Without one the files would barely compress.
STEPS_PER_MICROVOLT = 32

_HEADER = b"MATLAB 5.0 MAT-file, simulated by eegjax".ljust(124) + struct.pack("=HH", 0x0100, 0x4D49)
_COMPRESSED_ELEMENT = 15


def quantize(microvolts: np.ndarray) -> np.ndarray:
    """Returns a signal as float64, rounded to an amplifier's resolution."""
    return np.round(microvolts * STEPS_PER_MICROVOLT).astype(float) / STEPS_PER_MICROVOLT


def cell_row(items: Iterable[object]) -> np.ndarray:
    """Returns the items as an object array, which SciPy saves as a 1 x n cell array."""
    return np.fromiter(items, object)[None]


def write_mat(path: Path, variables: Iterable[tuple[str, object]]) -> None:
    """Writes named values as MATLAB's `save` does.

    SciPy encodes them. Its own compression is several times slower than run-length coding, and its header holds the
    time of day, which would give equal simulations different digests.
    """
    with path.open("wb") as file:
        file.write(_HEADER)
        for name, value in variables:
            plain = io.BytesIO()
            scipy.io.savemat(plain, {name: value})
            compressor = zlib.compressobj(strategy=zlib.Z_RLE)
            element = compressor.compress(plain.getbuffer()[len(_HEADER) :]) + compressor.flush()
            file.write(struct.pack("=II", _COMPRESSED_ELEMENT, len(element)))
            file.write(element)
