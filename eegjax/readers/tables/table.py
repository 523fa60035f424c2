"""Tables of text with known column names, such as manifests."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from eegjax.errors import UserError
from eegjax.readers.tables.decimals import find_decimal_mark, parse_numbers, usual_decimal_mark
from eegjax.readers.tables.decoding import decode_text, read_bytes
from eegjax.readers.tables.delimited import find_separators, skip_lines, split_lines, split_rows
from eegjax.readers.tables.rows import NumberedRow, align_header, name_columns, require_width, row_error
from eegjax.readers.tables.spreadsheet import MAX_COLUMNS, StoredNumber, read_sheets

_MAX_BYTES = 64 * 2**20
_HEADER_SEARCH_ROWS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A table of text cells, stripped, with lower-case column names and the row numbers that the user sees."""

    path: Path
    frame: pd.DataFrame
    _usual_mark: str = "."
    _stored_numbers: frozenset[tuple[int, str]] = frozenset()

    def numbers(self, column: str) -> pd.Series:
        """Returns a column as floats, NaN where empty. A bad or ambiguous value is a `UserError`."""
        if column not in self.frame:
            raise UserError(f"{self.path} has no column {column!r}. Add it to: {', '.join(self.frame.columns)}.")
        cells = self.frame[column]
        stored = pd.Series(
            [(row, column) in self._stored_numbers for row in cells.index.tolist()], cells.index, dtype=bool
        )
        mark = find_decimal_mark(cells[~stored].tolist(), default=self._file_mark or "") or None
        return parse_numbers(self.path, cells.mask(stored, ""), mark=mark).fillna(cells[stored].astype("float64"))

    @functools.cached_property
    def _file_mark(self) -> str | None:
        return find_decimal_mark(self.frame.to_numpy().flat, default=self._usual_mark)

    def error(self, row: int, problem: str) -> UserError:
        """Returns an error that names this file and the row."""
        return row_error(self.path, row, problem)


def read_table(path: Path, *, required: Sequence[str], encoding: str | None = None) -> Table:
    """Returns the table in a CSV, TSV, TXT or xlsx file, below the first row that holds all `required` names."""
    content = read_bytes(path, max_bytes=_MAX_BYTES)
    required = [name.lower() for name in required]
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(path, content, required)
    return _read_delimited(path, decode_text(path, content, encoding), required)


def _read_workbook(path: Path, content: bytes, required: Sequence[str]) -> Table:
    sheets = read_sheets(path, content)
    headers = _find_headers(path, sheets, required)
    if len(headers) > 1:
        raise UserError(f"{path} has the table's columns on the sheets {', '.join(headers)}. Hide all but one.")
    [(title, header)] = headers.items()
    body = [row for row in sheets[title] if row.number > header.number]
    # Rows may be wider than the header: no stray separator can shift a sheet's cells, so extra ones are comments.
    return _build_table(path, header, body, usual_mark=".")


def _read_delimited(path: Path, text: str, required: Sequence[str]) -> Table:
    text, separators = find_separators(text)
    splits = {separator: split_lines(text, separator, limit=_HEADER_SEARCH_ROWS) for separator in separators}
    headers = _find_headers(path, splits, required)
    # A title that mentions the required names would pass for a header split at spaces.
    separator = min(headers, key=lambda key: (key == " ", headers[key].number, -headers[key].width))
    first_row = headers[separator].number
    header, *body = split_rows(path, skip_lines(text, first_row - 1), separator, first_row=first_row)
    header = align_header(header, body, separator)
    for row in body:
        require_width(path, row, header.width)
    if body and len(body[-1].cells) < min(row.width for row in [header, *body[-2:-1]]) and not text.endswith("\n"):
        problem = "the file ends in the middle of this row, so it seems cut short. Complete the row or remove it."
        raise row_error(path, body[-1].number, problem)
    return _build_table(path, header, body, usual_mark=usual_decimal_mark(separator))


def _find_headers(
    path: Path, candidates: dict[str, list[NumberedRow]], required: Sequence[str]
) -> dict[str, NumberedRow]:
    """Returns the header of each candidate that has one: the candidates are sheets, or ways to split a text."""

    def missing(row: NumberedRow) -> list[str]:
        names = {cell.lower() for cell in row.cells}
        return [name for name in required if name not in names]

    closest = {key: min(rows, key=lambda row: len(missing(row))) for key, rows in candidates.items() if rows}
    if not closest:
        raise UserError(f"{path} is empty. It needs a header with the columns {', '.join(required)}.")
    if headers := {key: row for key, row in closest.items() if not missing(row)}:
        return headers
    best = min(closest.values(), key=lambda row: (len(missing(row)), -row.width))
    raise row_error(
        path,
        best.number,
        f"the header has no column {', '.join(map(repr, missing(best)))}; it holds {', '.join(best.cells)[:200]!r}. "
        f"Name the columns {', '.join(required)}.",
    )


def _build_table(path: Path, header: NumberedRow, body: list[NumberedRow], *, usual_mark: str) -> Table:
    if header.width > MAX_COLUMNS:
        raise row_error(path, header.number, f"the header has over {MAX_COLUMNS:,} columns. Remove unused ones.")
    names = name_columns(path, NumberedRow(header.number, [cell.lower() for cell in header.cells]))
    records = {}
    for row in body:
        padded = row.padded(header.width)
        cells = {name: padded[position] for position, name in names.items()}
        # Joining two files repeats the header.
        if any(cells.values()) and any(cell.lower() != name for name, cell in cells.items()):
            records[row.number] = cells
    if not records:
        raise row_error(path, header.number, "the header has no rows below it. Add them, or copy the file again.")
    stored = frozenset(
        (row, name) for row, cells in records.items() for name, cell in cells.items() if isinstance(cell, StoredNumber)
    )
    frame = pd.DataFrame([[str(cell) for cell in cells.values()] for cells in records.values()], dtype="str")
    return Table(path, frame.set_axis(list(records)).set_axis(list(names.values()), axis=1), usual_mark, stored)
