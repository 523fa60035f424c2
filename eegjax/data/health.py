"""Signal quality checks: copied trials, padding, flat or clipped channels, and implausible units."""

import contextlib
import dataclasses
import hashlib
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction

import numpy as np
import pandas as pd
import scipy.sparse.csgraph

from datasets_tfds.workers import in_threads
from eegjax.data.breaks import true_runs
from eegjax.data.cache import atomic_path, cache_root, digest
from eegjax.data.copies import Landmarks, Signal, find_landmarks, find_overlaps
from eegjax.data.trials import ID_COLUMNS, Note, Trials, describe_trial
from eegjax.errors import first_few
from eegjax.progress import Progress

_VERSION = 2  # Raise this whenever `_examine` changes.
_FLAT_SHARE = 0.9  # Of samples that equal the one before.
_SATURATED_SHARE = 0.05  # Of samples that lie at the channel's lowest or highest value.
_FEWEST_SATURATED = 20
_STILL_SECONDS, _FEWEST_STILL = 0.05, 8  # For no longer than that, a coarse signal may stand still by chance.
# Scalp EEG varies by 5-100 µV. Millivolts or nanovolts would be a factor of 1000 away.
_PLAUSIBLE_MICROVOLTS = (0.3, 3000.0)
_EXAMPLES, _MOST_COPIES_NAMED = 3, 20


@dataclasses.dataclass(frozen=True)
class _Findings:
    """One trial's quality checks. Channels are given as indices; `amplitude` is the median channel's SD.

    Attributes:
        still: The first and last sample of each stretch in which no channel changes, as in padding.
    """

    samples_digest: str
    flat: list[int]
    saturated: list[int]
    amplitude: float
    still: list[list[int]]
    landmarks: Landmarks


def health_notes(trials: Trials) -> list[Note]:
    """Returns warnings about unfiltered trials."""
    return list(examined(trials).notes[len(trials.notes) :])


def examined(trials: Trials, *, progress: Progress | None = None, warn: bool = True) -> Trials:
    """Returns unfiltered trials with warnings, and with the columns `recorded_sfreq`, `flat`, `still` and `copy`.

    Each trial is read once, and the findings of files are cached.

    Args:
        warn: If False, only copies get a warning.
    """
    if not trials.eeg or trials.features:
        return trials
    rows, reading = [row for _, row in trials.table.iterrows()], threading.Lock()

    def read(index: int) -> Signal:
        with reading:  # Readers need not be thread-safe.
            signal, row = trials.readers[index](), rows[index]
        return breaks.usable(signal) if (breaks := row.get("breaks")) else signal[:, row["start"] : row["stop"]]

    def examine(index: int) -> _Findings:
        def find() -> _Findings:
            return _examine(read(index), rows[index]["sfreq"])

        return find() if trials.in_memory else _remembered(rows[index], find)

    findings, names = [], [describe_trial(row) for row in rows]
    for found in in_threads(examine, range(len(rows))):
        findings.append(found)
        if progress is not None:
            progress(len(findings), len(trials))
    table = trials.table.assign(
        recorded_sfreq=trials.table["sfreq"],
        flat=[" ".join(map(str, found.flat)) for found in findings],
        still=[_in_seconds(found.still, row) for found, row in zip(findings, rows, strict=True)],
        copy=_copies(trials, findings, read),
    )
    faults = [
        *_bad_channels("flat", [found.flat for found in findings], names, trials.ch_names),
        *_bad_channels("saturated", [found.saturated for found in findings], names, trials.ch_names),
        *_wrong_unit(findings, names),
    ]
    return dataclasses.replace(trials, table=table).with_notes(*copy_notes(table["copy"], names), *faults * warn)


def _remembered(row: pd.Series, find: Callable[[], _Findings]) -> _Findings:
    path = cache_root() / "eegjax_health" / f"{digest(_VERSION, row['key'], row['start'], row['stop'])}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return _Findings(**json.loads(path.read_text()))
    findings = find()
    with contextlib.suppress(OSError), atomic_path(path) as temporary:  # This cache is optional.
        temporary.write_text(json.dumps(vars(findings)))
    return findings


def _examine(signal: Signal, sfreq: float) -> _Findings:
    signal = np.ascontiguousarray(signal, dtype=np.float32)
    samples, repeats = signal.shape[1], signal[:, 1:] == signal[:, :-1]
    flat = repeats.sum(1) >= _FLAT_SHARE * (samples - 1)
    still = true_runs(repeats.all(0))
    at_limits = ((signal == signal.min(1, keepdims=True)) | (signal == signal.max(1, keepdims=True))).sum(1)
    saturated = ~flat & (at_limits >= max(_SATURATED_SHARE * samples, _FEWEST_SATURATED))
    live = signal[~flat & np.isfinite(signal).all(1)]
    return _Findings(
        samples_digest=hashlib.sha256(signal.data).hexdigest(),
        flat=np.flatnonzero(flat).tolist(),
        saturated=np.flatnonzero(saturated).tolist(),
        amplitude=float(np.median(live.std(1, dtype=float))) if len(live) else float("nan"),
        still=still[np.diff(still).ravel() >= max(_STILL_SECONDS * sfreq, _FEWEST_STILL)].tolist(),
        landmarks=find_landmarks(signal, sfreq),
    )


def _in_seconds(stretches: Sequence[Sequence[int]], row: pd.Series) -> list[list[float]]:
    """Returns the times since the stimulus began, given samples of what was examined."""
    samples = np.array(stretches, int).reshape(-1, 2)
    if breaks := row.get("breaks"):
        samples = breaks.joined(Fraction(1)).times(samples) - row["start"]
    return (samples / row["sfreq"]).tolist()


def _copies(trials: Trials, findings: Sequence[_Findings], read: Callable[[int], Signal]) -> np.ndarray:
    """Returns a number that is equal for trials that hold the same signal, wholly or in part."""
    table = trials.table
    lengths, sessions = (table["stop"] - table["start"]).to_numpy(), table[ID_COLUMNS[:3]].to_numpy()
    recordings = np.asarray(table.get("timeline", table.get("recording", np.zeros(len(table)))))

    def matters(first: int, second: int, lag: int) -> bool:
        """Epochs of one recording may overlap a little, of which their reader warns."""
        is_inside = min(0, spare := lengths[first] - lengths[second]) <= lag <= max(0, spare)
        return is_inside or recordings[first] != recordings[second] or (sessions[first] != sessions[second]).any()

    firsts: dict[str, int] = {}
    # Trials without any signal are all alike, and give nothing away about each other.
    pairs = [
        (row if np.isnan(found.amplitude) else firsts.setdefault(found.samples_digest, row), row)
        for row, found in enumerate(findings)
    ]
    landmarks = [found.landmarks * (first == row) for found, (first, row) in zip(findings, pairs, strict=True)]
    pairs += find_overlaps(landmarks, table["sfreq"].to_numpy(), read, matters)
    links = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), shape=(len(table),) * 2)
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1]


def copy_notes(copies: pd.Series, names: Sequence[str]) -> Iterator[Note]:
    """Yields warnings that name the trials which share a number."""
    groups = [rows for rows in copies.groupby(copies).indices.values() if len(rows) > 1]
    for rows in groups[:_MOST_COPIES_NAMED]:
        listed = _some([names[row] for row in rows])
        message = "These trials are identical, or rounded or trimmed copies, which leaks across folds; keep one"
        yield Note("warning", f"{message}: {listed}.", len(rows))
    if others := groups[_MOST_COPIES_NAMED:]:
        yield Note("warning", "Further trials are copies of each other.", sum(map(len, others)))


def _bad_channels(
    fault: str, channels: Sequence[list[int]], names: Sequence[str], ch_names: Sequence[str]
) -> Iterator[Note]:
    if affected := [name for name, indices in zip(names, channels, strict=True) if indices]:
        listed = ", ".join(ch_names[index] for index in sorted({index for indices in channels for index in indices}))
        message = f"Trials have {fault} channels ({listed}), which data.channels can leave out: {_some(affected)}."
        yield Note("warning", message, len(affected))


def _wrong_unit(findings: Sequence[_Findings], names: Sequence[str]) -> Iterator[Note]:
    amplitudes, (lowest, highest) = np.array([found.amplitude for found in findings]), _PLAUSIBLE_MICROVOLTS
    for size, suspect in [("small", amplitudes < lowest), ("large", amplitudes > highest)]:
        if suspect.any():
            message = (
                f"Trials vary by about {np.median(amplitudes[suspect]):.2g} microvolts, too {size} for EEG. Check the "
                f"files' unit (data.unit, or --unit in predict, sets it where a file states none): "
                f"{_some(np.array(names)[suspect].tolist())}."
            )
            yield Note("warning", message, int(suspect.sum()))


def _some(names: Sequence[str]) -> str:
    return first_few(names, _EXAMPLES, separator="; ")
