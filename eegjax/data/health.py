"""Signal quality checks: duplicated trials, flat or clipped channels, and implausible units."""

import collections
import contextlib
import dataclasses
import hashlib
import json
import threading
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from datasets_tfds.workers import in_threads
from eegjax.data.cache import atomic_path, cache_root, digest
from eegjax.data.trials import Note, SignalReader, Trials, describe_trial
from eegjax.errors import first_few
from eegjax.progress import Progress

_VERSION = 1  # Raise this whenever `_examine` changes.
_FLAT_SHARE = 0.9  # Of samples that equal the one before.
_SATURATED_SHARE = 0.05  # Of samples that lie at the channel's lowest or highest value.
_FEWEST_SATURATED = 20
# Scalp EEG varies by 5-100 µV. Millivolts or nanovolts would be a factor of 1000 away.
_PLAUSIBLE_MICROVOLTS = (0.3, 3000.0)
_EXAMPLES = 3


@dataclasses.dataclass(frozen=True)
class _Findings:
    """One trial's quality checks. Channels are given as indices; `amplitude` is the median channel's SD."""

    samples_digest: str
    flat: list[int]
    saturated: list[int]
    amplitude: float


def health_notes(trials: Trials, *, progress: Progress | None = None) -> list[Note]:
    """Returns warnings about unfiltered trials. Each trial is read once, and its findings are cached."""
    if trials.features:
        return []
    rows, reading = [row for _, row in trials.table.iterrows()], threading.Lock()

    def examine(index: int) -> _Findings:
        def read() -> np.ndarray:
            with reading:  # Readers need not be thread-safe.
                return trials.readers[index]()

        return _remembered_findings(rows[index], read)

    findings, names = [], [describe_trial(row) for row in rows]
    for found in in_threads(examine, range(len(rows))):
        findings.append(found)
        if progress is not None:
            progress(len(findings), len(trials))
    return [
        *_copies(findings, names),
        *_bad_channels("flat", [found.flat for found in findings], names, trials.ch_names),
        *_bad_channels("saturated", [found.saturated for found in findings], names, trials.ch_names),
        *_wrong_unit(findings, names),
    ]


def _remembered_findings(row: pd.Series, reader: SignalReader) -> _Findings:
    path = cache_root() / "eegjax_health" / f"{digest(_VERSION, row['key'], row['start'], row['stop'])}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return _Findings(**json.loads(path.read_text()))
    breaks = row.get("breaks")
    findings = _examine(breaks.usable(reader()) if breaks else reader()[:, row["start"] : row["stop"]])
    with contextlib.suppress(OSError), atomic_path(path) as temporary:  # This cache is optional.
        temporary.write_text(json.dumps(dataclasses.asdict(findings)))
    return findings


def _examine(signal: Float[np.ndarray, "channel time"]) -> _Findings:
    signal = np.ascontiguousarray(signal, dtype=np.float32)
    samples = signal.shape[1]
    flat = (signal[:, 1:] == signal[:, :-1]).sum(1) >= _FLAT_SHARE * (samples - 1)
    at_limits = ((signal == signal.min(1, keepdims=True)) | (signal == signal.max(1, keepdims=True))).sum(1)
    saturated = ~flat & (at_limits >= max(_SATURATED_SHARE * samples, _FEWEST_SATURATED))
    live = signal[~flat & np.isfinite(signal).all(1)]
    return _Findings(
        samples_digest=hashlib.sha256(signal.data).hexdigest(),
        flat=np.flatnonzero(flat).tolist(),
        saturated=np.flatnonzero(saturated).tolist(),
        amplitude=float(np.median(live.std(1, dtype=float))) if len(live) else float("nan"),
    )


def _copies(findings: Sequence[_Findings], names: Sequence[str]) -> Iterator[Note]:
    by_samples = collections.defaultdict(list)
    for found, name in zip(findings, names, strict=True):
        by_samples[found.samples_digest].append(name)
    for copies in by_samples.values():
        if len(copies) > 1:
            message = f"These trials have identical samples, which leaks across folds; keep one: {_some(copies)}."
            yield Note("warning", message, len(copies))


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
