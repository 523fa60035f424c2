"""Detects a signal table's separator, decimal mark, header and first row from its first lines."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.units import holds_units
from eegjax.errors import UserError
from eegjax.readers.tables.decimals import find_decimal_mark, is_number, usual_decimal_mark
from eegjax.readers.tables.delimited import split_lines
from eegjax.readers.tables.rows import NumberedRow, align_header, named_cells, require_width, row_error

_SAMPLE_ROWS = 200
_TYPICAL_ROWS = 10
_MAX_COLUMNS = 4096
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_MISSING = re.compile(r"#?n/?a|null|none|[-?.]", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """How a signal table is written. Columns are identified by their position in the file.

    Attributes:
        decimal_mark: None if the file uses both points and commas.
        first_row: The line number of the first sample.
        width: The number of columns.
        labels: Each column's name, or its number if there is no header.
        numeric: The columns that hold mostly numbers.
        unnamed: Those of them that the header skips.
        title_rows: The number of lines above the header, or above the samples if there is none.
        units: The cells of the row of units below the header, if there is one.
    """

    separator: str
    decimal_mark: str | None
    first_row: int
    width: int
    labels: dict[int, str] | dict[int, int]
    numeric: list[int]
    unnamed: list[int]
    title_rows: int
    units: dict[int, str]


def is_sample(cell: str) -> bool:
    """Returns whether the cell is a number, counting NaN and infinity."""
    return is_number(cell) or bool(_NOT_FINITE.fullmatch(cell))


def find_layout(path: Path, text: str, separators: Sequence[str]) -> TableLayout:
    """Returns the layout of a signal table that uses one of the separators."""
    separator = max(separators, key=lambda candidate: _score_separator(text, candidate))
    rows = split_lines(text, separator, limit=_SAMPLE_ROWS)
    typical = _typical_rows(rows)
    width = _typical_width(typical)
    if width > _MAX_COLUMNS:
        raise UserError(f"{path} has {width:,} columns, of at most {_MAX_COLUMNS:,}. Write one column per channel.")
    columns = zip(*(row.padded(width) for row in typical), strict=True)
    numeric = [index for index, cells in enumerate(columns) if 2 * sum(map(is_sample, cells)) >= len(cells)]
    if not numeric:
        raise UserError(f"{path} holds no rows of numbers. Write one row per sample and one column per channel.")

    header, body = _split_header(path, rows, numeric, width, separator)
    labels: dict[int, str] | dict[int, int] = {position: position for position in range(width)}
    units: dict[int, str] = {}
    unnamed: list[int] = []
    if header:
        if body[1:] and holds_units([body[0].padded(width)[position] for position in numeric]):
            units, body = dict(enumerate(body[0].cells)), body[1:]
        header = align_header(header, body, separator)
        names, width = named_cells(header), header.width
        require_width(path, body[0], width)
        # Only columns to the left of all names can be an index.
        unnamed = [index for index in numeric if min(names, default=0) <= index < width and index not in names]
        labels = dict(sorted((names | {index: f"column {index + 1}" for index in unnamed}).items()))
    elif blank := min(numeric[0], *(next(i for i, cell in enumerate(row.cells) if cell) for row in body)):
        labels = {position: position - blank for position in range(blank, width)}
    cells = {cell for row in body for position, cell in enumerate(row.cells) if position in labels}
    mark = find_decimal_mark(cells, default=usual_decimal_mark(separator))
    numeric, title_rows = [index for index in numeric if index < width], (header or body[0]).number - 1
    return TableLayout(separator, mark, body[0].number, width, labels, numeric, unnamed, title_rows, units)


def _typical_rows(rows: list[NumberedRow]) -> list[NumberedRow]:
    """Returns rows that lie well below any title, without those that only note an event between the samples."""
    rows = rows[len(rows) // 2 :]
    filled = [sum(map(bool, row.cells)) for row in rows]
    most = max(filled[len(filled) // 2 :], default=0)
    return [row for row, count in zip(rows, filled, strict=True) if count > 3 or 3 * count >= most][-_TYPICAL_ROWS:]


def _typical_width(rows: list[NumberedRow]) -> int:
    widths = [row.width for row in rows]
    return max(widths, key=lambda width: (widths.count(width), width), default=0)


def _score_separator(text: str, separator: str) -> tuple[bool, float]:
    rows = _typical_rows(split_lines(text, separator, limit=_SAMPLE_ROWS))
    cells = [cell for row in rows for cell in row.cells[:_MAX_COLUMNS] if cell]
    share = sum(map(is_sample, cells)) / max(len(cells), 1)
    return share > 0 and _typical_width(rows) > 1, share


def _split_header(
    path: Path, rows: list[NumberedRow], numeric: list[int], width: int, separator: str
) -> tuple[NumberedRow | None, list[NumberedRow]]:
    """Returns the header, if there is one, and the rows below it."""

    def values(row: NumberedRow) -> list[str]:
        cells = row.padded(width)
        return [cells[position] for position in numeric]

    def n_samples(row: NumberedRow) -> int:
        return sum(map(is_sample, values(row)))

    start = next((index for index, row in enumerate(rows) if 2 * n_samples(row) > len(numeric)), len(rows) - 1)
    if rows[start + 1 :] and _numbers_channels(values(rows[start]), values(rows[start + 1])):
        return rows[start], rows[start + 1 :]
    # Damaged first samples must stay in the body, to be reported rather than skipped as a title.
    for index in reversed(range(start)):
        row = _uncommented(rows[index], separator)
        if row.cells[0].lower().startswith("title:"):  # Emotiv's first line is as wide as a short header.
            break
        filled = [cell for cell in values(row) if cell]
        is_units = index > 0 and rows[index - 1].width >= width and holds_units(filled)
        if any(is_sample(cell) or _MISSING.fullmatch(cell) for cell in filled):
            start = index if row.width >= width else start
        elif 2 * len(filled) >= len(numeric) and row.width >= min(width, 2) and not is_units:
            return row, rows[index + 1 :]
    could_be_decimals = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in rows[start:])
    if separator == "," and start and rows[start - 1].width == 1 and could_be_decimals:
        problem = (
            "this is either a title above two columns or the name of one column with decimal commas. "
            "Name both columns, or put the line sep=; at the top."
        )
        raise row_error(path, rows[start - 1].number, problem)
    return None, rows[start:]


def _numbers_channels(cells: list[str], next_cells: list[str]) -> bool:
    """Returns whether a row is a header of channel numbers, as in "time,1,2,3" or the ",0,1,2" that pandas writes."""
    numbers = [cell for cell in cells if is_sample(cell)]
    counts = any(numbers == [str(first + index) for index in range(len(numbers))] for first in (0, 1))
    unlike_samples = not is_sample(cells[0]) or not any(cell.lstrip("-").isdigit() for cell in next_cells)
    return len(numbers) > 1 and counts and unlike_samples


def _uncommented(row: NumberedRow, separator: str) -> NumberedRow:
    """Returns the row without the "# " that `numpy.savetxt` puts before a header."""
    first, *rest = row.cells
    if first == "#" and separator == " ":
        return NumberedRow(row.number, rest)
    return NumberedRow(row.number, [first.removeprefix("# "), *rest])
