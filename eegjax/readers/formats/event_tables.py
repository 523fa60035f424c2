"""Reads the tables that BIDS keeps beside a recording, and makes annotations of those that list events."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats.legacy_text import decode_names
from eegjax.readers.recordings.recording import Annotation
from eegjax.readers.tables.decoding import decode_text

Row = Mapping[str, str]

_DESCRIBING_COLUMNS = ("trial_type", "stim_type", "value")


def read_rows(path: Path, encoding: str | None) -> tuple[list[Row], list[Note]]:
    """Returns a table's rows, with names in lower case and "n/a" as empty."""
    content = path.read_bytes()
    if b"\0" in content:  # UTF-16, as Excel saves it.
        content = decode_text(path, content, encoding).encode()
    lines, notes = decode_names(path, content.splitlines(), encoding)
    header = next((line for line in lines if line.strip()), "")
    separator = next((mark for mark in "\t;," if mark in header), "\t")  # A spreadsheet may have saved it as CSV.
    # Line by line, so that a stray quotation mark cannot swallow the rows below it.
    cells = [next(csv.reader([line.lstrip("\ufeff")], delimiter=separator), []) for line in lines]
    filled = [(number, [cell.strip() for cell in row]) for number, row in enumerate(cells, 1) if "".join(row).strip()]
    names = [name.lower() for name in filled[0][1]] if filled else []
    rows: list[Row] = []
    for number, row in filled[1:]:
        if any(row[len(names) :]):
            raise UserError(f"Row {number} of {path} has more cells than its header. Remove the stray separator.")
        padded = zip(names, [*row, *[""] * len(names)], strict=False)
        rows.append({name: "" if cell == "n/a" else cell for name, cell in padded if name})
    return rows, notes


def annotations_of(path: Path, rows: Sequence[Row]) -> tuple[list[Annotation], list[Note]]:
    """Returns the events, described as by mne-bids: a type with several values is "type/value"."""
    if rows and "onset" not in rows[0]:
        raise UserError(f"{path} has no column onset. Name its columns onset and duration, with tabs between them.")
    timed = [row for row in rows if not math.isnan(_seconds(path, row, "onset"))]
    column = next((name for name in _DESCRIBING_COLUMNS if any(row.get(name) for row in timed)), "")
    values: dict[str, set[str]] = {}
    for row in timed:
        values.setdefault(row.get(column, ""), set()).add(row.get("value", ""))
    marks = []
    for row in timed:
        name, duration = row.get(column, ""), _seconds(path, row, "duration")
        description = f"{name}/{row['value'] or 'na'}" if name and len(values[name]) > 1 else name
        marks.append(Annotation(_seconds(path, row, "onset"), duration if duration > 0 else 0.0, description, row))
    untimed = len(rows) - len(timed)
    return marks, [Note("skipped", "Rows of events.tsv without an onset were left out.", untimed)] if untimed else []


def _seconds(path: Path, row: Row, column: str) -> float:
    try:
        if math.isinf(seconds := float(row.get(column, "").replace(",", ".") or "nan")):
            raise ValueError(seconds)
    except ValueError as error:
        raise UserError(f"{path} has the {column} {row[column]!r}. Give seconds as a number, or n/a.") from error
    return seconds
