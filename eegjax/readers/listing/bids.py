"""Opens the EEG recordings of a BIDS root, with the participants, channels and events from its sidecar files."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.targets import natural_order
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats import open_with_header
from eegjax.readers.formats.channel_table import ChannelTable
from eegjax.readers.formats.event_tables import Row, annotations_of, read_rows
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.listing.bids_physio import physio_channels
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.annotations import cut_to_recording, split_joints
from eegjax.readers.recordings.recording import Hints, Recording

_EXTENSIONS = [".edf", ".bdf", ".vhdr", ".set"]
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
            if not path.exists():
                raise _not_downloaded(path)
            self._rows[path], notes = read_rows(path, self.encoding)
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


def _open_with_sidecars(path: Path, hints: Hints, tables: _Tables) -> Recording:
    channel_table = ChannelTable(tables.rows(tables.nearest(path, "channels.tsv")))
    recording = open_with_header(path, hints, channel_table=channel_table)
    assert recording.sfreq is not None
    notes = [*recording.notes, *_rate_notes(tables.inherited(path, "eeg.json"), recording.sfreq)]
    if events_path := tables.nearest(path, "events.tsv"):
        clock = recording.clock_or_steady(recording.sfreq)
        listed, skipped = annotations_of(events_path, tables.rows(events_path))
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
