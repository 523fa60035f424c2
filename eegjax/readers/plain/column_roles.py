"""Decides what each column of a signal table or an array is: EEG, a clock, a counter, markers, or something else."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.errors import UserError
from eegjax.readers.plain.exports import contents_of_export
from eegjax.readers.plain.headsets import recognise
from eegjax.readers.plain.screening import screen
from eegjax.readers.plain.stamps import best_timing, is_named_as_clock, is_named_as_counter, is_unix_time
from eegjax.readers.plain.table_contents import Contents, Roles, unusable_clock
from eegjax.readers.recordings.markers import few_runs, is_named_as_markers
from eegjax.readers.tables.signals import SignalTable, as_numbers

_MAX_UNNAMED_CHANNELS = 384
_FEWEST_SAMPLES = 64


def contents_of_array(path: Path, array: np.ndarray, names: list[str] | None, kind: str) -> Contents:
    """Returns the contents of a two-dimensional array in either orientation."""
    channels_first = len(array) == len(names) if names else _time_axis(path, array.shape) == 1
    array = array if channels_first else array.T
    return _screened(dict(zip(names or _numbered(len(array)), array, strict=True)), {}, kind, by_position=not names)


def contents_of_table(path: Path, table: SignalTable) -> Contents:
    """Returns the contents of a table, by its device's layout if it has a known one."""
    if found := recognise(table):
        return contents_of_export(path, table, *found)
    labels = [label for label, cells in table.columns.items() if cells.dtype == float or label in table.faults]
    numeric = {label: as_numbers(table.columns[label]) for label in labels}
    if by_position := not any(isinstance(label, str) for label in table.columns):
        shape = len(labels), len(table.columns[next(iter(table.columns))])
        if not table.faults and _time_axis(path, shape) == 0:
            return contents_of_array(path, np.stack(list(numeric.values()), axis=1), None, "table")
    names = dict(zip(labels, _numbered(len(labels)) if by_position else map(str, labels), strict=True))
    texts = {
        names.get(label, label if isinstance(label, str) else f"column {label + 1}"): cells
        for label, cells in table.columns.items()
        if cells.dtype != float
    }
    by_name = {names[label]: samples for label, samples in numeric.items()}
    contents = _screened(by_name, texts, "table", by_position=by_position)
    roles = contents.roles
    roles.doubtful += [names[label] for label in table.unnamed if names[label] not in roles.not_eeg]
    roles.microvolts = {names[label]: factor for label, factor in table.microvolts.items() if label in names}
    roles.faults = {names[label]: str(error).removeprefix(str(path)) for label, error in table.faults.items()}
    return contents


def _screened(
    numeric: Mapping[str, np.ndarray], texts: Mapping[str, pd.Series], kind: str, *, by_position: bool
) -> Contents:
    not_eeg, doubtful = screen(numeric, by_position=by_position)
    roles = Roles(kind, list(numeric), not_eeg, doubtful, by_position=by_position, headerless=by_position)
    cells = {name: pd.Series(values, dtype=float, copy=False) for name, values in numeric.items() if name in not_eeg}
    cells |= {
        name: pd.Series(numeric[name]) for name in numeric if is_named_as_markers(name) or is_named_as_clock(name)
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
    for name, column in cells.items():
        if name not in clocks and (runs := few_runs(column, always=is_named_as_markers(name))):
            (roles.markers if is_named_as_markers(name) else roles.other_codes)[name] = runs
    return Contents(list(numeric.values()), roles, stamps, lost)


def _numbered(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def _time_axis(path: Path, shape: tuple[int, ...]) -> int:
    axes = [axis for axis in (0, 1) if shape[1 - axis] <= _MAX_UNNAMED_CHANNELS and shape[axis] >= _FEWEST_SAMPLES]
    if len(axes) != 1:
        raise UserError(
            f"Cannot tell which axis of {path} is time: it holds {shape[0]} by {shape[1]} values. "
            "Save it as a CSV file with one column per channel and the channels' names in the first row."
        )
    return axes[0]
