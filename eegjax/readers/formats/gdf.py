"""Adds to MNE's GDF reader checks of the file's sizes, most units, and the sampling rate of the event table."""

import io
import struct
from pathlib import Path
from typing import BinaryIO

import mne

from eegjax.readers.formats.voltage import stated_microvolts
from eegjax.readers.recordings.markers import with_gdf_marks
from eegjax.readers.recordings.recording import Annotation, damaged

_BLOCK_BYTES = 256
# The header lists each field for all channels in turn. These are the bytes per channel that come before a field.
_BYTES_BEFORE_UNITS, _BYTES_BEFORE_UNIT_CODES, _BYTES_BEFORE_SAMPLE_COUNTS = 96, 102, 216
_BYTES_BY_TYPE = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_MICROVOLTS_BY_CODE = {4256: 1e6, 4274: 1e3, 4275: 1.0, 4276: 1e-3}


def read_units(path: Path) -> list[float | None]:
    """Returns each channel's factor to microvolts, or None if its unit is no voltage. Refuses a truncated file."""
    with path.open("rb") as file:
        start = file.read(_BLOCK_BYTES)
        if len(start) < _BLOCK_BYTES or not start.startswith(b"GDF"):
            raise damaged(path, "it does not start with a GDF header")
        has_codes = float(start[4:8]) >= 1.9
        (count,) = struct.unpack_from("<H" if has_codes else "<I", start, 252)
        if _BLOCK_BYTES * (1 + count) > path.stat().st_size:
            raise damaged(path, f"it is too short for the {count:,} channels that it claims")
        fields = file.read(_BLOCK_BYTES * count)
        _check_size(path, file, start, fields, count)
    width = 6 if has_codes else 8
    texts = struct.unpack_from(f"{width}s" * count, fields, _BYTES_BEFORE_UNITS * count)
    codes = struct.unpack_from(f"<{count}H", fields, _BYTES_BEFORE_UNIT_CODES * count) if has_codes else (0,) * count
    return [
        _MICROVOLTS_BY_CODE.get(code) or stated_microvolts(text.partition(b"\0")[0].decode("latin-1"))
        for code, text in zip(codes, texts, strict=True)
    ]


def read_raw(path: Path) -> mne.io.BaseRaw:
    """Returns the file as MNE's `Raw`, even if it has no event table."""
    try:
        return mne.io.read_raw_gdf(path)
    except IndexError:
        # A table of events is optional, but in version 1 MNE looks for its first byte. A zero says there is none.
        return mne.io.read_raw_gdf(io.BytesIO(path.read_bytes() + b"\0"), preload=True)


def _check_size(path: Path, file: BinaryIO, start: bytes, fields: bytes, count: int) -> None:
    (records,) = struct.unpack_from("<q", start, 236)
    layout = struct.unpack_from(f"<{2 * count}i", fields, _BYTES_BEFORE_SAMPLE_COUNTS * count)
    if not count or records < 0 or min(layout) < 0 or not set(layout[count:]) <= _BYTES_BY_TYPE.keys():
        raise damaged(path, "its header gives no size or type of its samples")
    record_bytes = sum(n * _BYTES_BY_TYPE[kind] for n, kind in zip(layout[:count], layout[count:], strict=True))
    if (actual := path.stat().st_size) < (promised := len(start) + len(fields) + records * record_bytes):
        raise damaged(path, f"it has {actual:,} bytes, where its header promises {promised:,}")
    # The table of events follows the samples. MNE allocates for as many as it claims.
    file.seek(promised)
    if len(table := file.read(8)) == 8 and ((version := float(start[4:8])) >= 1.9 or table[0] in (1, 3)):
        events = int.from_bytes(table[1:4] if version >= 1.94 else table[4:], "little")
        if events * (12 if table[0] == 3 else 6) > actual - promised - len(table):
            raise damaged(path, f"it claims {events:,} events, which is more than it has room for")


def has_mixed_rates(raw: mne.io.BaseRaw) -> bool:
    """Whether the channels differ in rate, so that MNE reads them correctly only as a whole."""
    return len(set(raw._raw_extras[0]["n_samps"])) > 1


def read_events(raw: mne.io.BaseRaw) -> list[Annotation]:
    """Returns the events, each described by its code, but for those that mark a rejected trial or a restart."""
    layout = raw._raw_extras[0]
    if layout["events"] is None:
        return []
    _, starts, codes, _, lengths = layout["events"]
    # Before version 1.94 MNE misreads the events' own rate, or does not pass it on.
    event_rate = float(layout.get("event_sfreq", 0)) if layout["number"] >= 1.94 else 0
    rate = event_rate if event_rate > 0 else raw.info["sfreq"]
    rows = zip(starts.tolist(), lengths.tolist(), codes.tolist(), strict=True)
    events = [Annotation(start / rate, length / rate if length > 1 else 0.0, str(code)) for start, length, code in rows]
    return with_gdf_marks(events, raw.n_times / raw.info["sfreq"])
