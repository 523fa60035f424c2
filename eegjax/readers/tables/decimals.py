"""Numbers written with decimal points or decimal commas."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.readers.tables.rows import row_error

_PLAIN = r"[+-]?(?:[0-9]+{mark}?[0-9]*|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(?:[{other} '\u2019][0-9]{{3}})+(?:{mark}[0-9]*)?"
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(mark=f"[{mark}]", other=other))
    for mark, other in _OTHER_MARK.items()
}
_MAX_LENGTH = 400  # Longer than any float, and short enough for the patterns to fail quickly.


def is_number(cell: str) -> bool:
    """Returns whether the cell is a number under either decimal mark."""
    return bool(_readings(cell))


def find_decimal_mark(cells: Iterable[str], *, default: str) -> str | None:
    """Returns the decimal mark of the unambiguous numbers: `default` if there are none, and None if they use both."""
    cells = list(cells)
    # Only a cell with the mark, or with the other one twice, can be a number under that mark alone.
    marks = [
        mark
        for mark, other in _OTHER_MARK.items()
        if any(list(_readings(cell)) == [mark] for cell in cells if mark in cell or cell.count(other) > 1)
    ]
    return None if len(marks) > 1 else next(iter(marks), default)


def usual_decimal_mark(separator: str) -> str:
    """Returns the likely decimal mark for a separator: spreadsheets pair semicolons with decimal commas."""
    return "," if separator == ";" else "."


def parse_numbers(path: Path, cells: pd.Series, *, mark: str | None) -> pd.Series:
    """Returns floats, NaN where empty, for a named column that is indexed by row number.

    A value such as 1.234, which could hold a thousands separator, is read only if `mark` is its decimal mark.
    """
    numbers = pd.Series(np.nan, index=cells.index, name=cells.name)
    plain = cells.str.fullmatch(_PLAIN.format(mark=f"[{mark}]") if mark else "[0-9]+")
    numbers[plain] = cells[plain].str.replace(",", ".").astype("float64")
    others = (cells != "") & ~np.isfinite(numbers)
    numbers[others] = np.array([_parse(path, row, cells.name, cell, mark) for row, cell in cells[others].items()])
    return numbers


def _parse(path: Path, row: int, column: object, cell: str, mark: str | None) -> float:
    readings = _readings(cell)
    values = set(readings.values())
    if len(values) > 1 and mark and mark in cell:
        return readings[mark]
    if len(values) > 1:
        small, large = sorted(values, key=abs)
        decimal = f"{small:.4f}".replace(".", mark or ".")
        problem = f"which is ambiguous in this file: a decimal or thousands separator? Write {decimal} or {large:.0f}."
    elif values and np.isfinite(value := values.pop()):
        return value
    else:
        problem = "which is not a finite number. Correct it or remove the row."
    raise row_error(path, row, f"column {column!r} holds {cell[:80]!r}, {problem}")


def _readings(cell: str) -> dict[str, float]:
    """Returns the cell's value under each decimal mark that makes it a number."""
    cell = cell.replace("\u2212", "-")
    return {
        mark: float(re.sub(f"[{_OTHER_MARK[mark]} '\u2019]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if len(cell) <= _MAX_LENGTH and pattern.fullmatch(cell)
    }
