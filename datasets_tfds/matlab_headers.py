"""Reads the name and shape of every array nested in a MAT v5 variable, without loading its data.

SciPy lists only the outermost array, and trusts the sizes that the inner ones claim.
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
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_TEXT_AND_NUMBERS = (4, *range(6, 16))
_COMPLEX_FLAG = 0x800


@dataclasses.dataclass(frozen=True)
class Header:
    """An array's shape, and its name with the struct fields that lead to it, such as `DREAMER.Data`."""

    name: str
    shape: tuple[int, ...]
    is_container: bool


def walk(file: BinaryIO, name: str) -> Iterator[Header]:
    """Yields the header of a variable and then of every array in it. The file is read only as far as is needed."""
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
        if first and first.name == name:
            yield first
            yield from headers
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

    def headers(self, name: str = "") -> Iterator[Header]:
        kind, size = self._integers(self._take(8))
        if kind != _MATRIX:
            raise ValueError("an array is damaged")
        if not size:
            return
        flags, _ = self._integers(self._take(16)[8:])
        array_class = flags & 0xFF
        if array_class == _OPAQUE and not name:  # A MATLAB object beside the data; it has no shape.
            return
        if array_class not in (_CELL, _STRUCT, *_TEXT_AND_NUMBERS) and name:
            self._take(size - 16, keep=False)
            return
        shape = self._integers(self._element())
        stored_name = self._element().decode("latin1")
        name = name or stored_name
        yield Header(name, shape, array_class in (_CELL, _STRUCT))
        if array_class in _TEXT_AND_NUMBERS:
            for _ in range(2 if flags & _COMPLEX_FLAG else 1):
                self._element(keep=False)
        elif array_class in (_CELL, _STRUCT):
            children = [name] if array_class == _CELL else [f"{name}.{field}" for field in self._field_names()]
            for child in (child for _ in range(math.prod(shape)) for child in children):
                yield from self.headers(child)

    def _field_names(self) -> list[str]:
        (width,) = self._integers(self._element())
        names = self._element().decode("latin1")
        return [names[start : start + width].partition("\0")[0] for start in range(0, len(names), width)]

    def _element(self, *, keep: bool = True) -> bytes:
        tag = self._take(8)
        kind, size = self._integers(tag)
        if kind >> 16:  # Up to four bytes are stored inside the tag.
            return tag[4 : 4 + (kind >> 16)]
        if keep and size > _CHUNK_BYTES:
            raise ValueError("an array's header is damaged")
        return self._take(size + -size % 8, keep=keep)[:size]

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
