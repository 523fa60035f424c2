"""What each column of a signal table or an array is: EEG, a clock, a counter, markers, or something else."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegjax.errors import UserError
from eegjax.readers.devices import Device, recognise
from eegjax.readers.markers import is_named_as_markers, runs_of
from eegjax.readers.recording import Marker
from eegjax.readers.screening import screen
from eegjax.readers.stamps import (
    Stamps,
    counter_losses,
    is_named_as_clock,
    is_named_as_counter,
    is_unix_time,
    read_stamps,
)
from eegjax.readers.tables import SignalTable

_MAX_UNNAMED_CHANNELS = 384
_FEWEST_SAMPLES = 64
_MAX_CODES = 1000
_SHORTEST_MEAN_RUN = 8
_MISSING = r"(?i)nan|n/?a|null|"


@dataclasses.dataclass
class Roles:
    """What is known of a file's numeric columns. It is cached as JSON beside their samples.

    Attributes:
        faults: For each column that cannot serve as a channel, the error's message after the file's path.
        microvolts: For each column that states its unit, the factor that converts it to microvolts.
        all_microvolts: Whether the layout fixes the unit.
        markers, other_codes: The runs of each marker column, and of each other column that holds a few values.
        missing: The runs of samples that the device did not deliver, each a start and a stop.
        The others are as in `Recording` and `Device`.
    """

    kind: str
    ch_names: list[str]
    not_eeg: list[str]
    doubtful: list[str]
    by_position: bool = False
    headerless: bool = False
    sfreq: float | None = None
    usual_sfreq: float | None = None
    all_microvolts: bool = False
    if_slow: str = ""
    microvolts: dict[str, float] = dataclasses.field(default_factory=dict)
    faults: dict[str, str] = dataclasses.field(default_factory=dict)
    markers: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    other_codes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    missing: list[Any] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


class Contents(NamedTuple):
    """A file's numeric columns and their roles, its time stamps, and the samples that its counter shows as lost."""

    signal: list[np.ndarray]
    roles: Roles
    stamps: Stamps | None
    lost: np.ndarray | None


def contents_of_array(path: Path, array: np.ndarray, names: list[str] | None, kind: str) -> Contents:
    """Returns the contents of a two-dimensional array in either orientation."""
    array = array if names and len(array) == len(names) else array.T if names else _channels_first(path, array)
    return _screened(dict(zip(names or _numbered(len(array)), array, strict=True)), {}, kind, by_position=not names)


def contents_of_table(path: Path, table: SignalTable) -> Contents:
    """Returns the contents of a table, by its device's layout if it has a known one."""
    if found := recognise(table):
        return _of_device(path, table, *found)
    labels = [label for label, cells in table.columns.items() if cells.dtype == float or label in table.faults]
    numeric = {label: _as_numbers(table.columns[label]) for label in labels}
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
    contents = _screened({names[label]: own for label, own in numeric.items()}, texts, "table", by_position=by_position)
    roles = contents.roles
    roles.doubtful += [names[label] for label in table.unnamed if names[label] not in roles.not_eeg]
    roles.microvolts = {names[label]: own for label, own in table.microvolts.items() if label in names}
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
    stamps, lost = _timing({name: cells[name] for name in clocks}, [cells[name] for name in counters])
    if clocks and not by_position and stamps is None and lost is None:
        roles.warnings.append(f"The column {clocks[0]!r} is no usable clock, so the rate and gaps were not checked.")
    for name, own in cells.items():
        if name not in clocks and (runs := _few_runs(own, always=is_named_as_markers(name))):
            (roles.markers if is_named_as_markers(name) else roles.other_codes)[name] = runs
    return Contents(list(numeric.values()), roles, stamps, lost)


def _of_device(path: Path, table: SignalTable, device: Device, names: list[str]) -> Contents:
    def named(pattern: str) -> list[str]:
        return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]

    cells, labels = dict(zip(names, table.columns.values(), strict=True)), dict(zip(names, table.columns, strict=True))
    eeg = [name for name in named(device.eeg) if cells[name].dtype == float or labels[name] in table.faults]
    empty = [cells[name].isna() if cells[name].dtype == float else cells[name] == "" for name in eeg]
    is_sample = ~np.all(empty, axis=0) if device.event_rows and eeg else np.ones(len(cells[names[0]]), bool)
    rows = slice(None) if is_sample.all() else is_sample
    numeric = {
        name: _as_numbers(own)[rows]
        for name, own in cells.items()
        if own.dtype == float or labels[name] in table.faults
    }
    roles = Roles(device.name, list(numeric), [name for name in numeric if name not in eeg], [])
    roles.headerless, roles.sfreq = device.name_columns is not None, device.rate_in(table.title)
    roles.all_microvolts, roles.if_slow, roles.usual_sfreq = device.microvolts, device.if_slow, device.usual_sfreq
    roles.microvolts = {name: table.microvolts[label] for name, label in labels.items() if label in table.microvolts}
    for name in (name for name in numeric if labels[name] in table.faults):
        # An empty cell or NaN is how these programs write a sample that they did not get.
        words = cells[name][rows][~np.isfinite(numeric[name])].astype("str").fillna("")
        is_complete = cells[name].dtype == float and cells[name].notna().all()
        if name not in eeg or is_complete or not words.str.fullmatch(_MISSING).all():
            roles.faults[name] = str(table.faults[labels[name]]).removeprefix(str(path))
    # A channel that is mostly missing must not cost the others their samples.
    for name in (name for name in eeg if np.isnan(numeric[name]).mean() > 0.5):
        roles.faults[name] = f": column {name!r} is mostly empty. Leave it out with data.channels."
    missing = np.any([np.isnan(numeric[name]) for name in eeg if name not in roles.faults] or [[False]], axis=0)
    roles.missing = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()

    sample_of_row = np.concatenate([[0], np.cumsum(is_sample)]).tolist()
    for name, own in cells.items():
        if name in named(device.markers):
            runs = [run for run in _few_runs(own, always=True) if re.fullmatch(device.codes, run.description)]
            for ends in named(device.marker_ends):
                runs = _as_intervals(runs, _as_numbers(cells[ends]))
        elif name in eeg or not (runs := _few_runs(own, always=False)):
            continue
        placed = [
            (first := sample_of_row[start], sample_of_row[start + size] - first, code) for start, size, code in runs
        ]
        (roles.markers if name in named(device.markers) else roles.other_codes)[name] = placed
    stamps, lost = _timing(
        {name: cells[name][rows] for name in named(device.clock)}, [cells[name][rows] for name in named(device.counter)]
    )
    return Contents(list(numeric.values()), roles, stamps, lost)


def _as_intervals(runs: list[Marker], numbers: np.ndarray) -> list[Marker]:
    """Returns the markers without those that end an interval, which give it its length instead."""
    ends = {-numbers[row]: row for row in np.flatnonzero(numbers < 0).tolist()}
    starts = (run for run in runs if not numbers[run.start] < 0)
    return [run._replace(length=max(ends.get(numbers[run.start], 0) - run.start, run.length)) for run in starts]


def _timing(clocks: Mapping[str, pd.Series], counters: list[pd.Series]) -> tuple[Stamps | None, np.ndarray | None]:
    """Returns the finest of the clocks, and the losses by the first counter."""
    found = []
    for name, cells in clocks.items():
        if (stamps := read_stamps(name, cells)) and not stamps.in_seconds and _counts_samples(stamps.values):
            counters = [*counters, cells]
        elif stamps:
            found.append(stamps)
    losses = (counter_losses(_as_numbers(cells)) for cells in counters)
    return max(found, key=_quality, default=None), next((own for own in losses if own is not None), None)


def _quality(stamps: Stamps) -> tuple[bool, bool, int]:
    """Of several clocks, one may hold just the milliseconds, and go back every second."""
    steps = np.diff(stamps.values)
    return stamps.in_seconds, int((steps < -0.5).sum()) < 3, int((steps > 0).sum())


def _counts_samples(values: np.ndarray) -> bool:
    return bool((np.diff(values) == 1).mean() > 0.9) or bool(
        (values % 1 == 0).all() and np.ptp(values) < 256 < len(values)
    )


def _few_runs(cells: pd.Series, *, always: bool) -> list[Marker]:
    """Returns a column's runs if it could hold classes: a few values, which unless `always` are held for a while."""
    if cells.nunique() > _MAX_CODES or not len(cells):
        return []
    codes = cells.to_numpy(float) if pd.api.types.is_numeric_dtype(cells) else cells.to_numpy(object)
    changes = np.count_nonzero(np.diff(pd.factorize(codes)[0]))
    return runs_of(codes) if always or changes * _SHORTEST_MEAN_RUN < len(codes) else []


def _as_numbers(cells: pd.Series) -> np.ndarray:
    if cells.dtype == float:
        return cells.to_numpy()
    return pd.to_numeric(cells.astype("str").str.replace(",", "."), errors="coerce").to_numpy(float)


def _numbered(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def _channels_first(path: Path, array: np.ndarray) -> np.ndarray:
    return array if _time_axis(path, array.shape) == 1 else array.T


def _time_axis(path: Path, shape: tuple[int, ...]) -> int:
    axes = [axis for axis in (0, 1) if shape[1 - axis] <= _MAX_UNNAMED_CHANNELS and shape[axis] >= _FEWEST_SAMPLES]
    if len(axes) != 1:
        raise UserError(
            f"Cannot tell which axis of {path} is time: it holds {shape[0]} by {shape[1]} values. "
            "Save it as a CSV file with one column per channel and the channels' names in the first row."
        )
    return axes[0]
