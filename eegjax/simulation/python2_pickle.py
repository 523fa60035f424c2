"""Writes arrays as Python 2 and NumPy 1 pickled them: with byte strings that Python 3 takes for text."""

import pickle
import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np


def write_python2_pickle(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Writes a dict of float64 arrays under protocol 2."""
    items = b"".join(_string(name.encode()) + _array(array) for name, array in arrays.items())
    path.write_bytes(pickle.PROTO + b"\2" + pickle.EMPTY_DICT + pickle.MARK + items + pickle.SETITEMS + pickle.STOP)


def _array(array: np.ndarray) -> bytes:
    dtype = _object(
        _global("numpy", "dtype"),
        arguments=_tuple(_string(b"f8"), _int(0), _int(1)),
        state=_tuple(_int(3), _string(b"<"), pickle.NONE * 3, _int(-1), _int(-1), _int(0)),
    )
    shape = _tuple(*map(_int, array.shape))
    return _object(
        _global("numpy.core.multiarray", "_reconstruct"),
        arguments=_tuple(_global("numpy", "ndarray"), _tuple(_int(0)), _string(b"b")),
        state=_tuple(_int(1), shape, dtype, pickle.NEWFALSE, _string(array.astype("<f8").tobytes())),
    )


def _object(constructor: bytes, *, arguments: bytes, state: bytes) -> bytes:
    return constructor + arguments + pickle.REDUCE + state + pickle.BUILD


def _global(module: str, name: str) -> bytes:
    return pickle.GLOBAL + f"{module}\n{name}\n".encode()


def _tuple(*items: bytes) -> bytes:
    return pickle.MARK + b"".join(items) + pickle.TUPLE


def _string(data: bytes) -> bytes:
    return pickle.BINSTRING + struct.pack("<I", len(data)) + data


def _int(number: int) -> bytes:
    return pickle.BININT + struct.pack("<i", number)
