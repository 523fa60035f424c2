"""Opens the EEG recordings of a BIDS root, with the participants, channels and events from its sidecar files."""

import csv
import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegjax.data.targets import natural_order
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats import open_with_header
from eegjax.readers.formats.annotations import cut_to_recording, split_joints
from eegjax.readers.formats.channel_table import ChannelTable
from eegjax.readers.formats.legacy_text import decode_names
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.listing.bids_physio import physio_channels
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import Annotation, Hints, Recording
from eegjax.readers.tables.decoding import decode_text

Row = Mapping[str, str]

_EXTENSIONS = [".edf", ".bdf", ".vhdr", ".set"]
_DESCRIBING_COLUMNS = ("trial_type", "stim_type", "value")
_UNRECORDED = "BAD_ACQ_SKIP"  # Marks the zeros that pad a file, which an events.tsv need not repeat.


def is_bids_root(folder: Path) -> bool:
    """Whether the folder has the file that BIDS requires at its top."""
    return (folder / "dataset_description.json").is_file()


def open_bids(root: Path, hints: Hints) -> tuple[list[Entry], dict[Path, Recording]]:
    """Returns an entry for each recording, and the recordings by path."""
    import mne_bids  # Slow to import, and most sources do not need it.

    with noting_warnings(root) as search_notes:
        found = mne_bids.find_matching_paths(
            root, datatypes="eeg", suffixes="eeg", extensions=_EXTENSIONS, ignore_nosub=True
        )
        found = sorted(found, key=lambda bids_path: natural_order(bids_path.basename))
        paths = [Path(bids_path.fpath) for bids_path in found]
    if not found:
        raise UserError(f"The BIDS root {root} has no sub-*/eeg/*_eeg file in EDF, BDF, BrainVision or EEGLAB format.")
    tables = _Tables(root, hints.encoding, notes=search_notes)
    entries, recordings = [], {}
    for bids_path, path in zip(found, paths, strict=True):
        if not path.exists():
            raise _not_downloaded(path)
        subject, session = bids_path.subject, bids_path.session or ""
        columns = tables.columns_of(path, subject, session) | {"task": bids_path.task or "", "run": bids_path.run or ""}
        entries.append(Entry(origin=str(path), path=path, subject=subject, session=session, columns=columns))
        recordings[path] = _open_with_sidecars(path, hints, tables)
    return entries, recordings


@dataclasses.dataclass
class _Tables:
    """Finds and reads a root's sidecar files, each only once.

    Attributes:
        notes: The notes from reading sidecars that have not been attached to a recording yet.
    """

    root: Path
    encoding: str | None
    notes: list[Note]
    _rows: dict[Path, list[Row]] = dataclasses.field(default_factory=dict)

    def rows(self, path: Path | None) -> list[Row]:
        """Returns a table's rows, with names in lower case and "n/a" as empty. An absent table has none."""
        if path is None or not (path.exists() or path.is_symlink()):
            return []
        if path not in self._rows:
            self._rows[path], notes = _read_tsv(path, self.encoding)
            self.notes += notes
        return self._rows[path]

    def inherited(self, path: Path, ending: str) -> list[Path]:
        """Returns the sidecars that apply to a recording by BIDS's inheritance principle, the most specific last."""
        entities = set(path.name.split("_")[:-1])
        folders = [folder for folder in reversed(path.parents) if folder.is_relative_to(self.root)]
        levels = [
            [file for file in folder.glob(f"*{ending}") if file.name.split("_")[-1] == ending] for folder in folders
        ]
        return [
            sidecar
            for level in levels
            for sidecar in sorted(level, key=lambda file: (file.name.count("_"), file.name))
            if set(sidecar.name.split("_")[:-1]) <= entities
        ]

    def nearest(self, path: Path, ending: str) -> Path | None:
        """Returns the most specific sidecar that applies to a recording, or None."""
        return next(reversed(self.inherited(path, ending)), None)

    def columns_of(self, path: Path, subject: str, session: str) -> dict[str, str]:
        """Returns the recording's cells in the tables of participants, sessions and scans. A later table wins."""
        scans = self.nearest(path, "scans.tsv")
        lookups = [
            (self.root / "participants.tsv", "participant_id", (f"sub-{subject}", subject)),
            (self.nearest(path, "sessions.tsv"), "session_id", (f"ses-{session}", session)),
            (scans, "filename", (path.relative_to(scans.parent).as_posix(),) if scans else ()),
        ]
        columns: dict[str, str] = {}
        for table, column, names in lookups:
            rows = [row for row in self.rows(table) if row.get(column, "?").replace("\\", "/") in names]
            rows = [row for row in rows if row.get("participant_id", subject) in (f"sub-{subject}", subject)]
            # A person may have a row for each session. A column on which the remaining rows disagree is not used.
            rows = [row for row in rows if row.get("session_id") in (f"ses-{session}", session)] or rows
            for name, cell in (rows[0] if rows else {}).items():
                agreed = cell if all(row[name] == cell for row in rows) else ""
                columns[name] = agreed or columns.get(name, "")
        return columns


def _not_downloaded(path: Path) -> UserError:
    return UserError(f"{path} is a link to content that has not been downloaded. Fetch it, as with datalad get.")


def _read_tsv(path: Path, encoding: str | None) -> tuple[list[Row], list[Note]]:
    if not path.exists():
        raise _not_downloaded(path)
    content = path.read_bytes()
    if b"\0" in content:  # UTF-16, as Excel saves it.
        content = decode_text(path, content, encoding).encode()
    lines, notes = decode_names(path, content.splitlines(), encoding)
    header = next((line for line in lines if line.strip()), "")
    separator = next((mark for mark in "\t;," if mark in header), "\t")  # A spreadsheet may have saved it as CSV.
    # Line by line, so that a stray quotation mark cannot swallow the rows below it.
    cells = [next(csv.reader([line.lstrip("\ufeff")], delimiter=separator), []) for line in lines]
    filled = [(number, [cell.strip() for cell in row]) for number, row in enumerate(cells, 1) if "".join(row).strip()]
    names = [name.lower() for name in filled[0][1]] if filled else []
    rows: list[Row] = []
    for number, row in filled[1:]:
        if any(row[len(names) :]):
            raise UserError(f"Row {number} of {path} has more cells than its header. Remove the stray separator.")
        padded = zip(names, [*row, *[""] * len(names)], strict=False)
        rows.append({name: "" if cell == "n/a" else cell for name, cell in padded if name})
    return rows, notes


def _open_with_sidecars(path: Path, hints: Hints, tables: _Tables) -> Recording:
    channel_table = ChannelTable(tables.rows(tables.nearest(path, "channels.tsv")))
    recording = open_with_header(path, hints, channel_table=channel_table)
    assert recording.sfreq is not None
    notes = [*recording.notes, *_rate_notes(tables.inherited(path, "eeg.json"), recording.sfreq)]
    if events_path := tables.nearest(path, "events.tsv"):
        clock = recording.clock or Clock.steady(recording.num_samples, recording.sfreq)
        listed, skipped = _annotations(events_path, tables.rows(events_path))
        unrecorded = [mark for mark in recording.annotations if mark.description == _UNRECORDED]
        unrecorded = [mark for mark in unrecorded if mark[:3] not in {event[:3] for event in listed}]
        events, joints = split_joints([*listed, *unrecorded], clock)
        events, cut_notes = cut_to_recording(events_path, events, clock)
        notes = [*(note for note in notes if "annotation(s)" not in note.message), *skipped, *cut_notes]
        joints = tuple(sorted({*joints, *recording.joints}))
        recording = dataclasses.replace(recording, annotations=events, joints=joints)
    beside, physio_notes = physio_channels(recording, lambda file: tables.inherited(file, "physio.json"))
    notes, tables.notes = [*notes, *physio_notes, *tables.notes], []
    return dataclasses.replace(recording, notes=tuple(notes), body=(*recording.body, *beside))


def _rate_notes(sidecars: Sequence[Path], sfreq: float) -> list[Note]:
    for sidecar in reversed(sidecars):
        try:
            stated = float(json.loads(sidecar.read_bytes())["SamplingFrequency"])
        except (OSError, ValueError, TypeError, KeyError):
            continue  # The sidecar serves only this check, so a broken one must not stop the recording's use.
        message = f"An eeg.json states {stated:g} Hz, but its recording {sfreq:g} Hz, which was used."
        return [] if math.isclose(stated, sfreq, rel_tol=1e-3) else [Note("warning", message)]
    return []


def _annotations(path: Path, rows: Sequence[Row]) -> tuple[list[Annotation], list[Note]]:
    """Returns the events, described as by mne-bids: a type with several values is "type/value"."""
    if rows and "onset" not in rows[0]:
        raise UserError(f"{path} has no column onset. Name its columns onset and duration, with tabs between them.")
    timed = [row for row in rows if not math.isnan(_seconds(path, row, "onset"))]
    column = next((name for name in _DESCRIBING_COLUMNS if any(row.get(name) for row in timed)), "")
    values: dict[str, set[str]] = {}
    for row in timed:
        values.setdefault(row.get(column, ""), set()).add(row.get("value", ""))
    marks = []
    for row in timed:
        name, duration = row.get(column, ""), _seconds(path, row, "duration")
        description = f"{name}/{row['value'] or 'na'}" if name and len(values[name]) > 1 else name
        marks.append(Annotation(_seconds(path, row, "onset"), duration if duration > 0 else 0.0, description, row))
    untimed = len(rows) - len(timed)
    return marks, [Note("skipped", "Rows of events.tsv without an onset were left out.", untimed)] if untimed else []


def _seconds(path: Path, row: Row, column: str) -> float:
    try:
        if math.isinf(seconds := float(row.get(column, "").replace(",", ".") or "nan")):
            raise ValueError(seconds)
    except ValueError as error:
        raise UserError(f"{path} has the {column} {row[column]!r}. Give seconds as a number, or n/a.") from error
    return seconds
