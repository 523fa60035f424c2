"""Cropping, filtering and resampling with MNE's filters, one cached file per trial."""

import dataclasses
import functools
import math
import threading
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import mne
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from eegjax.data.body.body_features import Part
from eegjax.data.breaks import Breaks
from eegjax.data.derived import derive
from eegjax.data.targets import keep_trials
from eegjax.data.trials import BODY, Note, Trials, describe_trial
from eegjax.errors import UserError
from eegjax.progress import Progress

Samples = Float[np.ndarray, "channel time"]

_VERSION = 1  # Raise this whenever the same settings would give other samples.
_BUTTERWORTH_ORDER = 8
_NOTCH_SLOPE_HZ = 0.5
_MAX_PAD_SECONDS = 120
_LOWEST_HZ, _HIGHEST_HZ = 1e-4, 100_000


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The preprocessing settings of one trial."""

    source_sfreq: float
    start: int
    stop: int
    l_freq: float | None
    h_freq: float | None
    notch_freq: float | None
    sfreq: float
    breaks: Breaks | None

    @property
    def identity(self) -> dict[str, object]:
        """The cache key. It omits `breaks`, which the trial's key, `start` and `stop` already determine."""
        return {name: value for name, value in vars(self).items() if name != "breaks"}

    @property
    def parts(self) -> list[tuple[int, int]]:
        """The `(start, stop)` of each continuous segment. Segments are filtered separately."""
        return [(piece.start, piece.stop) for piece in self.breaks.pieces] if self.breaks else [(self.start, self.stop)]

    @property
    def ratio(self) -> Fraction:
        return Fraction(self.sfreq / self.source_sfreq).limit_denominator(100_000)

    @property
    def timed_parts(self) -> list[Part]:
        rate = self.source_sfreq
        return [Part(start / rate, stop / rate, round((stop - start) * self.ratio)) for start, stop in self.parts]

    @property
    def num_samples(self) -> int:
        return sum(part.num_samples for part in self.timed_parts)


def preprocess(
    trials: Trials,
    *,
    sfreq: float | None,
    l_freq: float | None,
    h_freq: float | None,
    notch_freq: float | None,
    start_seconds: float = 0,
    stop_seconds: float | None = None,
    last_seconds: float | None = None,
    progress: Progress | None = None,
) -> Trials:
    """Returns the trials cropped, band-passed, notched and resampled, as read-only memory maps of cached files.

    Each trial is filtered separately, so nothing leaks between trials. So is each segment of an interrupted trial,
    whose artefacts are dropped. `None` skips a step. Signals of the body stay as they are, and the column `parts` says
    which of their seconds are left.

    Args:
        start_seconds: Counted from the start of the stimulus, as is `stop_seconds`. A shorter trial keeps its own end.
            A negative value reaches into what was recorded before.
        last_seconds: Keeps no more than this much of the end of what those two leave.
        progress: Called with the number of trials done and the number to do, which leaves out those already cached.
    """
    filters = {"sfreq": sfreq, "l_freq": l_freq, "h_freq": h_freq, "notch_freq": notch_freq}
    trials, steps_of = _planned(trials, start_seconds, stop_seconds, last_seconds, **filters)
    trials, sfreq = _follow(trials, steps_of, progress), steps_of[0].sfreq
    if notch_freq and (count := sum(steps.notch_freq is None for steps in steps_of)):
        message = f"The {notch_freq:g} Hz notch was left out where it reaches the recording's Nyquist frequency."
        trials = trials.with_notes(Note("skipped", message, count))
    if h_freq and h_freq >= sfreq / 2:
        message = f"Resampling to {sfreq:g} Hz ends the band at {sfreq / 2:g} Hz, before data.h_freq ({h_freq:g} Hz)."
        trials = trials.with_notes(Note("warning", message, len(trials)))
    return trials


def outline(trials: Trials, **settings: Any) -> Trials:
    """Returns the trials with the rate and lengths that `preprocess` would give. It checks all, and reads nothing."""
    trials, steps_of = _planned(trials, **settings)
    table = _retimed(trials.table.assign(num_samples=[steps.num_samples for steps in steps_of]), steps_of)
    return dataclasses.replace(trials, table=table)


def _planned(
    trials: Trials,
    start_seconds: float,
    stop_seconds: float | None,
    last_seconds: float | None,
    *,
    sfreq: float | None,
    l_freq: float | None,
    h_freq: float | None,
    notch_freq: float | None,
) -> tuple[Trials, list[_Steps]]:
    """Returns the trials of which the crop leaves something, and the steps for each."""
    check_frequencies(sfreq=sfreq, l_freq=l_freq, h_freq=h_freq, notch_freq=notch_freq)
    check_crop(start_seconds, stop_seconds)
    sfreq = _only_rate(trials) if sfreq is None else sfreq
    steps_of = []
    for row in trials.table.to_dict("records"):
        _check_edges(row, sfreq=sfreq, l_freq=l_freq, h_freq=h_freq)
        start, stop = _crop(row, sfreq=sfreq, start_seconds=start_seconds, stop_seconds=stop_seconds)
        start = start if last_seconds is None else max(start, stop - round(last_seconds * row["sfreq"]))
        if sfreq > row["sfreq"] and (stop - start) * len(trials.ch_names) * sfreq / row["sfreq"] > MAX_VALUES_PER_TRIAL:
            raise UserError(
                f"At data.sfreq={sfreq:g}, {describe_trial(row)} has over {MAX_VALUES_PER_TRIAL:,} values. Lower it."
            )
        if breaks := row.get("breaks"):
            breaks = breaks.cropped(start, stop, shortest=2 * max(1, row["sfreq"] / sfreq))
        steps_of.append(
            _Steps(
                source_sfreq=float(row["sfreq"]),
                start=start,
                stop=stop,
                # As floats, so that 45 and 45.0 share a cache.
                l_freq=None if l_freq is None else float(l_freq),
                h_freq=None if h_freq is None else float(h_freq),
                notch_freq=float(notch_freq) if notch_freq and _notch_fits(notch_freq, row["sfreq"]) else None,
                sfreq=float(sfreq),
                breaks=breaks,
            )
        )

    if not (usable := np.array([bool(steps.parts) for steps in steps_of])).all():
        cause = "the crop leaves only gaps and BAD_ stretches"
        if not usable.any():
            raise UserError(f"No trial is usable: {cause}. Change data.start_seconds or data.stop_seconds.")
        note = Note("skipped", f"Trials were left out of which {cause}.", int((~usable).sum()))
        trials = keep_trials(trials.with_notes(note), usable, because=cause)
        steps_of = [steps for steps in steps_of if steps.parts]
    cropped_at = ([steps.start for steps in steps_of] - trials.table["start"]) / trials.table["sfreq"]
    return dataclasses.replace(trials, table=trials.table.assign(cropped_at=cropped_at)), steps_of


def check_frequencies(**frequencies: float | None) -> None:
    """Refuses values of `sfreq`, `l_freq`, `h_freq` and `notch_freq` that suit no recording."""
    for name, value in frequencies.items():
        lowest = 1 if name == "notch_freq" else 0  # A notch is about 1 Hz wide.
        if value is not None and not lowest < value < math.inf:
            raise UserError(f"data.{name} is {value}. Give a frequency above {lowest} Hz, or None to leave it out.")
        if value is not None and not _LOWEST_HZ <= value <= _HIGHEST_HZ:
            raise UserError(
                f"data.{name} is {value:g}, and the limits are {_LOWEST_HZ:g} and {_HIGHEST_HZ:,} Hz. Give one between."
            )
    l_freq, h_freq = frequencies["l_freq"], frequencies["h_freq"]
    if l_freq is not None and h_freq is not None and l_freq >= h_freq:
        raise UserError(f"data.l_freq ({l_freq:g} Hz) must be below data.h_freq ({h_freq:g} Hz).")


def check_crop(start_seconds: float, stop_seconds: float | None) -> None:
    """Refuses a crop that suits no trial."""
    if not math.isfinite(start_seconds):
        raise UserError(f"data.start_seconds is {start_seconds}. Give the seconds from the stimulus's start.")
    if stop_seconds is not None and not start_seconds < stop_seconds < math.inf:
        raise UserError(
            f"data.stop_seconds is {stop_seconds}. Give a time after data.start_seconds ({start_seconds:g}), "
            "or None for the whole trial."
        )


def _only_rate(trials: Trials) -> float:
    rates = sorted(trials.table["sfreq"].unique())
    if len(rates) != 1:
        listed = ", ".join(f"{rate:g}" for rate in rates)
        raise UserError(f"The trials were recorded at different rates ({listed} Hz). Set data.sfreq to one for all.")
    return float(rates[0])


def _check_edges(row: Mapping[str, Any], *, sfreq: float, l_freq: float | None, h_freq: float | None) -> None:
    for name, edge, rate in [("l_freq", l_freq, min(row["sfreq"], sfreq)), ("h_freq", h_freq, row["sfreq"])]:
        if edge is not None and edge >= rate / 2:
            raise UserError(
                f"data.{name} is {edge:g} Hz, but at {rate:g} Hz the Nyquist frequency of {describe_trial(row)} "
                f"is {rate / 2:g} Hz. Set data.{name} below that, or to None."
            )


def _crop(row: Mapping[str, Any], *, sfreq: float, start_seconds: float, stop_seconds: float | None) -> tuple[int, int]:
    onset, stop, rate = int(row["start"]), int(row["stop"]), float(row["sfreq"])
    if breaks := row.get("breaks"):  # Then the crop is in time, which gaps make longer than the signal.
        stop = breaks.recorded[-1].time + breaks.recorded[-1].stop - breaks.recorded[-1].start
    if (start := onset + round(start_seconds * rate)) < 0:
        raise UserError(
            f"data.start_seconds is {start_seconds:g}, but only {onset / rate:g} s are stored before "
            f"{describe_trial(row)}. Give {-onset / rate:g} or more."
        )
    if stop_seconds is not None:
        stop = min(stop, onset + round(stop_seconds * rate))
    if (stop - start) * min(1, sfreq / rate) < 2:
        raise UserError(
            f"Cropping leaves nothing of {describe_trial(row)}, which lasts {(row['stop'] - onset) / rate:g} s. "
            f"Change data.start_seconds ({start_seconds:g}) or data.stop_seconds ({stop_seconds})."
        )
    return start, stop


def _notch_fits(notch_freq: float, sfreq: float) -> bool:
    return notch_freq + _notch_reach(notch_freq) < sfreq / 2


def _notch_reach(notch_freq: float) -> float:
    # MNE's notch is 1/200 of its frequency wide, with a slope on each side.
    return notch_freq / 400 + _NOTCH_SLOPE_HZ


def _follow(trials: Trials, steps_of: list[_Steps], progress: Progress | None) -> Trials:
    reading = threading.Lock()  # Readers need not be thread-safe.

    def compute(row: int) -> Samples:
        if not trials.ch_names:
            return np.empty((0, steps_of[row].num_samples))
        with reading:
            parts = _read_parts(trials, row, steps_of[row])
        return np.concatenate([_apply(steps_of[row], part) for part in parts], axis=1, dtype=np.float32)

    # SciPy's filters release the GIL, so threads are enough. MNE's log level is global: set it once, around them all.
    with mne.use_log_level("error"):
        done = derive(
            trials,
            compute,
            identities=[("preprocessed", _VERSION, mne.__version__, steps.identity) for steps in steps_of],
            lengths=np.array([steps.num_samples for steps in steps_of]),
            threaded=True,
            progress=progress,
        )
    return dataclasses.replace(done, table=_retimed(done.table, steps_of))


def _retimed(table: pd.DataFrame, steps_of: list[_Steps]) -> pd.DataFrame:
    table = table.assign(sfreq=[steps.sfreq for steps in steps_of])
    if BODY in table:
        table = table.assign(parts=[steps.timed_parts for steps in steps_of])
    if "breaks" in table:
        table = table.assign(breaks=[steps.breaks and steps.breaks.joined(steps.ratio) for steps in steps_of])
    return table


def _read_parts(trials: Trials, row: int, steps: _Steps) -> list[Samples]:
    signal = trials.readers[row]()
    return [_checked(trials, row, signal[:, start:stop], stop - start) for start, stop in steps.parts]


def _checked(trials: Trials, row: int, part: Samples, length: int) -> Samples:
    signal, trial = np.array(part, dtype=np.float64, order="C"), describe_trial(trials.table.iloc[row])
    if signal.shape != (expected := (len(trials.ch_names), length)):
        raise UserError(f"The signal of {trial} has the shape {signal.shape}, not {expected}. Check its file.")
    if broken := [trials.ch_names[index] for index in np.flatnonzero(~np.isfinite(signal).all(axis=-1))]:
        raise UserError(
            f"The signal of {trial} has NaN or infinite samples in {', '.join(broken)}. "
            "Repair the file, annotate them as BAD_, or leave them out with data.channels or data.subjects."
        )
    return signal


def _apply(steps: _Steps, signal: Samples) -> Samples:
    # The resampler's ripple would turn an offset of thousands of microvolts into a tone.
    offset = signal.mean(axis=-1, keepdims=True)
    signal = signal - offset
    if steps.l_freq is not None or steps.h_freq is not None:
        signal = _band_pass(signal, sfreq=steps.source_sfreq, l_freq=steps.l_freq, h_freq=steps.h_freq)
    if steps.notch_freq is not None:
        signal = _notch(signal, sfreq=steps.source_sfreq, notch_freq=steps.notch_freq)
    if steps.ratio != 1:
        signal = _resample(signal, ratio=steps.ratio)[:, : round(signal.shape[1] * steps.ratio)]
    return signal + offset if steps.l_freq is None else signal


def _band_pass(signal: Samples, *, sfreq: float, l_freq: float | None, h_freq: float | None) -> Samples:
    sections, pad = _design_band_pass(sfreq, l_freq, h_freq)
    # MNE would pad by at most the trial's length, with a reflection about the end sample. That is a step of twice the
    # sample's value, on which a high-pass rings for seconds. A mirror image makes no step.
    return scipy.signal.sosfiltfilt(sections, _mirror(signal, pad), padlen=0)[:, pad:-pad]


def _notch(signal: Samples, *, sfreq: float, notch_freq: float) -> Samples:
    taps = _design_notch(sfreq, notch_freq)
    return scipy.signal.oaconvolve(_mirror(signal, len(taps) // 2), taps[None], mode="valid", axes=1)


def _mirror(signal: Samples, pad: int) -> Samples:
    return np.pad(signal, [(0, 0), (pad, pad)], mode="reflect")


# MNE's own filter functions design their filter at every call, which takes longer than filtering a short trial.
@functools.cache
def _design_band_pass(sfreq: float, l_freq: float | None, h_freq: float | None) -> tuple[np.ndarray, int]:
    """Returns the filter's second-order sections, and the length of its ringing in samples."""
    butterworth = {"order": _BUTTERWORTH_ORDER, "ftype": "butter", "output": "sos", "padlen": 0}
    sections = mne.filter.create_filter(None, sfreq, l_freq, h_freq, method="iir", iir_params=butterworth)["sos"]
    slowest_pole = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return sections, math.ceil(min(math.log(1e-3) / math.log(slowest_pole), _MAX_PAD_SECONDS * sfreq))


@functools.cache
def _design_notch(sfreq: float, notch_freq: float) -> np.ndarray:
    reach = _notch_reach(notch_freq)
    slopes = {"l_trans_bandwidth": _NOTCH_SLOPE_HZ, "h_trans_bandwidth": _NOTCH_SLOPE_HZ}
    return mne.filter.create_filter(None, sfreq, notch_freq + reach, notch_freq - reach, **slopes)


def _resample(signal: Samples, *, ratio: Fraction) -> Samples:
    # MNE takes its ratio from the rounded output length. Only a whole number of periods keeps the rate exact and the
    # filter short.
    pad = -signal.shape[-1] % ratio.denominator
    padded = np.pad(signal, [(0, 0), (0, pad)], mode="reflect", reflect_type="odd")
    return mne.filter.resample(padded, ratio.numerator, ratio.denominator, method="polyphase", pad="antireflect")
