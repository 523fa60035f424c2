"""The header of an EDF or BDF file. MNE does not pass on each signal's rate and unit, nor whether there are pauses."""

import dataclasses
import math
from pathlib import Path
from typing import BinaryIO, NamedTuple

from datasets_tfds.edf import BYTES_PER_SAMPLE, HEADER_BLOCK_BYTES, UNKNOWN_COUNT
from eegjax.errors import UserError
from eegjax.readers.recording import damaged

# Label, transducer, unit, physical and digital minimum and maximum, filters, samples per record.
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
        return HEADER_BLOCK_BYTES * (1 + len(self.signals))

    def bytes_before(self, signal: int) -> int:
        """Returns where in each record a signal starts."""
        return BYTES_PER_SAMPLE[self.kind] * sum(own.samples_per_record for own in self.signals[:signal])

    @property
    def record_bytes(self) -> int:
        return self.bytes_before(len(self.signals))


def read_header(path: Path) -> Header:
    """Returns the header of a file that has exactly the size that it implies."""
    with path.open("rb") as file:
        try:
            header = _parse(file)
        except ValueError as error:
            raise damaged(path, f"it does not start with a complete {path.suffix[1:].upper()} header") from error
    # MNE goes by the name, and would cut the samples at the wrong bytes.
    if path.suffix[1:].upper() != header.kind:
        raise UserError(f"{path} has the header of {header.kind}. Rename it to end in .{header.kind.lower()}.")
    if all(signal.holds_annotations for signal in header.signals):
        raise UserError(f"{path} holds only annotations. Name the file that holds their signals instead.")
    actual = path.stat().st_size
    if not header.closed:  # Every record that was begun.
        header = dataclasses.replace(header, num_records=max(1, -((header.size - actual) // header.record_bytes)))
    if header.num_records <= 0 or not 1e-7 <= header.record_seconds < 1e8:  # What eight digits can say.
        raise damaged(path, f"its header promises {header.num_records:,} records of {header.record_seconds:g} s")
    if actual < (promised := header.size + header.num_records * header.record_bytes):
        raise damaged(path, f"it has {actual:,} bytes, where its header promises {promised:,}")
    # Extra bytes may lie anywhere, as after a transfer in text mode, and shift all the samples behind them.
    if actual > promised:
        raise damaged(path, f"it has {actual:,} bytes, where its header allows only {promised:,}")
    return header


def _parse(file: BinaryIO) -> Header:
    start = file.read(HEADER_BLOCK_BYTES)
    size, num_records, count = (int(_text(field)) for field in (start[184:192], start[236:244], start[252:256]))
    if count <= 0 or size != HEADER_BLOCK_BYTES * (1 + count):
        raise ValueError("The header's size does not fit its number of signals.")
    fields = [[file.read(width) for _ in range(count)] for width in _FIELD_BYTES]
    signals = []
    for label, _, unit, *limits, _, samples in zip(*fields, strict=True):
        low, high, least, most = (float(_text(limit).replace(",", ".")) for limit in limits)
        name = label.partition(b"\0")[0].strip()
        signals.append(Signal(name, _text(unit), (low, high), (least, most), int(_text(samples))))
    if min(signal.samples_per_record for signal in signals) <= 0:
        raise ValueError("A signal has no samples.")
    return Header(
        kind="BDF" if start.startswith(b"\xff") else "EDF",
        variant=variant if (variant := _text(start[195:197])) in ("+C", "+D") else "",
        num_records=num_records,
        record_seconds=float(_text(start[244:252])),
        signals=tuple(signals),
        closed=num_records != UNKNOWN_COUNT,
    )


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].strip().decode("latin-1")
