"""Signal tables: one row per sample, one column per channel."""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegjax.errors import UserError
from eegjax.readers.tables.decimals import parse_numbers
from eegjax.readers.tables.decoding import decode_text, read_bytes
from eegjax.readers.tables.delimited import find_separators, skip_lines, split_lines, split_rows
from eegjax.readers.tables.layout import TableLayout, find_layout, is_sample
from eegjax.readers.tables.rows import clean_cell, require_width, row_error
from eegjax.readers.tables.units import microvolts_in, split_unit

_MAX_BYTES = 2 * 2**30
_NEEDS_CLEANING = r"^\s|\s$|[^ -~]"


class SignalTable(NamedTuple):
    """A table's columns, unscaled, and the factor to microvolts for each column that states its unit."""

    frame: pd.DataFrame
    microvolts: dict[str | int, float]


def read_signal_table(path: Path, *, encoding: str | None = None) -> SignalTable:
    """Returns the columns of a CSV, TSV or TXT file: float64 if numeric, and text if they hold no number.

    Without a header the columns are labelled 0, 1, .... A gap or a word among numbers is a `UserError`.
    """
    text, separators = find_separators(decode_text(path, read_bytes(path, max_bytes=_MAX_BYTES), encoding))
    layout = find_layout(path, text, separators)
    text = skip_lines(text, layout.first_row - 1).rstrip("\n")
    if layout.separator == " ":
        text = re.sub(r"(?m)^ +", "", text)

    # Each attempt is slower than the last, and keeps more of the cells as text for a closer look.
    for number_type in ("float64", None, "str") if layout.decimal_mark else ("str",):
        if (cells := _parse_quickly(text, layout, number_type)) is not None:
            break
    if cells is None:
        cells = _parse_row_by_row(path, text, layout)
    _require_whole_last_line(path, text, layout)
    cells = pd.DataFrame({position: _clean(cells[position]) for position in cells})
    cells = cells[(cells.notna() & (cells != "")).any(axis=1)]
    columns = {label: _convert(path, cells[index].rename(label), layout) for index, label in layout.labels.items()}
    return _with_units(path, pd.DataFrame(columns).reset_index(drop=True), layout)


def _with_units(path: Path, frame: pd.DataFrame, layout: TableLayout) -> SignalTable:
    names: list[str | int] = []
    microvolts = {}
    for position, label in layout.labels.items():
        name, in_name = split_unit(label) if isinstance(label, str) else (label, None)
        stated = {own for own in (in_name, microvolts_in(layout.units.get(position, ""))) if own}
        if len(stated) > 1:
            raise UserError(f"{path}: column {label!r} has the unit {layout.units[position]} below it. Remove one.")
        if name in names:
            raise UserError(f"{path} has two columns for {name!r}, with different units. Remove or rename one.")
        names.append(name)
        if stated:
            microvolts[name] = stated.pop()
    return SignalTable(frame.set_axis(names, axis=1), microvolts)


def _parse_quickly(text: str, layout: TableLayout, number_type: str | None) -> pd.DataFrame | None:
    """Returns the cells by row number and position, or None if pandas' C parser cannot be trusted with them.

    Without a `number_type`, only those numeric columns that hold something else come back as text.
    """
    # The spare column takes a trailing separator.
    n_columns = max(layout.width, len(split_lines(text, layout.separator, limit=1)[0].cells)) + 1
    types: dict[int, str | None] = {index: "str" if index < layout.width else "float64" for index in range(n_columns)}
    types |= dict.fromkeys(layout.numeric, number_type)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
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
    except (ValueError, pd.errors.ParserWarning):
        return None
    overflows = cells.iloc[:, layout.width :].notna().any(axis=None)
    if overflows or len(cells) != text.count("\n") + 1 or np.isinf(cells.select_dtypes("number")).any(axis=None):
        return None
    return cells.iloc[:, : layout.width].set_axis(cells.index + layout.first_row)


def _parse_row_by_row(path: Path, text: str, layout: TableLayout) -> pd.DataFrame:
    records = {}
    for row in split_rows(path, text, layout.separator, first_row=layout.first_row):
        require_width(path, row, layout.width)
        records[row.number] = row.padded(layout.width)
    return pd.DataFrame(list(records.values()), index=list(records), dtype="str")


def _clean(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(cells):
        return cells.astype("float64")
    cells = cells.astype("str").fillna("")
    if (untidy := cells.str.contains(_NEEDS_CLEANING)).any():
        cells[untidy] = cells[untidy].map(clean_cell)
    return cells


def _require_whole_last_line(path: Path, text: str, layout: TableLayout) -> None:
    rows = split_lines("\n".join(text.rsplit("\n", 2)[-2:]), layout.separator, limit=2)
    if len(rows) == 2 and (length := len(rows[1].cells)) < min(rows[0].width, layout.width):
        column = next(label for position, label in layout.labels.items() if position >= length)
        problem = f"the last line ends before column {column!r}, so the file seems cut short. Complete or remove it."
        raise row_error(path, layout.first_row + text.count("\n"), problem)


def _convert(path: Path, cells: pd.Series, layout: TableLayout) -> pd.Series:
    if cells.dtype != np.float64:
        # The exact test is slow, so a pattern first rules out time stamps and words.
        candidates = cells[cells.str.fullmatch("(?i)[+\u2212-]?(?:[0-9.,' \u2019]+(?:e[+-]?[0-9]+)?|nan|inf|infinity)")]
        if not any(map(is_sample, candidates)):
            return cells
        cells = parse_numbers(path, cells, mark=layout.decimal_mark)
    if (gaps := cells.isna()).any():
        problem = f"column {cells.name!r} is empty among numbers. Fill the cell, or remove the row or the column."
        raise row_error(path, gaps.idxmax(), problem)
    return cells
