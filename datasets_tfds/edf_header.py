"""Parses the header of an EDF or BDF file, for the corpus builders and for eegjax's reader of a user's files.

MNE does not expose each signal's rate and unit, nor whether the recording has pauses.
"""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

BYTES_PER_SAMPLE = {"EDF": 2, "BDF": 3}
# The header is one block about the file, and then as many bytes again for each signal.
_BLOCK_BYTES = 256
# What a recorder writes as the number of records until it closes the file.
_UNKNOWN_COUNT = -1
# Label, transducer, unit, physical and digital minimum and maximum, filters, samples per record. The header lists
# each of these fields for all signals before the next field.
_FIELD_BYTES = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_ANNOTATION_LABELS = (b"EDF Annotations", b"BDF Annotations")


class Signal(NamedTuple):
    """One signal's part of the header. The unit is decoded as Latin-1, whatever it was written in."""

    label: bytes
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    samples_per_record: int

    @property
    def holds_annotations(self) -> bool:
        return self.label in _ANNOTATION_LABELS

    @property
    def step(self) -> float:
        """The physical value of one digital step, or 0 if the ranges define none."""
        steps = self.digital[1] - self.digital[0]
        step = (self.physical[1] - self.physical[0]) / steps if steps else 0.0
        return step if math.isfinite(step) else 0.0


@dataclasses.dataclass(frozen=True)
class Header:
    """The layout of a file.

    Attributes:
        kind: EDF or BDF.
        variant: "+C" if continuous, "+D" if it may have pauses, and empty for the original format.
        num_records: As stated or, if the file was not closed, the number that were begun, judging by its size.
        closed: False if the recorder never wrote the number of records.
    """

    kind: str
    variant: str
    num_records: int
    record_seconds: float
    signals: tuple[Signal, ...]
    closed: bool

    @property
    def size(self) -> int:
        """The bytes before the first record."""
        return _BLOCK_BYTES * (1 + len(self.signals))

    def bytes_before(self, index: int) -> int:
        """Returns where in each record the signal with this index starts."""
        return BYTES_PER_SAMPLE[self.kind] * sum(signal.samples_per_record for signal in self.signals[:index])

    @property
    def record_bytes(self) -> int:
        return self.bytes_before(len(self.signals))

    @property
    def file_bytes(self) -> int:
        """The size of a file that holds every record, and nothing more."""
        return self.size + self.num_records * self.record_bytes


def parse_header(path: Path, *, nul_ends_counts: bool) -> Header:
    """Returns a file's header. The caller checks that its values make sense, and that they fit the file.

    Args:
        nul_ends_counts: Whether the numbers of records, signals and samples may be padded with NUL, as some writers
            do. A damaged byte can then shorten a number, which only a check of the file's exact size reveals.

    Raises:
        ValueError: If a numeric field holds no number, or the header's size does not fit its number of signals.
    """

    def count(field: bytes) -> int:
        return int(_text(field) if nul_ends_counts else field)

    with path.open("rb") as file:
        start = file.read(_BLOCK_BYTES)
        num_records, num_signals = count(start[236:244]), count(start[252:256])
        if num_signals > 0 and int(_text(start[184:192])) != _BLOCK_BYTES * (1 + num_signals):
            raise ValueError("the header's size does not fit its number of signals")
        fields = [[file.read(width) for _ in range(num_signals)] for width in _FIELD_BYTES]
    signals = []
    for label, _, unit, *limits, _, samples in zip(*fields, strict=True):
        low, high, least, most = (float(_text(limit).replace(",", ".")) for limit in limits)
        name = label.partition(b"\0")[0].strip()
        signals.append(Signal(name, _text(unit), (low, high), (least, most), count(samples)))
    header = Header(
        kind="BDF" if start.startswith(b"\xff") else "EDF",
        variant=variant if (variant := _text(start[195:197])) in ("+C", "+D") else "",
        num_records=num_records,
        record_seconds=float(_text(start[244:252])),
        signals=tuple(signals),
        closed=num_records != _UNKNOWN_COUNT,
    )
    if header.closed or header.record_bytes <= 0:
        return header
    begun = -((header.size - path.stat().st_size) // header.record_bytes)
    return dataclasses.replace(header, num_records=max(1, begun))


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].strip().decode("latin-1")
