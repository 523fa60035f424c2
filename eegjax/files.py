"""Writes text, JSON and CSV files atomically, reads back those that eegjax wrote, and limits what is unpacked."""

import contextlib
import json
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from eegjax.data.cache import atomic_path
from eegjax.data.trials import ID_COLUMNS
from eegjax.errors import UserError, require_known_format
from eegjax.target import is_labelled

FORMAT_VERSION = 2  # Of `results.json` and `run.json`.

# Cells that a spreadsheet would run as a formula. A leading apostrophe keeps such a cell text. One that starts with
# apostrophes already gets another, so that `unprotect` can restore it.
_FORMULA = re.compile(r"'*\s*(?:[=@\t\r]|[+-](?!\d*\.?\d*$))")
_HARMLESS_BYTES, _MOST_PACKING = 2**28, 50  # Recorded numbers and weights pack by a factor of 1 to 10.


def require_unpackable(path: Path, num_bytes: int | None = None) -> None:
    """Raises a `UserError` if a file's arrays take far more than the file. By default it is a zip archive of them."""
    if num_bytes is None:
        with zipfile.ZipFile(path) as archive:
            num_bytes = sum(member.file_size for member in archive.infolist())
    if num_bytes > max(_HARMLESS_BYTES, _MOST_PACKING * (size := path.stat().st_size)):
        raise UserError(
            f"{path} has {size:,} bytes and claims {num_bytes:,} when unpacked, which is too many: the limit is "
            f"{_HARMLESS_BYTES >> 20} MiB, or {_MOST_PACKING} times the file. If it is sound, save it uncompressed."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yields a temporary file that replaces `path` if the block succeeds."""
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give the name of a file.")
    try:
        with atomic_path(path) as temporary:
            yield temporary
    except OSError as error:
        raise UserError(
            f"Cannot write {path}: {error.strerror}. If the disk is full, make room. Then repeat the command."
        ) from error


def without_locks(folder: Path, reason: str | None) -> UserError:
    """Returns the error for a work directory in which files cannot be locked."""
    return UserError(
        f"The file system of {folder} cannot lock files ({reason}), and checkpoints need that. Choose a --workdir on "
        "another, such as a local disk, or have this one mounted with locks (Lustre's option flock, or NFS's lock "
        "service). A run that has begun goes on from a copy of its work directory."
    )


def write_text(text: str, path: Path) -> None:
    """Writes a text file."""
    with writing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_json(value: Any, path: Path) -> None:
    """Writes a JSON file."""
    write_text(json.dumps(as_json(value), indent=1, ensure_ascii=False, allow_nan=False) + "\n", path)


def read_json(path: Path, *, newest: int | None = None) -> Any:
    """Returns the contents of one of our JSON files. With `newest`, its `format_version` must be at most that."""
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
        version = 0 if newest is None else int(value["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged ({error}). Restore it, or train again with --overwrite.") from error
    require_known_format(path, version, newest or 0)
    return value


def read_summary(folder: Path) -> dict[str, Any]:
    """Returns the contents of a work directory's `results.json`."""
    path = folder / "results.json"
    if not path.is_file():
        unfinished = "Repeat its command to finish it. `eegjax report` shows the scores so far"
        way_out = unfinished if (folder / "run.json").exists() else "Give a run's --workdir"
        raise UserError(f"{folder} holds no finished run. {way_out}.")
    return read_json(path, newest=FORMAT_VERSION)


def table_text(table: pd.DataFrame) -> str:
    """Returns the table as CSV, with cells escaped that a spreadsheet would run as formulas."""
    table = table.rename(columns=_protect)
    for position in (place for place, kind in enumerate(table.dtypes) if kind.kind not in "biuf"):
        table.isetitem(position, table.iloc[:, position].map(_protect))
    return table.to_csv(index=False, float_format="%.9g", lineterminator="\n")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Writes a CSV file."""
    write_text(table_text(table), path)


def with_hidden_labels_empty(predictions: pd.DataFrame) -> pd.DataFrame:
    """Returns a table of windows as it is stored."""
    known = is_labelled(labels := predictions["label"])
    return predictions if known.all() else predictions.assign(label=labels.where(known))


def read_stored_table(path: Path) -> pd.DataFrame:
    """Returns a table that `write_table` wrote, with ids as text."""
    try:
        table = pd.read_csv(
            path, dtype=dict.fromkeys(ID_COLUMNS, "str"), keep_default_na=False, na_values={"label": ""}
        )
        return table.assign(**{name: table[name].map(unprotect).astype("str") for name in ID_COLUMNS})
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"Cannot read {path}: {error}. Restore it, or train again with --overwrite.") from error


def unprotect(text: str) -> str:
    """Returns a cell's text without the apostrophe with which `table_text` escapes a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def as_json(value: Any) -> Any:
    """Returns the value as JSON would give it back. A score that is undefined becomes None."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, str):
        return str(value)  # Without the method that a model's name may carry.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _protect(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
