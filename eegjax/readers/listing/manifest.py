"""Finds and reads a manifest: the table that lists a user's recordings with their subjects and labels."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from types import MappingProxyType
from typing import Any

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats.continuous import KINDS
from eegjax.readers.recordings.channel_names import is_electrode_name
from eegjax.readers.recordings.recording import start_of
from eegjax.readers.tables import read_table

_REQUIRED = ("file", "subject")
_NO_NAMES: Mapping[str, str] = MappingProxyType({})
_SUFFIXES = (".csv", ".tsv", ".xlsx")
_EXAMINED_BYTES, _FEWEST_VALUES, _FEWEST_ROWS = 2**16, 128, 32
_NEVER_TEXT = (*KINDS, ".edf", ".bdf", ".xdf", ".hea", ".mat", ".npy", ".npz", ".zip", ".easy")
_RECORDINGS = (*_NEVER_TEXT, ".csv", ".tsv", ".txt")
_NUMBER = re.compile(r"-?\.?\d[\d.e-]*")
SPLITS = {"": "", "train": "train", "validation": "validation", "val": "validation", "test": "test"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A recording, or a part of one, as a manifest or BIDS root lists it.

    Attributes:
        subject: Empty if nothing but the file itself can tell.
        origin: Where it is listed, for messages, such as "row 3 of trials.csv".
        columns: All cells of its row in the manifest or in `participants.tsv`, by their names in lower case.
    """

    origin: str
    path: Path
    subject: str
    session: str = ""
    trial: str = ""
    label: str = ""
    stimulus: str = ""
    split: str = ""
    sfreq: float | None = None
    onset: float | None = None
    duration: float | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)


def find_manifest(folder: Path, *, encoding: str | None, names: Mapping[str, str] = _NO_NAMES) -> Path:
    """Returns the one table in the folder that has the columns of a manifest."""
    tables = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in _SUFFIXES and path.is_file()]
    tables = [path for path in tables if not path.name.startswith((".", "~$"))]
    found = [path for path in tables if _is_manifest(path, encoding, _required(path, encoding, names))]
    if len(found) > 1:
        listed = ", ".join(path.name for path in found)
        raise UserError(f"{folder} holds several manifests: {listed}. Set data.source to one of them.")
    if not found:
        raise UserError(
            f"{folder} holds no manifest (a CSV, TSV or xlsx table with the columns file, subject and label) "
            "and no dataset_description.json, as a BIDS root would. Set data.source to the manifest, or to the one "
            "file that holds the study. Or name the files with data.pattern, as in "
            "--config.data.pattern='{subject}/{label}_{trial}.edf'."
        )
    return found[0]


def read_manifest(
    path: Path, *, encoding: str | None, names: Mapping[str, str] = _NO_NAMES
) -> tuple[list[Entry], list[Note]]:
    """Returns the manifest's rows, in its order.

    Args:
        names: Its names for our columns, where those differ.
    """
    table = read_table(path, required=_required(path, encoding, names), encoding=encoding)
    names = {ours: theirs for ours, theirs in names.items() if theirs in table.frame}  # The rest are the files' own.
    if table.frame.empty:
        raise UserError(f"{path} lists no recordings. Add a row for each.")
    numbers = {
        column: dict(zip(table.frame.index, map(float, table.numbers(names.get(column, column))), strict=True))
        for column in ("sfreq", "onset", "duration")
        if names.get(column, column) in table.frame
    }
    entries, notes = [], []
    for row, listed in table.frame.iterrows():
        cells = listed.to_dict() | {ours: listed.get(theirs, "") for ours, theirs in names.items()}
        for column in _REQUIRED:
            if not cells[column]:
                raise table.error(row, f"its {names.get(column, column)} is empty. Fill it in on every row.")
        given: dict[str, Any] = {
            column: values[row] for column, values in numbers.items() if not math.isnan(values[row])
        }
        for column, value in given.items():
            if not 0 <= value < math.inf or (value == 0 and column != "onset"):
                raise table.error(row, f"its {column} is {value:g}. Give a positive number, or leave it empty.")
        if (split := SPLITS.get(cells.get("split", "").lower())) is None:
            raise table.error(row, f"its split is {cells['split']!r}. Use train, validation or test.")
        files = _resolve(path.parent, cells["file"])
        if not files:
            raise table.error(row, f"there is no file {cells['file']} in {path.parent}. Give a path from that folder.")
        if len(files) > 1:
            raise table.error(row, f"{cells['file']} could be {' or '.join(map(str, files))}. Match its letter case.")
        if PureWindowsPath(cells["file"]).drive and not Path(cells["file"]).exists():
            notes.append(Note("repaired", "Absolute Windows paths were looked up in the manifest's folder."))
        texts = {column: cells.get(column, "") for column in ("subject", "session", "trial", "label", "stimulus")}
        origin = f"row {row} of {path}"
        entries.append(Entry(origin, files[0], split=split, columns=listed.to_dict(), **texts, **given))
    return entries, notes


def holds_samples(path: Path) -> bool:
    """Whether a file that was given as the source is a recording, and not the list of them."""
    if path.name.lower().endswith(_NEVER_TEXT):
        return True
    start = start_of(path, _EXAMINED_BYTES).replace(b"\0", b"").decode("latin-1").lower()
    lines = [re.findall(r"[\w./\\-]+", line) for line in start.splitlines()]
    words = [word for line in lines for word in line]
    if start.startswith("pk") or sum(map(bool, map(_NUMBER.fullmatch, words))) < max(_FEWEST_VALUES, len(words) / 5):
        return False
    header = next((line for line in lines if set(_REQUIRED) <= set(line)), [])
    files = {word for line in lines[len(lines) // 2 :] for word in line if word.endswith(_RECORDINGS)}
    # A table that was joined from many files may still name them, each on many rows.
    if sum(map(is_electrode_name, header)) > 1 and "onset" not in header:
        return len(files) * _FEWEST_ROWS < len(lines)
    return not (header or files)


def _required(path: Path, encoding: str | None, names: Mapping[str, str]) -> list[str]:
    """The column that `names` has for the subject may be in the listed files, if the manifest has ours."""
    required = [names.get(column) or column for column in _REQUIRED]
    usual = [required[0], "subject"]
    return (
        usual
        if usual != required and not _is_manifest(path, encoding, required) and _is_manifest(path, encoding, usual)
        else required
    )


def _is_manifest(path: Path, encoding: str | None, required: Sequence[str]) -> bool:
    if path.suffix.lower() == ".xlsx":
        try:
            read_table(path, required=required, encoding=encoding)
        except UserError:
            return False
        return True
    # Only the start is read, as other tables can be long signals. Without its zero bytes, UTF-16 matches too.
    start = start_of(path, 8192).replace(b"\0", b"").lower()
    return any(all(column.encode() in line for column in required) for line in start.splitlines())


def _resolve(folder: Path, text: str) -> list[Path]:
    if (exact := folder / text).exists():
        return [exact]
    windows_path = PureWindowsPath(text)
    if not windows_path.drive:
        return _follow(folder, Path(text.replace("\\", "/")).parts)
    # The folder has moved from another computer: the file is at the longest tail of the path that exists here.
    ends = (_follow(folder, windows_path.parts[first:]) for first in range(1, len(windows_path.parts)))
    return next(filter(None, ends), [])


def _follow(folder: Path, parts: tuple[str, ...]) -> list[Path]:
    if not parts:
        return [folder]
    if not folder.is_dir():
        return []
    if (exact := folder / parts[0]).exists() and (found := _follow(exact, parts[1:])):
        return found
    children = [child for child in sorted(folder.iterdir()) if child.name.casefold() == parts[0].casefold()]
    return [path for child in children for path in _follow(child, parts[1:])]
