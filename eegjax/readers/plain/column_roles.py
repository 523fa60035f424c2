"""Decides what each column of a signal table or an array is: EEG, a clock, a counter, markers, or something else."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.errors import UserError
from eegjax.readers.plain.exports import contents_of_export
from eegjax.readers.plain.headsets import recognise
from eegjax.readers.plain.misfits import find_misfit
from eegjax.readers.plain.stamps import best_timing, is_named_as_clock, is_named_as_counter, is_unix_time
from eegjax.readers.plain.table_contents import Contents, Roles, unusable_clock
from eegjax.readers.recordings.channel_names import eeg_names
from eegjax.readers.recordings.id_names import is_named_like_an_id, role_of
from eegjax.readers.recordings.markers import few_runs, is_named_as_markers
from eegjax.readers.recordings.screening import screen
from eegjax.readers.tables.signals import SignalTable, as_numbers

_MAX_UNNAMED_CHANNELS = 384
FEWEST_SAMPLES = 64


def contents_of_array(
    array: Float[np.ndarray, "channel time"], names: list[str] | None, kind: str, beside: Mapping[str, pd.Series]
) -> Contents:
    """Returns the contents of an array. `beside` has the columns that are known to be no channels."""
    numeric = dict(zip(names or _numbered(len(array)), array, strict=True))
    return _screened(numeric, {}, kind, by_position=not names, beside=beside)


def contents_of_table(path: Path, table: SignalTable) -> Contents:
    """Returns the contents of a table, by its device's layout if it has a known one."""
    if found := recognise(table):
        return contents_of_export(path, table, *found)
    labels = [label for label, cells in table.columns.items() if cells.dtype == float or label in table.faults]
    numeric = {label: as_numbers(table.columns[label]) for label in labels}
    if by_position := not any(isinstance(label, str) for label in table.columns):
        shape = len(labels), len(table.columns[next(iter(table.columns))])
        if not table.faults and time_axis(path, shape) == 0:
            return contents_of_array(np.stack(list(numeric.values()), axis=1), None, "table", {})
    names = dict(zip(labels, _numbered(len(labels)) if by_position else map(str, labels), strict=True))
    texts = {
        names.get(label, label if isinstance(label, str) else f"column {label + 1}"): cells
        for label, cells in table.columns.items()
        if cells.dtype != float
    }
    by_name = {names[label]: samples for label, samples in numeric.items()}
    contents = _screened(by_name, texts, "table", by_position=by_position, beside={})
    roles = contents.roles
    roles.doubtful += [names[label] for label in table.unnamed if names[label] not in roles.not_eeg]
    roles.microvolts = {names[label]: factor for label, factor in table.microvolts.items() if label in names}
    roles.faults = {names[label]: str(error).removeprefix(str(path)) for label, error in table.faults.items()}
    return contents


def _screened(
    numeric: Mapping[str, np.ndarray],
    texts: Mapping[str, pd.Series],
    kind: str,
    *,
    by_position: bool,
    beside: Mapping[str, pd.Series],
) -> Contents:
    ids = [name for name in numeric if is_named_like_an_id(name) and not by_position]
    not_eeg, doubtful = screen({name: numeric[name] for name in numeric if name not in ids}, by_position=by_position)
    not_eeg += ids
    roles = Roles(kind, list(numeric), not_eeg, doubtful, by_position=by_position, headerless=by_position)
    cells = {name: pd.Series(values, dtype=float, copy=False) for name, values in numeric.items() if name in not_eeg}
    cells |= {
        name: pd.Series(numeric[name])
        for name in numeric
        if is_named_as_markers(name) or is_named_as_clock(name) or is_named_like_an_id(name)
    }
    cells |= texts
    if by_position:
        clocks = [name for name in cells if name in texts or name == "ch1" or is_unix_time(numeric[name])]
        counters = [name for name in cells if name == "ch1"]
    else:
        clocks, counters = list(filter(is_named_as_clock, cells)), list(filter(is_named_as_counter, cells))
    stamps, lost = best_timing({name: cells[name] for name in clocks}, [cells[name] for name in counters])
    if clocks and not by_position and stamps is None and lost is None:
        roles.warnings.append(unusable_clock(clocks[0]))
    times = [name for name in ids if is_unix_time(numeric[name]) and role_of(name) == "epoch"]
    _add_codes(
        roles, {name: column for name, column in (cells | dict(beside)).items() if name not in (*clocks, *times)}
    )
    roles.misfit = find_misfit(numeric, {**texts, **beside}, eeg_names(list(numeric), not_eeg))
    return Contents(list(numeric.values()), roles, stamps, lost)


def _add_codes(roles: Roles, cells: Mapping[str, pd.Series]) -> None:
    """Adds the runs of the marker columns, and of the others that hold their values for a while."""
    for name, column in cells.items():
        # What is named like both, such as "stimulus", is an id where it fills its column, and else holds pulses.
        is_id = bool(role_of(name)) and (column.notna() & ~column.isin([0, "0", ""])).mean() > 0.5
        if runs := few_runs(column, always=is_named_as_markers(name) and not is_id):
            roles.markers |= {name: runs} if is_named_as_markers(name) else {}
            roles.other_codes |= {name: runs} if is_id or not is_named_as_markers(name) else {}
    # An id gives the classes only where nothing else does.
    roles.markers = {
        name: runs for name, runs in roles.markers.items() if name not in roles.other_codes
    } or roles.markers


def _numbered(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def time_axes(shape: tuple[int, ...]) -> list[int]:
    """Returns the axes of a matrix that could be time, judging by their lengths."""
    return [axis for axis in (0, 1) if shape[1 - axis] <= _MAX_UNNAMED_CHANNELS and shape[axis] >= FEWEST_SAMPLES]


def time_axis(path: Path, shape: tuple[int, ...]) -> int:
    """Returns the one of `time_axes`, or raises a `UserError`."""
    if len(axes := time_axes(shape)) != 1:
        raise UserError(
            f"Cannot tell which axis of {path} is time: it holds {shape[0]} by {shape[1]} values. "
            "Save it as a CSV file with one column per channel and the channels' names in the first row."
        )
    return axes[0]
