"""Splitting text into rows and cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from eegjax.readers.tables.rows import NumberedRow, clean_cell, row_error

_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r'"?sep=([\t -~])"?[ \t,;]*\n', re.IGNORECASE)
_QUOTE_PROBLEM = "a quotation mark opens a value but does not close it. Close or remove it, or copy the file again."


def find_separators(text: str) -> tuple[str, tuple[str, ...]]:
    """Returns the text with Excel's `sep=;` line left blank, and the separators that it may use."""
    if text.startswith("```"):  # Pasted from Markdown. The opening fence passes for a title.
        text = text.rstrip().removesuffix("```")
    if declared := _DECLARATION.match(text):
        return text[declared.end() - 1 :], (declared[1],)
    return text, _SEPARATORS


def split_rows(path: Path, text: str, separator: str, *, first_row: int = 1) -> Iterator[NumberedRow]:
    """Yields the rows that hold a value, numbered by the line on which they start."""
    # The csv module accepts an unclosed quote silently. A sentinel last line reveals one by ending up in a value.
    lines = itertools.chain((line.strip(" \n") + "\n" for line in io.StringIO(text)), ["\0"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = first_row
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if any(_swallows_rows(cell, separator, len(cells)) for cell in cells if "\n" in cell):
                raise row_error(path, number, _QUOTE_PROBLEM)
            if any(cleaned := [clean_cell(cell) for cell in cells]):
                yield NumberedRow(number, cleaned)
            number = first_row + reader.line_num
    except csv.Error as error:
        raise row_error(path, number, f"a value is too long ({error}). Look for an unclosed quotation mark.") from error


def split_lines(text: str, separator: str, *, limit: int) -> list[NumberedRow]:
    """Returns the first `limit` lines that hold a value, each split alone so that a wrong separator does no harm."""
    rows = (
        NumberedRow(number, [clean_cell(cell) for cell in _split_line(line[0], separator)])
        for number, line in enumerate(re.finditer(r"(?m)^.*$", text), start=1)
        if line[0]
    )
    return list(itertools.islice((row for row in rows if row.width), limit))


def skip_lines(text: str, count: int) -> str:
    """Returns the text after its first `count` lines."""
    return text.split("\n", count)[-1]


def _split_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line[:100]]  # A value beyond the csv module's limit belongs to no table.


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    whole_row = max(width - 1, 2)
    return cell.endswith("\0") or (separator != " " and cell.count(separator) >= whole_row)
