"""The rows of an xlsx workbook, as text."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.readers.tables.rows import NumberedRow, clean_cell, row_error

_MAX_UNPACKED_BYTES = 64 * 2**20
_MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # Excel's own limits.
_MAX_CELLS = 5_000_000


class StoredNumber(str):
    """The text of a cell that the workbook stores as a number, so that its point is surely a decimal point."""


def read_sheets(path: Path, content: bytes) -> dict[str, list[NumberedRow]]:
    """Returns the filled rows of each visible sheet."""
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > _MAX_UNPACKED_BYTES:
                raise _too_large(path, f"{size:,} bytes when unpacked")
            for member in archive.infolist():
                _require_few_cells(path, archive.read(member))
        with warnings.catch_warnings():
            # These concern styles and extensions, which only matter when saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
                for data_only in (True, False)
            )
            return {
                sheet.title: _read_sheet(path, sheet, formulas[sheet.title])
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            }
    except UserError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib, the XML parser or openpyxl.
        raise UserError(f"{path} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error


def _require_few_cells(path: Path, xml: bytes) -> None:
    """Counts a sheet's cells in its text, since openpyxl builds a whole row before it can be asked, and is slow."""
    if not (sheet := re.search(rb"<(\w+:)?sheetData", xml)):
        return
    prefix = sheet[1] or b""
    cells = [b"<" + prefix + b"c" + end for end in (b" ", b">", b"/")]
    if sum(map(xml.count, cells)) > _MAX_CELLS:
        raise _too_large(path, f"over {_MAX_CELLS:,} cells")
    long_rows = (row for row in xml.split(b"</" + prefix + b"row>") if len(row) > MAX_COLUMNS)
    if any(sum(map(row.count, cells)) > MAX_COLUMNS for row in long_rows):
        raise _too_large(path, f"a row of over {MAX_COLUMNS:,} cells")


def _read_sheet(path: Path, values: Any, formulas: Any) -> list[NumberedRow]:
    # The size that a sheet declares is often wrong, and openpyxl would cut or pad the rows to it.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, n_cells = [], 0
    for number, (cells, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        n_cells += len(cells)
        if number > _MAX_ROWS or n_cells > _MAX_CELLS:
            raise _too_large(path, f"over {_MAX_ROWS:,} rows or {_MAX_CELLS:,} cells")
        if not cells:
            continue
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                problem = f"the formula in {source.coordinate} has no saved result. Open and save the file in Excel."
                raise row_error(path, number, problem)
        if any(texts := [_cell_text(cell) for cell in cells]):
            rows.append(NumberedRow(number, texts))
    return rows


def _cell_text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int() | float() if value % 1 == 0:
            # The format "000" shows the id 7 as 007.
            digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
            return StoredNumber(str(int(value)).zfill(digits))
        case float():
            return StoredNumber(f"{value:.15g}")  # Excel's precision.
        case datetime.datetime():
            return str(value).removesuffix(" 00:00:00")
        case _:
            return clean_cell(str(value))


def _too_large(path: Path, claim: str) -> UserError:
    return UserError(f"{path} is too large for a table: it claims {claim}. Save just the table as CSV.")
