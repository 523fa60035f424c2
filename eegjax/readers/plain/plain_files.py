"""Recordings in formats without an EEG header: text tables of samples, and bare arrays."""

import contextlib
import dataclasses
import functools
import json
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eegjax.data.body.sensors import MICROVOLTS, BodyChannel, kind_of_channel
from eegjax.data.cache import caching, digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.files import require_unpackable
from eegjax.readers.plain.column_roles import contents_of_table
from eegjax.readers.plain.headsets import ENOBIO_TITLE
from eegjax.readers.plain.named_arrays import contents_of_variables
from eegjax.readers.plain.stamps import Stamps, clock_of
from eegjax.readers.plain.table_contents import Contents, Roles
from eegjax.readers.recordings.annotations import split_joints
from eegjax.readers.recordings.cached_samples import cached_path, read_cached, read_cached_row
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import (
    MICROVOLTS_PER_UNIT,
    Annotation,
    Hints,
    Marker,
    Recording,
    blaming,
    damaged,
    files_digest,
)
from eegjax.readers.tables import read_signal_table

PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".easy", ".zip", ".npy", ".npz")

# Part of the key by which stored runs identify their data. Raise it only if the same columns and rows would give
# other samples.
_SAMPLES_VERSION = 1
_SLOWEST_WAVEFORM_HZ = 50
_MOST_INFO_BYTES = 2**20


def open_plain(path: Path, hints: Hints) -> Recording:
    """Returns the recording in a signal table or a NumPy file."""
    if path.suffix.lower() in (".npy", ".npz"):
        return cached_recording(path, lambda: contents_of_variables(path, _load_arrays(path)), hints)
    with blaming(path):
        description = _description_beside(path)

    def parse() -> Contents:
        table = read_signal_table(path, encoding=hints.encoding)
        contents = contents_of_table(path, table._replace(title=table.title + description))
        if path.suffix.lower() == ".easy" and contents.roles.kind != "Enobio":
            raise UserError(f"{path} lacks the columns that NIC writes. Put its .info file beside it, or export EDF.")
        contents.roles.warnings += table.warnings
        return contents

    return cached_recording(path, parse, hints, described_by=description)


def _description_beside(path: Path) -> str:
    """Enobio's tables have their channels and their rate in an `.info` file."""
    info = path.with_suffix(".info")
    text = info.read_text("latin-1") if info.is_file() and info.stat().st_size < _MOST_INFO_BYTES else ""
    text = text if "EEG sampling rate" in text else ""
    return f"{text}\n{ENOBIO_TITLE}" if text or path.suffix.lower() == ".easy" else ""


def cached_recording(path: Path, parse: Callable[[], Contents], hints: Hints, *, described_by: str = "") -> Recording:
    """Returns a recording whose samples come from a cached array, so that the file is parsed only once."""
    with blaming(path):
        key = digest(_SAMPLES_VERSION, files_digest([path]), path.suffix.lower(), hints.encoding)
    array_path = cached_path(digest(key, described_by))
    if (stored := _load(array_path)) is None:
        with blaming(path):
            stored = parse()
        if not stored.signal or not len(stored.signal[0]):
            raise damaged(path, "it holds no numbers")
        _store(stored, array_path)
    roles, num_samples = stored.roles, len(stored.signal[0])
    clock = clock_of(stored.stamps, stored.lost, sfreq=roles.sfreq or hints.sfreq)
    if roles.if_slow and clock and clock.rate < _SLOWEST_WAVEFORM_HZ:
        raise UserError(
            f"By its time stamps, {path} has {clock.rate:.2g} rows a second, too few for a waveform. {roles.if_slow}"
        )
    # A short recording's stamps may not settle the rate. The device's usual one is then taken, if they agree with it.
    is_usual = not hints.sfreq and clock and roles.usual_sfreq and clock.agrees_with(roles.usual_sfreq)
    sfreq = roles.usual_sfreq if is_usual and clock and clock.nominal_rate is None else roles.sfreq
    unit = "uV" if roles.all_microvolts else hints.unit or "uV"
    scales = np.array([roles.microvolts.get(name, MICROVOLTS_PER_UNIT[unit]) for name in roles.ch_names])
    eeg = [name for name in roles.ch_names if name not in roles.not_eeg]
    events, joints = _events(roles, clock, num_samples, sfreq or hints.sfreq)
    body = []
    for row, name in enumerate(roles.ch_names):
        in_name = re.fullmatch(r".*?(?:[(\[](.+)[)\]]|[ _]([uµ]S|bpm))?", name, re.DOTALL)
        stated = MICROVOLTS if name in roles.microvolts else (in_name and (in_name[1] or in_name[2])) or ""
        read = functools.partial(read_cached_row, path, array_path, row, roles.microvolts.get(name, 1))
        body.append(BodyChannel(name, kind_of_channel(name), stated, 0, num_samples, key, read))
    return Recording(
        path=path,
        kind=roles.kind,
        sample_path=path,
        ch_names=tuple(roles.ch_names),
        not_eeg=frozenset(roles.not_eeg),
        doubtful=frozenset(roles.doubtful),
        faults={name: f"{path}{problem}" for name, problem in roles.faults.items()},
        by_position=roles.by_position,
        headerless=roles.headerless,
        sfreq=sfreq,
        clock=clock,
        num_samples=num_samples,
        key=digest(key, unit, *roles.microvolts.items()),
        read=functools.partial(read_cached, path, array_path, scales),
        annotations=events,
        joints=joints,
        unread_events=roles.unread_events and f"{path}: {roles.unread_events}",
        misfit=roles.misfit and f"{path} {roles.misfit}",
        read_markers=functools.partial(_as_markers, roles.markers),
        other_codes=_as_markers(roles.other_codes),
        stated_units=frozenset(roles.microvolts.get(name, 1.0 if roles.all_microvolts else None) for name in eeg),
        notes=tuple(Note("warning", message) for message in roles.warnings),
        body=tuple(body),
    )


def _as_markers(runs: dict[str, list]) -> dict[str, list[Marker]]:
    return {name: [Marker(*run) for run in column_runs] for name, column_runs in runs.items()}


def _events(
    roles: Roles, clock: Clock | None, count: int, sfreq: float | None
) -> tuple[tuple[Annotation, ...], tuple[int, ...]]:
    """Returns the listed events in seconds, and the joints."""
    if not roles.events or not (sfreq := sfreq or (clock.nominal_rate if clock else None)):
        return (), ()
    clock = (clock or Clock.steady(count, sfreq)).at_rate(sfreq)
    marks = (
        Annotation(onset := clock.seconds_at(start), clock.seconds_at(start + length) - onset, description)
        for start, length, description in roles.events
        if math.isfinite(start)
    )
    return split_joints(marks, clock)


def _store(contents: Contents, array_path: Path) -> None:
    """Writes the columns as the rows of one array, and beside it the timing and the roles."""
    signal, roles, stamps, lost = contents
    count, dtype = len(signal[0]), np.result_type(*signal)
    timing = {"in_seconds": stamps and stamps.in_seconds, "counted": lost is not None}
    with caching(array_path.with_suffix(".json")) as roles_draft, caching(array_path) as array_draft:
        with array_draft.open("wb") as file:  # Row by row, since stacking them would double the memory.
            header = {"descr": dtype.str, "fortran_order": False, "shape": (len(signal), count)}
            np.lib.format.write_array_header_1_0(file, header)
            for row in signal:
                file.write(np.ascontiguousarray(row, dtype).data)
        with caching(array_path.with_suffix(".npz")) as timing_draft:
            np.savez(timing_draft, stamps=stamps.values if stamps else [], lost=[] if lost is None else lost)
        roles_draft.write_text(json.dumps(dataclasses.asdict(roles) | {"timing": timing}))


def _load(array_path: Path) -> Contents | None:
    with contextlib.suppress(Exception):  # Whatever is wrong with a cache, the file is parsed again.
        roles = json.loads(array_path.with_suffix(".json").read_text())
        timing = roles.pop("timing")
        with array_path.with_suffix(".npz").open("rb") as file, np.load(file) as arrays:
            stamps = None if timing["in_seconds"] is None else Stamps(arrays["stamps"], timing["in_seconds"])
            lost = arrays["lost"] if timing["counted"] else None
        return Contents(list(np.load(array_path, mmap_mode="r")), Roles(**roles), stamps, lost)
    return None


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if not (start := file.read(6)).startswith((b"\x93NUMPY", b"PK")):
            raise damaged(path, "it is not a NumPy file")
    try:
        if not start.startswith(b"PK"):  # Mapping checks the header against the size.
            return {"an array": np.load(path, mmap_mode="r", allow_pickle=False)}
        require_unpackable(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise UserError(
            f"{path} holds Python objects, which are never unpickled. Save numbers, and texts with .astype(str)."
        ) from error
