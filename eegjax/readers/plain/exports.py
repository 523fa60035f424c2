"""Reads a table that a headset's software exported, using its layout from `headsets`."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.data.breaks import true_runs
from eegjax.readers.plain.headsets import Device
from eegjax.readers.plain.stamps import best_timing, read_stamps
from eegjax.readers.plain.table_contents import Contents, Roles, unusable_clock
from eegjax.readers.recordings.markers import few_runs
from eegjax.readers.recordings.recording import Marker
from eegjax.readers.tables.signals import SignalTable, as_numbers

Cells = Mapping[str, pd.Series]

_MISSING = r"(?i)nan|n/?a|null|"  # How these programs write a sample that they did not get.
_LONGEST_WAIT_SECONDS = 1.5  # From an event's row to the next sample. Events may be stamped in whole seconds.


def contents_of_export(path: Path, table: SignalTable, device: Device, names: list[str]) -> Contents:
    """Returns the contents of a table that has this device's layout, in which its columns have these names."""
    cells, labels = dict(zip(names, table.columns.values(), strict=True)), dict(zip(names, table.columns, strict=True))
    faults = {name: table.faults[label] for name, label in labels.items() if label in table.faults}
    numbered = [name for name in names if cells[name].dtype == float or name in faults]
    eeg = [name for name in _named(device.eeg, cells) if name in numbered]
    empty = [cells[name].isna() if cells[name].dtype == float else cells[name] == "" for name in eeg]
    is_sample = ~np.all(empty, axis=0) if device.event_rows and eeg else np.ones(len(cells[names[0]]), bool)
    rows = slice(None) if is_sample.all() else is_sample
    numeric = {name: as_numbers(cells[name])[rows] for name in numbered}

    roles = Roles(
        kind=device.name,
        ch_names=numbered,
        not_eeg=[name for name in numbered if name not in eeg],
        doubtful=[],
        headerless=device.name_columns is not None,
        sfreq=device.rate_in(table.title + ",".join(names)),
        usual_sfreq=device.usual_sfreq,
        all_microvolts=device.microvolts,
        if_slow=device.if_slow,
        microvolts={name: table.microvolts[label] for name, label in labels.items() if label in table.microvolts},
        faults={
            name: str(error).removeprefix(str(path))
            for name, error in faults.items()
            if name not in eeg or not _only_lacks_samples(cells[name], numeric[name], rows)
        },
    )
    roles.microvolts |= dict.fromkeys(eeg if device.factor != 1 else (), device.factor)
    _add_missing(roles, {name: numeric[name] for name in eeg})
    passed_over = {*eeg, *_named(device.internal, cells)}
    _add_codes(roles, device, {name: column for name, column in cells.items() if name not in passed_over}, is_sample)
    clocks = {name: cells[name][rows] for name in _named(device.clock, cells)}
    stamps, lost = best_timing(clocks, [cells[name][rows] for name in _named(device.counter, cells)])
    if clocks and stamps is None and lost is None:
        roles.warnings.append(unusable_clock(next(iter(clocks))))
    return Contents(list(numeric.values()), roles, stamps, lost)


def _named(pattern: str, cells: Cells) -> list[str]:
    return [name for name in cells if re.fullmatch(pattern, name, re.IGNORECASE)]


def _only_lacks_samples(cells: pd.Series, values: np.ndarray, rows: slice | np.ndarray) -> bool:
    """Whether all that is wrong with a faulty column is that some of its cells are empty or NaN."""
    is_complete = cells.dtype == float and cells.notna().all()
    words = cells[rows][~np.isfinite(values)].astype("str").fillna("")
    return not is_complete and bool(words.str.fullmatch(_MISSING).all())


def _add_missing(roles: Roles, eeg: Mapping[str, np.ndarray]) -> None:
    # A sample that one channel lacks is dropped from all, so a mostly empty channel is marked as faulty instead.
    for name in (name for name, values in eeg.items() if np.isnan(values).mean() > 0.5):
        roles.faults[name] = f": column {name!r} is mostly empty. Leave it out with data.channels."
    is_nan = [np.isnan(samples) for name, samples in eeg.items() if name not in roles.faults]
    missing = np.any(is_nan or [np.zeros(1, bool)], axis=0)
    roles.events += [(start, stop - start, "BAD_missing") for start, stop in true_runs(missing).tolist()]


def _add_codes(roles: Roles, device: Device, cells: Cells, is_sample: np.ndarray) -> None:
    """Adds the runs of the marker columns, and of others that hold a few values, counted in samples and not in rows."""
    sample_of_row = np.concatenate([[0], np.cumsum(is_sample)]).tolist()

    def in_samples(runs: list[Marker]) -> list[Marker]:
        edges = ((sample_of_row[run.start], sample_of_row[run.start + run.length], run.description) for run in runs)
        return [Marker(start, stop - start, code) for start, stop, code in edges]

    marker_columns = _named(device.markers, cells)
    for name in marker_columns:
        runs = [run for run in few_runs(cells[name], always=True) if re.fullmatch(device.codes, run.description)]
        for ends in _named(device.marker_ends, cells):
            runs = _as_intervals(runs, as_numbers(cells[ends]))
        if in_gaps := _set_in_gaps(runs, device, cells, is_sample):
            codes = ", ".join(dict.fromkeys(run.description for run in in_gaps))
            roles.warnings.append(f"Markers that were set during a gap in the recording were left out: {codes}.")
        roles.markers[name] = in_samples([run for run in runs if run not in in_gaps])
    for name, column in cells.items():
        if name not in marker_columns and (runs := few_runs(column, always=False)):
            roles.other_codes[name] = in_samples(runs)


def _set_in_gaps(runs: list[Marker], device: Device, cells: Cells, is_sample: np.ndarray) -> list[Marker]:
    """Returns the markers that were set during a gap: on a row without EEG, and long before the next sample."""
    samples = np.flatnonzero(is_sample)
    alone = [run for run in runs if not is_sample[run.start] and run.start < samples.max(initial=0)]
    clock = next(iter(_named(device.clock, cells)), None)
    if not (alone and clock and (stamps := read_stamps(clock, cells[clock]))):
        return []
    waits = (stamps.values[samples[np.searchsorted(samples, run.start)]] - stamps.values[run.start] for run in alone)
    return [run for run, wait in zip(alone, waits, strict=True) if wait > _LONGEST_WAIT_SECONDS]


def _as_intervals(runs: list[Marker], numbers: np.ndarray) -> list[Marker]:
    """Merges each start marker with its end marker, which has the same number negated, into one with a length."""
    ends = {-numbers[row]: row for row in np.flatnonzero(numbers < 0).tolist()}
    starts = (run for run in runs if not numbers[run.start] < 0)
    return [run._replace(length=max(ends.get(numbers[run.start], 0) - run.start, run.length)) for run in starts]
