"""Reads the name and shape of every array nested in a MAT v5 file, without loading its data.

SciPy lists only the outermost arrays. It trusts the sizes that the inner ones claim, and crashes on an unknown type of
data. So this follows the steps of SciPy's parser, and raises a `ValueError` at whatever it should not be given.
"""

import dataclasses
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

_HEADER_BYTES = 128
_CHUNK_BYTES = 2**16
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = (*range(1, 8), 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMBERS = range(6, 16)
_COMPLEX_FLAG = 0x800
_MOST_BYTES_PER_VALUE = 8
_MOST_LEVELS = 200


@dataclasses.dataclass(frozen=True)
class Header:
    """An array's shape, and its name with the struct fields that lead to it, such as `DREAMER.Data`.

    Attributes:
        shape: Of a sparse array, the number of values that it stores.
        is_whole: Whether the array has been checked in full, since nothing but its values follows.
        num_bytes: What its values take in the file, once they are unpacked.
    """

    name: str
    shape: tuple[int, ...]
    is_container: bool
    is_whole: bool = False
    num_bytes: int = 0


def walk(file: BinaryIO, name: str | None = None) -> Iterator[Header]:
    """Yields the header of a variable, or of all, and of every array in it. It reads only as far as is needed."""
    file.seek(_HEADER_BYTES - 2)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    if order is None:
        raise ValueError("it has no MAT v5 header")
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if end > os.fstat(file.fileno()).st_size:
            raise ValueError("it ends early")
        if kind != _COMPRESSED:
            file.seek(-len(tag), os.SEEK_CUR)
        headers = _Stream(_chunks(file, end, compressed=kind == _COMPRESSED), order).headers()
        first = next(headers, None)
        if first and name in (None, first.name):
            yield first
            yield from () if first.is_whole else headers
            if name:
                return
        file.seek(end)


def _chunks(file: BinaryIO, end: int, *, compressed: bool) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while chunk := file.read(min(_CHUNK_BYTES, end - file.tell())):
        yield inflater.decompress(chunk) if compressed else chunk


class _Stream:
    def __init__(self, chunks: Iterator[bytes], order: str) -> None:
        self._chunks, self._order = chunks, order
        self._buffer = memoryview(b"")

    def headers(self, name: str = "", level: int = 0) -> Iterator[Header]:
        kind, size = self._integers(self._take(8))
        if kind != _MATRIX or level > _MOST_LEVELS:
            raise ValueError("an array is damaged")
        if not size:
            yield Header(name, (0, 0), is_container=False, is_whole=True)
            return
        flags, _ = self._integers(self._take(16)[8:])
        array_class, parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
        shape = () if array_class == _OPAQUE else self._integers(self._element())
        if array_class != _OPAQUE and not shape:
            raise ValueError("an array has no shape")
        stored_name = self._element().decode("latin1")
        name = name or stored_name
        if array_class == _SPARSE:  # Its rows and columns come before its values.
            for _ in range(2 + parts):
                yield from self._values(name, None, is_last=False)
        elif array_class == _TEXT or array_class in _NUMBERS:
            for _ in range(parts := 1 if array_class == _TEXT else parts):
                yield from self._values(name, shape, is_last=parts == 1)
        else:
            yield Header(name, shape, is_container=True)
            for child in self._children(name, shape, array_class):
                yield from self.headers(child, level + 1)

    def _values(self, name: str, shape: tuple[int, ...] | None, *, is_last: bool) -> Iterator[Header]:
        kind, size, inside = self._tag()
        if kind not in _DATA_TYPES:
            raise ValueError(f"the values of {name} have no known type")
        shape = (size // _MOST_BYTES_PER_VALUE,) if shape is None else shape
        yield Header(name, shape, is_container=False, is_whole=is_last, num_bytes=size)
        self._take(0 if inside else size + -size % 8, keep=False)

    def _children(self, name: str, shape: tuple[int, ...], array_class: int) -> Iterator[str]:
        for _ in range({_OBJECT: 1, _OPAQUE: 2}.get(array_class, 0)):  # The names of its class.
            self._element()
        if array_class in (_FUNCTION, _OPAQUE):
            return iter([f"{name}."])
        if array_class not in (_CELL, _STRUCT, _OBJECT):
            raise ValueError(f"{name} is of no known class")
        children = [name] if array_class == _CELL else [f"{name}.{field}" for field in self._field_names()]
        return (child for _ in range(math.prod(shape)) for child in children)

    def _field_names(self) -> list[str]:
        (width,) = self._integers(self._element())
        names = self._element().decode("latin1")
        return [names[start : start + width].partition("\0")[0] for start in range(0, len(names) - width + 1, width)]

    def _tag(self) -> tuple[int, int, bytes]:
        """Returns an element's type and size, and its content if that is in the tag, as up to four bytes are."""
        kind, size = self._integers(tag := self._take(8))
        return (kind & 0xFFFF, kind >> 16, tag[4 : 4 + (kind >> 16)]) if kind >> 16 else (kind, size, b"")

    def _element(self) -> bytes:
        _, size, inside = self._tag()
        if size > _CHUNK_BYTES:
            raise ValueError("an array's header is damaged")
        return inside or self._take(size + -size % 8)[:size]

    def _integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _take(self, size: int, *, keep: bool = True) -> bytes:
        parts = []
        while size > 0:
            if not self._buffer:
                if (chunk := next(self._chunks, None)) is None:
                    raise ValueError("it claims more data than it holds")
                self._buffer = memoryview(chunk)
            part, self._buffer = self._buffer[:size], self._buffer[size:]
            size -= len(part)
            if keep:
                parts.append(part)
        return b"".join(parts)
