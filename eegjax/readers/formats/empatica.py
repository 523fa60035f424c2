"""Exports of the Empatica E4 wristband: a folder or a zip with a CSV file for each signal, or one of these files.

A signal's first row is its start, as Unix time or as a date, and its second row is its rate.
"""

import contextlib
import datetime
import functools
import io
import itertools
import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from eegjax.data.body.sensors import CELSIUS, MICROSIEMENS, MOTION, PER_MINUTE, BodyChannel
from eegjax.data.cache import caching, digest
from eegjax.errors import UserError
from eegjax.readers.recordings.cached_samples import cached_path, read_cached_row
from eegjax.readers.recordings.recording import Annotation, Hints, Recording, blaming, damaged, files_digest
from eegjax.readers.tables.archives import unzip_table
from eegjax.readers.tables.decoding import decode_text, read_bytes
from eegjax.readers.tables.rows import row_error


class _Signal(NamedTuple):
    kind: str
    unit: str
    names: tuple[str, ...]
    scale: float = 1


_SIGNALS = {
    "bvp": _Signal("ppg", "", ("BVP",)),
    "hr": _Signal("ppg", PER_MINUTE, ("HR",)),
    "eda": _Signal("eda", MICROSIEMENS, ("EDA",)),
    "temp": _Signal("temperature", CELSIUS, ("TEMP",)),
    "acc": _Signal(MOTION, "g", ("ACC_x", "ACC_y", "ACC_z"), 1 / 64),
}
_TAGS = "tags"
_FILE_NAME = re.compile(rf"(?!\.)(?:.*[\W_])?({'|'.join([*_SIGNALS, _TAGS])})\.csv", re.IGNORECASE)
# A start and then a rate, each perhaps once for every axis.
_HEADER = re.compile(
    rb"\W*(\d{10}|\d{4}-\d\d-\d\d[ T])[^\r\n]*\s+"
    rb'"?(?P<rate>(1|4|32|64)([.,]0+)?)([",; \t]+(?P=rate))*[",; \t]*[\r\n]'
)
_VERSION = 1  # Raise this whenever the same files would give other samples or times.
_MAX_BYTES = 2**30
_MOST_SECONDS_APART = 60  # The device starts its signals together, and the heart rate 10 s later.
_AS_EXPORTED = "Use the file as it was exported."

Text = Callable[[], str]


def is_export(path: Path) -> bool:
    """Returns whether a folder, archive or table is from an E4."""
    if path.is_dir():
        return any((match := _match(name)) and match[1].lower() != _TAGS for name in _listing(path))
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        with path.open("rb") as file:
            return _has_header(file)
    if path.suffix.lower() == ".zip":
        # The reader of tables says what is wrong with an archive that does not open.
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
            if len(names := list(filter(_match, archive.namelist()))) > 1:
                return True
            with archive.open((names or archive.namelist())[0]) as member:
                return _has_header(member)
    return False


def _has_header(file: IO[bytes]) -> bool:
    return bool(_HEADER.match(file.read(512).replace(b"\0", b"")))  # Without its zero bytes, UTF-16 matches too.


def open_export(path: Path, hints: Hints) -> Recording:
    """Returns the signals, with an event for each press of the button: "tag 1" lasts until "tag 2", and so on."""
    with blaming(path):
        files = _files(path, hints.encoding)
        key = digest(_VERSION, "e4", files_digest([shown for shown, _ in files.values()] if path.is_dir() else [path]))
        key = digest(key, list(files))
        headers = {name: _cached(key, name, *files[name]) for name in _SIGNALS if name in files}
        presses = _presses(*files[_TAGS]) if _TAGS in files else []
    zero = min(start for start, *_ in headers.values())
    if late := [name for name, (start, *_) in headers.items() if start - zero > _MOST_SECONDS_APART]:
        raise UserError(
            f"{files[late[0]][0]} starts {headers[late[0]][0] - zero:,.0f} s after another signal of its export. Keep "
            "each recording in a folder of its own, and do not save its files from a spreadsheet, which rounds times."
        )
    body = []
    for name, (start, rate, count) in headers.items():
        for row, channel in enumerate((signal := _SIGNALS[name]).names):
            read = functools.partial(read_cached_row, path, cached_path(digest(key, name)), row, signal.scale)
            body.append(BodyChannel(channel, signal.kind, signal.unit, rate, count, key, read, start - zero))
    sfreq = max(channel.sfreq for channel in body)
    seconds = max(channel.onset + channel.num_samples / channel.sfreq for channel in body)
    edges = [*sorted({press - zero for press in presses}), seconds]
    tags = [
        Annotation(onset, max(min(end, seconds) - onset, 0), f"tag {number}")
        for number, (onset, end) in enumerate(itertools.pairwise(edges), start=1)
    ]
    return Recording.of_body(path, "Empatica E4", body, sfreq, round(seconds * sfreq), key, annotations=tuple(tags))


def _match(name: str) -> re.Match[str] | None:
    return _FILE_NAME.fullmatch(PurePosixPath(name).name)


def _listing(path: Path) -> list[str]:
    if path.is_dir():
        return sorted(file.name for file in path.iterdir())
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _files(path: Path, encoding: str | None) -> dict[str, tuple[Path, Text]]:
    """Returns each signal's file, as messages name it, and a function that gives its text."""
    is_zip = path.is_file() and path.suffix.lower() == ".zip"

    def text(name: str, shown: Path) -> str:
        if is_zip:
            return decode_text(shown, unzip_table(path, max_bytes=_MAX_BYTES, member=name), encoding)
        return decode_text(shown, read_bytes(shown, max_bytes=_MAX_BYTES), encoding) if shown.stat().st_size else ""

    files: dict[str, tuple[Path, Text]] = {}
    for name in _listing(path) if is_zip or path.is_dir() else [path.name]:
        if match := _match(name):
            if (signal := match[1].lower()) in files:
                raise UserError(f"{path} holds {files[signal][0].name} twice. Give each recording a folder of its own.")
            shown = path / name if is_zip or path.is_dir() else path
            files[signal] = shown, functools.partial(text, name, shown)
    if not files.keys() - {_TAGS}:
        raise UserError(
            f"{path} begins with a start time and a rate, as an Empatica E4's files do, but its name tells no signal. "
            "List the export's folder instead, with its files named EDA.csv, BVP.csv and so on."
        )
    return files


def _cached(key: str, name: str, path: Path, text: Text) -> tuple[float, float, int]:
    """Returns a signal's start, rate and length, once its samples are in the cache."""
    array_path = cached_path(digest(key, name))
    with contextlib.suppress(OSError, ValueError, EOFError):
        start, rate = json.loads(array_path.with_suffix(".json").read_text())
        return start, rate, np.load(array_path, mmap_mode="r").shape[1]
    start, rate, samples = _parse(path, text(), len(_SIGNALS[name].names))
    with caching(array_path.with_suffix(".json")) as json_draft, caching(array_path) as array_draft:
        np.save(array_draft, samples)
        json_draft.write_text(json.dumps([start, rate]))
    return start, rate, samples.shape[1]


def _parse(path: Path, text: str, width: int) -> tuple[float, float, np.ndarray]:
    text = text.replace('"', "")
    # With one column, or with other separators, a comma within a line is a decimal mark.
    if width == 1 or re.search("[;\t]", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text).replace(";", ",").replace("\t", ",")
    lines = ((number, line[0]) for number, line in enumerate(re.finditer("(?m)^.*$", text), start=1))
    first = list(itertools.islice(((number, line) for number, line in lines if line.strip(" ,")), 3))
    if len(first) < 3:
        raise damaged(path, "it has no samples")
    (start_row, start), (rate_row, rate) = ((number, line.split(",")[0].strip()) for number, line in first[:2])
    if not re.fullmatch(r"[\d.]+([eE]\+?\d)?\d?", rate) or pd.to_numeric(rate, errors="coerce") not in range(1, 1000):
        _seconds(path, start_row, start)
        raise row_error(path, rate_row, f"it should be the sampling rate, but is {rate[:40]!r}. {_AS_EXPORTED}")
    options = {"header": None, "skiprows": rate_row, "skipinitialspace": True, "skip_blank_lines": False}
    cells = pd.read_csv(io.StringIO(text), names=range(width + 1), index_col=False, low_memory=False, **options)
    cells = cells.replace(r"^\s*$", np.nan, regex=True)
    values = cells.apply(pd.to_numeric, errors="coerce")
    if (faulty := (values.isna() & cells.notna()).any(axis=1) | cells[width].notna()).any():
        problem = f"it should hold {width} number{'s' * (width > 1)}. {_AS_EXPORTED}"
        raise row_error(path, rate_row + 1 + int(faulty.argmax()), problem)
    is_blank = np.array([not line.strip(" ,") for line in text.split("\n")[rate_row : rate_row + len(values)]])
    return _seconds(path, start_row, start), float(rate), values.to_numpy(np.float32)[~is_blank, :width].T.copy()


def _presses(path: Path, text: Text) -> list[float]:
    cells = (re.sub(r"(?<=\d),(?=\d)", ".", line).strip(' \t,;"') for line in text().split("\n"))
    return [_seconds(path, number, cell) for number, cell in enumerate(cells, start=1) if cell]


def _seconds(path: Path, row: int, cell: str) -> float:
    """Returns Unix time. A date without a zone is in UTC, as the device's own times are."""
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"\d{9,10}(\.\d*)?|\d\.\d{9,}[eE]\+?0*9", cell):  # With fewer digits, seconds are lost.
            return float(cell)
        if re.search(r"\d:\d\d:\d\d", cell):
            date = datetime.datetime.fromisoformat(cell)
            return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
    problem = f"it should be a time such as 1644227574.000000 or 2022-02-07 09:52:54, but is {cell[:40]!r}"
    raise row_error(path, row, f"{problem}. {_AS_EXPORTED}")
