"""Finds the list of events among the variables of a MAT or NumPy file. Each toolbox has its own names for it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.errors import first_few
from eegjax.readers.plain.variables import Variables, as_column, as_matrix, called, hot_column, is_numeric, texts_of
from eegjax.readers.recordings.markers import code_name, with_gdf_marks
from eegjax.readers.recordings.recording import REJECTED, Annotation

# The fields of the Berlin toolbox and BioSig, of EEGLAB, of FieldTrip and of BNCI Horizon's files, in this order.
_POSITIONS = ("pos", "latency", "sample", "trial")
_CODES = ("y", "typ", "value", "type", "code", "label", "labels")
_DURATIONS = ("dur", "duration")
_OF_EVENTS = r"(events?|markers?|mrk|triggers?|trig|stims?)"
_LEAST_SAMPLES_APART = 4


class Listed(NamedTuple):
    """A file's events in samples from 0, a warning if their unit was guessed, and why others could not be read."""

    events: Sequence[Annotation] = ()
    warning: str = ""
    unread: str = ""


def find_events(variables: Variables, num_samples: int, sfreq: float | None, *, first_sample: int) -> Listed:
    """Returns the first list of events that has a known layout.

    Args:
        first_sample: The number that the file gives to the first sample.
    """
    structs: dict[str, dict[str, Any]] = {}
    for name, value in variables.items():
        struct, _, field = name.lower().rpartition(".")
        structs.setdefault(struct, {})[field] = value
    for struct, fields in structs.items():
        if struct.endswith("mrk") and "pos" not in fields and is_numeric(fields.get("time")) and sfreq:
            fields["pos"] = np.round(fields["time"] * sfreq / 1000)  # The newer Berlin toolbox counts milliseconds.
        if not struct.endswith("urevent") and (events := list(_of_fields(fields, num_samples, first_sample))):
            return Listed(with_gdf_marks(events, num_samples) if "typ" in fields else events)

    lists = {name: value for name, value in called(variables, _OF_EVENTS).items() if is_numeric(value)}
    lists = {name: value for name, value in lists.items() if np.size(value) > 1 and num_samples not in np.shape(value)}
    for name, value in lists.items():
        if name.lower().endswith("stims") and value.shape[-1] == 3 and sfreq:  # OpenViBE: seconds, code and duration.
            zero = next((np.ravel(times)[0] for times in called(variables, "sampletime").values()), 0)
            rows = np.atleast_2d(value).tolist()
            marks = [Annotation((at - zero) * sfreq, seconds * sfreq, code_name(code)) for at, code, seconds in rows]
            return Listed(with_gdf_marks(marks, num_samples))
        if found := _of_matrix(name, value, num_samples, sfreq, first_sample):
            return found
    unread = [
        *lists,
        *(struct for struct, fields in structs.items() if called({struct: 0}, _OF_EVENTS) and _holds(fields)),
    ]
    way_out = "Save them as a struct mrk with the samples in pos and the codes in y, or list them in the manifest."
    return Listed(unread=f"The events in {first_few(unread, 3)} have no known layout. {way_out}" if unread else "")


def _holds(fields: Variables) -> bool:
    return any(is_numeric(value) and np.size(value) > 1 for value in fields.values())


def _of_fields(fields: Variables, num_samples: int, first_sample: int) -> Iterator[Annotation]:
    positions = next((fields[name] for name in _POSITIONS if is_numeric(fields.get(name))), None)
    if positions is None or np.squeeze(positions).ndim > 1 or not 0 < (count := np.size(positions)) < num_samples / 2:
        return
    starts = np.ravel(positions).astype(float) - first_sample
    if not np.isfinite(starts).all() or starts.max() < _LEAST_SAMPLES_APART * count:  # These only number something.
        return
    columns = [codes for name in _CODES if name in fields and (codes := _codes(fields, name, count)) is not None]
    durations = (as_column(fields.get(name), count) for name in _DURATIONS)
    lengths = np.nan_to_num(next((cells for cells in durations if is_numeric(cells)), np.zeros(count)))  # type: ignore[arg-type]
    rejected = as_column(fields.get("artifacts"), count)
    for index, (start, following) in enumerate(zip(starts.tolist(), [*starts[1:].tolist(), num_samples], strict=True)):
        # FieldTrip's events have a value, or else a type alone.
        if name := next(filter(None, (code_name(codes[index]).strip() for codes in columns)), ""):
            yield Annotation(start, float(lengths[index]) if lengths[index] > 1 else 0.0, name)
            if rejected is not None and rejected[index]:
                yield Annotation(start, following - start, REJECTED)


def _codes(fields: Variables, name: str, count: int) -> np.ndarray | None:
    if (matrix := as_matrix(fields[name], count)) is None or (hot := hot_column(matrix)) is None or matrix.shape[1] < 2:
        return as_column(fields[name], count)
    names = texts_of(fields.get("classname"))
    return np.array(names, object)[hot.astype(int)] if len(names) == matrix.shape[1] else hot + 1


def _of_matrix(
    name: str, matrix: np.ndarray, num_samples: int, sfreq: float | None, first_sample: int
) -> Listed | None:
    """Reads a row for each event, if exactly one column rises as times do, and exactly one repeats a few codes."""
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        return None
    columns = list((matrix if len(matrix) < matrix.shape[1] else matrix.T).astype(float))
    times = [column for column in columns if (np.diff(column) > 0).all() and (np.diff(column) != 1).any()]
    codes = [column for column in columns if 1 < len(set(column)) < len(column) and not (column % 1).any()]
    if len(times) != 1 or len(codes) != 1:
        return None
    if sfreq and times[0][-1] * sfreq <= num_samples:
        starts, unit = times[0] * sfreq, "seconds"
    elif times[0][-1] <= num_samples and not (times[0] % 1).any():
        starts, unit = times[0] - first_sample, f"samples, counted from {first_sample}"
    else:
        return None
    events = [Annotation(start, 0, code_name(code)) for start, code in zip(starts.tolist(), codes[0], strict=True)]
    return Listed(
        events,
        f"The times in the variable {name} were taken for {unit}. If they are not, list the trials in the manifest.",
    )
