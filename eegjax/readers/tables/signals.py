"""Reads signal tables, which have one row per sample and one column per channel."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd

from eegjax.data.units import microvolts_in, split_unit
from eegjax.errors import UserError
from eegjax.readers.tables.archives import unzip_table
from eegjax.readers.tables.decimals import parse_numbers
from eegjax.readers.tables.decoding import decode_text, read_bytes
from eegjax.readers.tables.delimited import find_separators, split_lines, split_rows
from eegjax.readers.tables.layout import TableLayout, find_layout, is_sample
from eegjax.readers.tables.rows import clean_cell, require_width, row_error

Label = str | int

_MAX_BYTES = 2 * 2**30
_CHUNK_CHARACTERS = 2**23  # Parsing takes many times the memory of its text, so it goes in parts.
_NEEDS_CLEANING = r"^\s|\s$|[^ -~]"
# The exact test for a number is slow, so this pattern first rules out time stamps and words.
_LIKE_A_NUMBER = "(?i)[+\u2212-]?(?:[0-9.,' \u2019]+(?:e[+-]?[0-9]+)?|nan|inf|infinity)"
_COMPARED_LINES = 20


class SignalTable(NamedTuple):
    """A table's columns, unscaled. Without a header they are labelled 0, 1, ....

    Attributes:
        columns: Float64 with NaN for empty cells, or else text.
        microvolts: The factor to microvolts for each column that states its unit.
        faults: For each column that holds numbers but could not serve as a channel, the error that says why.
        unnamed: The columns of numbers that the header skips, which are called "column 3" and so on.
        title: The text above the header, or above the samples if there is none.
    """

    columns: dict[Label, pd.Series]
    microvolts: dict[Label, float]
    faults: dict[Label, UserError]
    unnamed: list[Label]
    title: str
    warnings: list[str]


def read_signal_table(path: Path, *, encoding: str | None = None) -> SignalTable:
    """Returns the columns of a CSV, TSV or TXT file, or of the one in a zip archive."""
    read = unzip_table if path.suffix.lower() == ".zip" else read_bytes
    text, separators = find_separators(decode_text(path, read(path, max_bytes=_MAX_BYTES), encoding))
    layout = find_layout(path, text, separators)
    parts: dict[int, list[pd.Series]] = {position: [] for position in layout.labels}
    warnings: list[str] = []
    for first_row, chunk, is_last in _chunks(text, layout):
        cells = _parse(path, chunk, first_row, layout)
        if is_last and _is_cut_short(text, layout, cells):
            cells, warnings = cells.iloc[:-1], [f"{path.name} ends in the middle of its last line, which was left out."]
        for position, column_parts in parts.items():
            column_parts.append(cells[position].copy())
    title = "".join(line[0] for _, line in zip(range(layout.title_rows), re.finditer(".*\n", text), strict=False))
    del text

    table = SignalTable({}, {}, {}, [], title, warnings)
    for position, label in layout.labels.items():
        column, fault = _convert(path, label, parts.pop(position), layout)
        _add_column(path, table, position, column, fault, layout)
    return table


def as_numbers(cells: pd.Series) -> np.ndarray:
    """Returns a column's values, with NaN for whatever is no number."""
    if cells.dtype == float:
        return cells.to_numpy()
    return pd.to_numeric(cells.astype("str").str.replace(",", "."), errors="coerce").to_numpy(float)


def _add_column(
    path: Path, table: SignalTable, position: int, column: pd.Series, fault: UserError | None, layout: TableLayout
) -> None:
    label = layout.labels[position]
    name, in_name = split_unit(label) if isinstance(label, str) else (label, None)
    stated = {factor for factor in (in_name, microvolts_in(layout.units.get(position, ""))) if factor}
    if len(stated) > 1:
        fault = UserError(f"{path}: column {label!r} has the unit {layout.units[position]} below it. Remove one.")
    if name in table.columns:
        fault = table.faults[name] = UserError(f"{path} has two columns for {name!r}. Rename or remove one.")
        name = f"{name} (column {position + 1})"
    table.columns[name] = column
    if stated:
        table.microvolts[name] = stated.pop()
    if fault:
        table.faults[name] = fault
    if position in layout.unnamed:
        table.unnamed.append(name)


def _chunks(text: str, layout: TableLayout) -> Iterator[tuple[int, str, bool]]:
    """Yields the samples' text in whole rows, with the number of the first and whether nothing follows."""
    start, first_row, end = 0, layout.first_row, len(text)
    for _ in range(first_row - 1):
        start = text.index("\n", start) + 1
    while text[end - 1] == "\n":
        end -= 1
    while start < end:
        stop = text.find("\n", start + _CHUNK_CHARACTERS, end) % (end + 1)
        if text.count('"', start, stop) % 2 and (closing := text.find('"', stop, stop + _CHUNK_CHARACTERS)) >= 0:
            stop = text.find("\n", closing, end) % (end + 1)  # A quoted value of several lines stays whole.
        chunk = text[start:stop]
        if chunk.strip():
            yield first_row, re.sub(r"(?m)^ +", "", chunk) if layout.separator == " " else chunk, stop == end
        start, first_row = stop + 1, first_row + chunk.count("\n") + 1


def _parse(path: Path, text: str, first_row: int, layout: TableLayout) -> pd.DataFrame:
    """Returns the cells of the rows that hold something, by row number and position."""
    # Each attempt is slower than the last, and keeps more of the cells as text for a closer look.
    for number_type in ("float64", None, "str") if layout.decimal_mark else ("str",):
        if (cells := _parse_quickly(text, first_row, layout, number_type)) is not None:
            break
    if cells is None:
        cells = _parse_row_by_row(path, text, first_row, layout)
    cells = pd.DataFrame({position: _clean(cells[position]) for position in cells})
    return cells[(cells.notna() & (cells != "")).any(axis=1)]


def _parse_quickly(text: str, first_row: int, layout: TableLayout, number_type: str | None) -> pd.DataFrame | None:
    """Returns the cells as parsed by pandas' C parser, or None if its result cannot be trusted.

    Without a `number_type`, only those numeric columns that hold something else come back as text.
    """
    # The spare column takes a trailing separator.
    n_columns = max([layout.width, *(len(row.cells) for row in split_lines(text, layout.separator, limit=1))]) + 1
    types: dict[int, str | None] = {index: "str" if index < layout.width else "float64" for index in range(n_columns)}
    types |= dict.fromkeys(layout.numeric, number_type)
    try:
        with catch_warnings(action="error", category=pd.errors.ParserWarning):
            cells = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=layout.separator,
                decimal=layout.decimal_mark or ".",
                header=None,
                names=range(n_columns),
                index_col=False,
                dtype={position: dtype for position, dtype in types.items() if dtype},
                low_memory=number_type is not None,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        return None
    overflows = cells.iloc[:, layout.width :].notna().any(axis=None)
    if overflows or len(cells) != text.count("\n") + 1 or np.isinf(cells.select_dtypes("number")).any(axis=None):
        return None
    return cells.iloc[:, : layout.width].set_axis(cells.index + first_row)


def _parse_row_by_row(path: Path, text: str, first_row: int, layout: TableLayout) -> pd.DataFrame:
    records = {}
    for row in split_rows(path, text, layout.separator, first_row=first_row):
        require_width(path, row, layout.width)
        records[row.number] = row.padded(layout.width)
    return pd.DataFrame(list(records.values()), index=list(records), columns=range(layout.width), dtype="str")


def _clean(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells):
        return cells.astype("float64")
    cells = cells.astype("str").fillna("")
    if (untidy := cells.str.contains(_NEEDS_CLEANING)).any():
        cells[untidy] = cells[untidy].map(clean_cell)
    return cells


def _is_cut_short(text: str, layout: TableLayout, cells: pd.DataFrame) -> bool:
    """Whether the last line is shorter than those before, as it is when a recorder was stopped while writing it."""
    tail = text[-(_COMPARED_LINES + 1) * 40 * layout.width :].rstrip("\n").split("\n")[1:][-_COMPARED_LINES:]
    rows = split_lines("\n".join(tail[-len(cells) :]), layout.separator, limit=_COMPARED_LINES)
    if len(rows) < 2 or cells.empty:
        return False
    usual = min(layout.width, *(row.width for row in rows[:-1] if row.width > 1), 2**31)
    return (len(rows[-1].cells) if text.endswith("\n") else rows[-1].width) < usual


def _convert(
    path: Path, label: Label, parts: list[pd.Series], layout: TableLayout
) -> tuple[pd.Series, UserError | None]:
    """Returns a column as floats if all its filled cells are numbers, and otherwise as text.

    A column that mixes numbers with text or empty cells comes with the error that says so.
    """
    if not any(map(_holds_a_number, parts)):
        return _as_text(parts), None
    try:
        numbers = pd.concat(
            part if part.dtype == np.float64 else parse_numbers(path, part.rename(label), mark=layout.decimal_mark)
            for part in parts
        )
    except UserError as error:
        return _as_text(parts), error
    if not (gaps := numbers.isna()).any():
        return numbers.reset_index(drop=True), None
    problem = f"column {label!r} is empty among numbers. Fill the cell, or remove the row or the column."
    return numbers.reset_index(drop=True), row_error(path, gaps.idxmax(), problem)


def _holds_a_number(cells: pd.Series) -> bool:
    if cells.dtype == np.float64:
        return bool(cells.notna().any())
    return any(map(is_sample, cells[cells.str.fullmatch(_LIKE_A_NUMBER)]))


def _as_text(parts: list[pd.Series]) -> pd.Series:
    texts = (
        part.astype("str").fillna("").str.removesuffix(".0") if part.dtype == np.float64 else part for part in parts
    )
    return pd.concat(texts, ignore_index=True)
