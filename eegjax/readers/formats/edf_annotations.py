"""The annotations of an EDF+ or BDF+ file, and the pauses between its records.

MNE ignores the records' times and drops what lies beyond their summed length. edfio reads only UTF-8.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from datasets_tfds.edf_header import Header
from eegjax.data.trials import Note
from eegjax.readers.formats.legacy_text import decode_names
from eegjax.readers.recordings.recording import Annotation, damaged

# A time-stamped annotation list (TAL): an onset, perhaps a duration, and texts that each end in byte 20. The first in
# a record gives the record's start time, with an empty text.
_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*)?)?\x14([^\0]*)\x14(?:\0|\Z)")
_LEAST_PAUSE_SECONDS = 0.001  # Some writers round the records' times to this.


class Timeline(NamedTuple):
    """A file's annotations and the times at which recording resumed, in seconds from the first sample.

    Attributes:
        resumptions: The first record, and each that follows a pause, with its time.
    """

    annotations: list[Annotation]
    resumptions: list[tuple[int, float]]
    notes: list[Note]


def read_timeline(path: Path, header: Header, *, sfreq: float, encoding: str | None) -> Timeline:
    """Returns the file's annotations and pauses."""
    times = np.full(header.num_records, np.nan)
    found: list[tuple[float, float, bytes]] = []
    columns = [index for index, signal in enumerate(header.signals) if signal.holds_annotations]
    with path.open("rb", buffering=0) as file:
        for index in columns:
            start, stop = header.bytes_before(index), header.bytes_before(index + 1)
            for record in range(header.num_records):
                file.seek(header.size + record * header.record_bytes + start)
                for place, (onset, duration, texts) in enumerate(_LIST.findall(file.read(stop - start))):
                    if place == 0 and index == columns[0] and texts[:1] in (b"", b"\x14"):
                        times[record] = float(onset)
                    found += [(float(onset), float(duration or 0), text) for text in texts.split(b"\x14") if text]
    zero = 0.0 if math.isnan(times[0]) else float(times[0])
    texts, notes = decode_names(path, [text for *_, text in found], encoding)
    marks, per_channel = [], set()
    for (onset, duration, _), text in zip(found, texts, strict=True):
        # MNE writes an annotation of some channels once for each, as "text@@channel".
        mark = Annotation(onset - zero, duration, text.partition("@@")[0])
        if "@@" not in text or mark[:3] not in per_channel:
            marks.append(mark)
        per_channel |= {mark[:3]} if "@@" in text else set()
    return Timeline(marks, _resumptions(path, header, times - zero, sfreq), notes)


def annotations_in(path: Path, encoding: str | None) -> list[Annotation]:
    """Returns the annotations of a file that holds nothing else, however its header describes its records."""
    lists = _LIST.findall(path.read_bytes())
    found = [(onset, length, text) for onset, length, texts in lists for text in texts.split(b"\x14") if text]
    texts, _ = decode_names(path, [text for *_, text in found], encoding)
    return [
        Annotation(float(onset), float(length or 0), text)
        for (onset, length, _), text in zip(found, texts, strict=True)
    ]


def _resumptions(path: Path, header: Header, times: np.ndarray, sfreq: float) -> list[tuple[int, float]]:
    pauses = np.diff(times) - header.record_seconds
    in_order = np.isfinite(times).all() and (pauses > -header.record_seconds / 2).all()
    if header.variant == "+D" and not in_order:
        raise damaged(path, "it may have pauses, but the times of its records are missing or out of order")
    if not in_order:  # A continuous file does not need the records' times, and some writers get them wrong.
        return [(0, 0.0)]
    least = max(0.5 / sfreq, _LEAST_PAUSE_SECONDS) if header.variant == "+D" else header.record_seconds / 2
    return [(0, 0.0), *((int(record), float(times[record])) for record in np.flatnonzero(pauses > least) + 1)]
