"""Lists an XDF file's streams and checks its chunks' sizes, because pyxdf allocates whatever size they claim."""

import dataclasses
import math
from pathlib import Path
from typing import BinaryIO, NamedTuple

from defusedxml import ElementTree

from eegjax.errors import UserError
from eegjax.readers.recordings.recording import damaged

_STREAM_HEADER, _SAMPLES = 2, 3
# A text takes at least the two bytes that give its length.
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 2}
_MAX_STREAMS, _MAX_CHANNELS = 256, 8192
_USUAL_CHUNK_BYTES = 2**16


class Channel(NamedTuple):
    """What a stream's header says about a channel. Any of it may be empty."""

    label: str = ""
    type: str = ""
    unit: str = ""


@dataclasses.dataclass
class Stream:
    """A stream's header, and how many samples the file has of it. A stream of events has the rate 0."""

    number: int
    name: str
    type: str
    format: str
    rate: float
    channels: list[Channel]
    num_samples: int = 0


class _CutOffError(ValueError):
    """The file ends within a chunk of a likely size."""


class _LimitError(Exception):
    """The file claims more streams or channels than are read."""


def list_streams(path: Path) -> tuple[list[Stream], int]:
    """Returns the file's streams, and where its last whole chunk ends.

    Raises:
        UserError: If a chunk is corrupt, or claims more data than it holds.
    """
    streams: dict[int, Stream] = {}
    size, longest = path.stat().st_size, 0
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise damaged(path, "it does not start as an XDF file does")
        while (start := file.tell()) < size:
            try:
                _read_chunk(file, size, streams, longest)
            except _LimitError as error:
                raise UserError(
                    f"{path} claims {error}, and the limits are {_MAX_STREAMS} streams and {_MAX_CHANNELS:,} channels "
                    "in all. If it is sound, read the EEG with pyxdf or MNELAB, and save that as FIF."
                ) from None
            except (ValueError, KeyError, SyntaxError) as error:
                if any(stream.num_samples for stream in streams.values()) and _is_last(file, start, error):
                    return list(streams.values()), start
                reason = "is of an unknown stream or format" if isinstance(error, KeyError) else f"is broken ({error})"
                raise damaged(path, f"its chunk at byte {start:,} {reason}") from error
            longest = max(longest, file.tell() - start)
    return list(streams.values()), size


def _is_last(file: BinaryIO, start: int, error: Exception) -> bool:
    """Whether a broken chunk is where the recorder stopped. After a power cut, zeros may fill the rest of the file."""
    file.seek(start)
    return isinstance(error, _CutOffError) or not any(
        block.strip(b"\0") for block in iter(lambda: file.read(2**20), b"")
    )


def _read_chunk(file: BinaryIO, size: int, streams: dict[int, Stream], longest: int) -> None:
    length = _read_count(file)
    if (end := file.tell() + length) > size or length < 2:
        is_likely = 2 <= length <= max(4 * longest, _USUAL_CHUNK_BYTES)
        raise (_CutOffError if is_likely else ValueError)(
            f"it claims {length:,} bytes, with {size - file.tell():,} left in the file"
        )
    if (tag := _read_integer(file, 2)) == _STREAM_HEADER:
        if (number := _read_integer(file, 4)) in streams:
            raise ValueError("it describes a stream for the second time")
        streams[number] = _parse_header(number, file.read(max(end - file.tell(), 0)))
        if (count := sum(len(stream.channels) for stream in streams.values())) > _MAX_CHANNELS or len(
            streams
        ) > _MAX_STREAMS:
            raise _LimitError(f"{len(streams):,} streams or more, with {count:,} channels")
    elif tag == _SAMPLES:
        stream, count = streams[_read_integer(file, 4)], _read_count(file)
        if count * (1 + len(stream.channels) * _VALUE_BYTES[stream.format]) > end - file.tell():
            raise ValueError(f"it claims {count:,} samples in {length:,} bytes")
        stream.num_samples += count
    file.seek(end)


def _read_integer(file: BinaryIO, width: int) -> int:
    if len(content := file.read(width)) < width:
        raise _CutOffError("the file ends in it")
    return int.from_bytes(content, "little")


def _read_count(file: BinaryIO) -> int:
    if (width := _read_integer(file, 1)) not in (1, 4, 8):
        raise ValueError("it states no length")
    return _read_integer(file, width)


def _parse_header(number: int, content: bytes) -> Stream:
    info = ElementTree.fromstring(content.decode(errors="replace"))
    count, rate = int(info.findtext("channel_count", "")), float(info.findtext("nominal_srate", ""))
    if count > _MAX_CHANNELS:
        raise _LimitError(f"{count:,} channels")
    if not (count >= 0 and 0 <= rate < math.inf):
        raise ValueError(f"it claims {count:,} channels at {rate:g} Hz")
    # Some recorders put the amplifier's socket on a second line of the label.
    channels = [
        Channel(*(node.findtext(field, "").strip().partition("\n")[0].strip() for field in Channel._fields))
        for node in info.iterfind("desc/channels/channel")
    ]
    name, kind, value_format = (info.findtext(field, "").strip() for field in ("name", "type", "channel_format"))
    # A list of another length cannot be matched to the columns.
    return Stream(number, name, kind, value_format, rate, channels if len(channels) == count else [Channel()] * count)
