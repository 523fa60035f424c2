"""Reads pickles of arrays and plain containers without running anything that the file names."""

import io
import math
import pickle
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from datasets_tfds.failures import bad_file, parsing

_PLAIN_VALUES = (type(None), bool, int, float, str, bytes, bytearray, np.generic)
_PLAIN_DTYPE = re.compile(r"[biufcSUO]\d+")
_NUMPY_CORE = re.compile(r"^numpy\._?core\.")
# A valid file's bytes are copied at most twice: from text to bytes, and into an array.
_MAX_COPIES = 3


def load_pickle(path: Path, *, offset: int = 0) -> object:
    """Returns the pickle that starts `offset` bytes into a file. Python 2 strings are read as Latin-1.

    Raises:
        CorpusError: If it is damaged, or holds more than NumPy arrays, dtypes and scalars in plain containers.
    """
    with parsing(path, "pickle"):
        try:
            return _unwrap(_Unpickler(path, offset).load(), {})
        except EOFError:
            raise ValueError("it is empty or ends early") from None


class _Pending:
    """A placeholder for an array or dtype until its state has been read, whose sizes and flags NumPy would trust."""

    def __init__(self, build: Callable[[Any], Any]) -> None:
        self._build = build

    def __setstate__(self, state: Any) -> None:
        self.value = self._build(state)


class BoundedUnpickler(pickle._Unpickler):
    """Reads only what its stream holds. The C unpickler allocates whatever a length or a memo index claims."""

    def _load_bytearray(self: Any) -> None:
        """Replaces BYTEARRAY8, the one opcode that allocates the size it claims before it reads."""
        (size,) = struct.unpack("<Q", self.read(8))
        self.append(bytearray(self.read(size)))

    dispatch = pickle._Unpickler.dispatch | {pickle.BYTEARRAY8[0]: _load_bytearray}


class _Unpickler(BoundedUnpickler):
    def __init__(self, path: Path, offset: int) -> None:
        data = path.read_bytes()
        stream = io.BytesIO(data)
        stream.seek(offset)
        super().__init__(stream, encoding="latin1")
        self._path = path
        self._allowance = _MAX_COPIES * len(data)

    def find_class(self, module: str, name: str) -> Any:
        match _NUMPY_CORE.sub("numpy:", module), name:
            case "numpy", "ndarray":
                return None  # Only ever an argument of _reconstruct.
            case "numpy", "dtype":
                return lambda code, *_: _Pending(lambda state: _dtype(code, state))
            case "numpy:multiarray", "_reconstruct":
                return lambda *_: _Pending(lambda state: self._array(*state[-4:]))
            case "numpy:multiarray", "scalar":
                return lambda dtype, data: self._array((), dtype, False, data)[()]
            case "numpy:numeric", "_frombuffer":
                return lambda data, dtype, shape, order: self._array(shape, dtype, order == "F", data)
            case "_codecs", "encode":  # Python 3's bytes under protocol 2.
                return lambda text, _: self._counted(text).encode("latin1")
            case "builtins" | "__builtin__", "bytes":
                return lambda: b""
            case "builtins" | "__builtin__", "set" | "frozenset":
                return lambda items: (set if name == "set" else frozenset)(self._counted(items))
            case "collections", "OrderedDict":
                return lambda items=(): dict(self._counted(items))
        raise bad_file(
            self._path, f"it asks for {module}.{name}, which could run code; only arrays and plain containers are read"
        )

    def _array(self, shape: tuple[int, ...], pending: _Pending, is_fortran: bool, data: Any) -> np.ndarray:
        dtype = pending.value
        if not all(isinstance(length, int) and length >= 0 for length in shape):
            raise ValueError("an array has an invalid shape")
        if len(self._counted(data)) != math.prod(shape) * (1 if dtype.hasobject else dtype.itemsize):
            raise ValueError(f"it claims the size {shape} for an array with other contents")
        if dtype.hasobject:
            return np.fromiter(data, object, len(data)).reshape(shape)
        values = np.frombuffer(data.encode("latin1") if isinstance(data, str) else data, dtype)
        return values.reshape(shape, order="F" if is_fortran else "C").astype(dtype.newbyteorder("="))

    def _counted(self, data: Any) -> Any:
        self._allowance -= len(data)
        if self._allowance < 0:
            raise ValueError("it claims more data than it holds")
        return data


def _dtype(code: str, state: tuple[Any, ...]) -> np.dtype:
    if not _PLAIN_DTYPE.fullmatch(code):
        raise ValueError(f"arrays of the type {code} are not read")
    return np.dtype("O" if code.startswith("O") else code).newbyteorder(state[1])


def _unwrap(item: Any, done: dict[int, object]) -> object:
    """Replaces each `_Pending` by its value. `done` memoises shared objects, whose copies could otherwise multiply."""
    if isinstance(item, _Pending):
        item = item.value
    if isinstance(item, (*_PLAIN_VALUES, np.dtype)):
        return item
    if id(item) not in done:
        if isinstance(item, dict):
            done[id(item)] = {_unwrap(key, done): _unwrap(value, done) for key, value in item.items()}
        elif isinstance(item, list | tuple | set | frozenset):
            done[id(item)] = type(item)(_unwrap(value, done) for value in item)
        elif not isinstance(item, np.ndarray):
            raise ValueError("it holds something other than arrays and plain containers")
        elif item.dtype.hasobject:
            values = (_unwrap(value, done) for value in item.flat)
            done[id(item)] = np.fromiter(values, object, item.size).reshape(item.shape)
        else:
            return item
    return done[id(item)]
