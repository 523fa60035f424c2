"""A table's rows, numbered as an editor shows them, and the checks that every table needs."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.errors import UserError

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_PLACEHOLDER_NAME = re.compile(r"unnamed: \d+(\.\d+)?", re.IGNORECASE)


class NumberedRow(NamedTuple):
    """The cleaned cells of one row, and its number counted from 1."""

    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last filled one."""
        return next((index for index in range(len(self.cells), 0, -1) if self.cells[index - 1]), 0)

    def padded(self, width: int) -> list[str]:
        """Returns exactly `width` cells."""
        return self.cells[:width] + [""] * (width - len(self.cells))


def clean_cell(cell: str) -> str:
    """Returns the text without padding or invisible marks, with plain spaces and composed accents."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ").replace("\u202f", " ")
    return cell.strip()


def row_error(path: Path, row: int, problem: str) -> UserError:
    """Returns the error for a problem in one row of a file."""
    return UserError(f"{path}, row {row}: {problem}")


def named_cells(header: NumberedRow) -> dict[int, str]:
    """Returns the name at each position that has one. The "Unnamed: 0" that pandas writes is no name."""
    return {index: name for index, name in enumerate(header.cells) if name and not _PLACEHOLDER_NAME.fullmatch(name)}


def name_columns(path: Path, header: NumberedRow) -> dict[int, str]:
    """As `named_cells`, but refuses a name that is repeated."""
    positions: dict[str, int] = {}
    for position, name in named_cells(header).items():
        if positions.setdefault(name, position) != position:
            problem = f"columns {positions[name] + 1} and {position + 1} are both named {name!r}. Rename or remove one."
            raise row_error(path, header.number, problem)
    return named_cells(header)


def align_header(header: NumberedRow, body: Sequence[NumberedRow], separator: str) -> NumberedRow:
    """Returns the header moved one cell right if the rows start with R's row numbers, which have no header cell."""
    # Between commas, one cell too many could also be a decimal comma.
    numbered = separator != "," and all(
        row.width == header.width + 1 and row.cells[0] == str(count) for count, row in enumerate(body, start=1)
    )
    return NumberedRow(header.number, ["", *header.cells]) if len(body) > 1 and numbered else header


def require_width(path: Path, row: NumberedRow, width: int) -> None:
    """Raises a `UserError` if the row holds a value beyond the last column."""
    if row.width > width:
        raise row_error(
            path,
            row.number,
            f"the value {row.cells[row.width - 1]!r} is in column {row.width}, but the table has {width} columns. "
            "Name that column, or put quotes around values that contain the separator, such as decimal commas.",
        )
