"""XDF recordings of Lab Streaming Layer: one EEG stream, and the streams of markers and of the body beside it."""

import collections
import functools
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from eegjax.data.body.sensors import BodyChannel, kind_of_channel
from eegjax.data.cache import caching, digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.formats.triggers import is_named_as_trigger, trigger_runs
from eegjax.readers.formats.voltage import assume_microvolts, stated_microvolts
from eegjax.readers.formats.xdf_chunks import Stream, list_streams
from eegjax.readers.recordings.cached_samples import cached_path, map_cached, read_cached, read_cached_row
from eegjax.readers.recordings.channel_names import eeg_names, is_electrode_name
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.markers import code_name, runs_of
from eegjax.readers.recordings.recording import Hints, Marker, Recording, blaming, cut_off, files_digest, start_of
from eegjax.readers.recordings.screening import screen
from eegjax.readers.recordings.side_channels import SideStream

_VERSION = 1  # Raise this whenever the same file would give other samples or times.
_EEG_TYPE = re.compile(r"(.*[\W_])?(eeg|exg)([\W_].*)?", re.IGNORECASE)
_MARKER_TYPE = re.compile(r"marker|trig|event|stim", re.IGNORECASE)
_POWERS_OF_TEN = {"0": 1e6, "-3": 1e3, "-6": 1.0, "-9": 1e-3}  # How MNE-LSL writes units.
_LEAST_EEG_RATE = 50
_SAMPLES_FOR_PEAK = 10_000
_MOST_SECONDS_APART = 600

_Stamped = dict[str, list[tuple[float, float, str]]]


class _Parsed(NamedTuple):
    """The markers and warnings of a file. They are cached with its samples, as pyxdf takes seconds per million.

    Attributes:
        markers: For each marker stream, the time stamp, seconds and text of each marker.
    """

    markers: _Stamped
    warnings: list[str]


def open_xdf(path: Path, hints: Hints) -> Recording:
    """Returns the file's EEG stream, or else its fastest stream of the body, with a clock fitted to its time stamps."""
    streams, end = list_streams(path)
    stream, notes = _choose(path, streams)
    notes += [cut_off(path, rest)] if (rest := path.stat().st_size - end) else []
    key = digest(_VERSION, "xdf", files_digest([path]))
    is_eeg = _EEG_TYPE.fullmatch(stream.type) or not _is_of_body(stream)
    array_path = cached_path(key if is_eeg else digest(key, stream.number))
    signal, stamps, parsed = _cached(path, end, array_path, stream, streams)
    notes += [Note("warning", message) for message in parsed.warnings]
    clock, sfreq = _clock(path, stream, stamps)
    if stream.rate not in (0, sfreq):
        message = f"An XDF stream states {stream.rate:g} Hz, but its time stamps show {sfreq:g} Hz, which was used."
        notes.append(Note("warning", message))

    labels = [channel.label or f"ch{number}" for number, channel in enumerate(stream.channels, start=1)]
    ch_names = _numbered(labels)
    types = [channel.type for channel in stream.channels]
    triggers = [i for i, name in enumerate(ch_names) if is_named_as_trigger(name) or _MARKER_TYPE.search(types[i])]
    others = [index for index, ch_type in enumerate(types) if ch_type and not _EEG_TYPE.fullmatch(ch_type)]
    # If no channel has the type EEG, the types follow some other convention and are ignored.
    not_eeg = frozenset(ch_names[index] for index in [*triggers, *(others if len(others) < len(types) else [])])
    not_eeg = not_eeg if is_eeg else frozenset(ch_names)
    doubtful: list[str] = []
    if is_eeg and not any(types) and not any(map(is_electrode_name, ch_names)):  # It may end in motion and a counter.
        columns = {name: row[:_SAMPLES_FOR_PEAK] for name, row in zip(ch_names, signal, strict=True)}
        bookkeeping, doubtful = screen(columns, by_position=True)
        not_eeg |= set(bookkeeping)
    eeg = [ch_names.index(name) for name in eeg_names(ch_names, not_eeg)] or list(range(len(ch_names)))
    units = [stated_microvolts(channel.unit) or _POWERS_OF_TEN.get(channel.unit) for channel in stream.channels]
    assumed = 1.0
    if is_eeg and (unknown := [index for index in eeg if units[index] is None]):
        peaks = np.abs(np.nan_to_num(signal[unknown, :_SAMPLES_FOR_PEAK].astype(np.float64))).max(axis=1)
        assumed, unit_notes = assume_microvolts(hints.unit, peak=float(np.median(peaks)))
        notes += unit_notes
    scales = np.array([unit or assumed for unit in units])
    in_stream = {ch_names[index]: index for index in triggers}
    body = [
        BodyChannel(*about, sfreq, len(stamps), key, functools.partial(read_cached_row, path, array_path, row, 1))
        for row, about in enumerate(_described(stream))
    ]
    for other in (other for other in _of_signals(streams) if other is not stream and other.rate):
        load = functools.partial(_load_beside, path, key, other.number, clock.zero)
        side = SideStream(load, other.rate, digest(key, other.number), clock, sfreq)
        body += [side.channel(row, *about) for row, about in enumerate(_described(other))]
    markers, elsewhere = _on_the_clock(path, parsed.markers, clock)
    return Recording(
        path=path,
        kind="XDF",
        sample_path=path,
        ch_names=ch_names,
        not_eeg=not_eeg,
        doubtful=frozenset(doubtful),
        sfreq=sfreq,
        num_samples=len(stamps),
        key=digest(key, scales.tolist(), ch_names),
        read=functools.partial(read_cached, path, array_path, scales),
        clock=clock,
        read_markers=functools.partial(_read_markers, path, array_path, in_stream, markers, clock),
        unread_events=" ".join(elsewhere),
        stated_units=frozenset(units[index] for index in eeg),
        notes=tuple(notes),
        by_position=not any(channel.label for channel in stream.channels),
        body=tuple(body),
    )


def _described(stream: Stream) -> list[tuple[str, str, str]]:
    """Returns each channel's name, kind and unit. Where it tells no kind itself, its stream's type may."""
    several = len(stream.channels) > 1
    names = [channel.label or stream.name + f" {row + 1}" * several for row, channel in enumerate(stream.channels)]
    return [
        (name, kind_of_channel(channel.type, channel.label, stream.type), channel.unit)
        for name, channel in zip(_numbered(names), stream.channels, strict=True)
    ]


def _is_of_body(stream: Stream) -> bool:
    return all(kind for _, kind, _ in _described(stream))


def _of_signals(streams: Sequence[Stream]) -> list[Stream]:
    return [stream for stream in streams if stream.num_samples and stream.channels and not _holds_markers(stream)]


@functools.lru_cache(maxsize=8)
def _load_beside(path: Path, key: str, number: int, zero: float) -> tuple[np.ndarray, np.ndarray]:
    with blaming(path):
        streams, end = list_streams(path)
        [stream] = [stream for stream in streams if stream.number == number]
        signal, stamps, _ = _cached(path, end, cached_path(digest(key, number, "beside")), stream, [])
    clock = _clock(path, stream, stamps)[0]
    return clock.times_of(np.arange(len(stamps))) + clock.zero - zero, signal


def _holds_markers(stream: Stream) -> bool:
    sparse = not stream.rate and len(stream.channels) == 1 and not _EEG_TYPE.fullmatch(stream.type)
    return stream.format == "string" or sparse or bool(_MARKER_TYPE.search(stream.type))


def _choose(path: Path, streams: Sequence[Stream]) -> tuple[Stream, list[Note]]:
    signals = _of_signals(streams)
    # Some programs call their streams of band power or contact quality "EEG-" something.
    typed = [stream for stream in signals if stream.type.lower() == "eeg"]
    typed = typed or [stream for stream in signals if _EEG_TYPE.fullmatch(stream.type)]
    of_body = [stream for stream in signals if _is_of_body(stream) and stream.rate]
    found = typed or [stream for stream in signals if stream.rate >= _LEAST_EEG_RATE and stream not in of_body]
    if of_body and not found:
        return max(of_body, key=lambda stream: stream.rate), []
    if len(found) != 1:
        listed = "; ".join(
            f"{candidate.name!r} ({candidate.type}, {len(candidate.channels)} channels, "
            f"{candidate.num_samples:,} samples at {candidate.rate:g} Hz)"
            for candidate in found or streams
        )
        if found:
            raise UserError(
                f"{path} has several streams that could be the EEG: {listed}. Save the right one as FIF or EDF, "
                "after reading it with pyxdf or MNELAB, or record only one."
            )
        raise UserError(f"{path} has no EEG stream with samples. Its streams are: {listed or 'none'}. Leave it out.")
    [stream] = found
    if stream.num_samples * len(stream.channels) > MAX_VALUES_PER_TRIAL:
        raise UserError(f"{path} holds more than {MAX_VALUES_PER_TRIAL:,} values of EEG. Save it in parts, as FIF.")
    note = Note("warning", f"No XDF stream has the type EEG, so {stream.name!r} ({stream.type}) was taken for it.")
    return stream, [] if typed else [note]


def _clock(path: Path, stream: Stream, stamps: Float[np.ndarray, " time"]) -> tuple[Clock, float]:
    """Returns the stream's clock and rate. The header's rate holds unless the stamps contradict it."""
    if not (clock := Clock.from_stamps(stamps)):
        raise UserError(f"The time stamps of {stream.name!r} in {path} do not advance. Leave the file out.")
    sfreq = stream.rate if stream.rate and clock.agrees_with(stream.rate) else clock.nominal_rate
    if sfreq is None:
        raise UserError(f"{stream.name!r} in {path} is too short for its stamps to show its rate. Leave the file out.")
    return clock.at_rate(sfreq), sfreq


def _numbered(names: Sequence[str]) -> tuple[str, ...]:
    """Returns the names with running numbers on those that are repeated, as MNE gives them."""
    counts, numbers = collections.Counter(names), collections.defaultdict[str, Iterator[int]](itertools.count)
    return tuple(f"{name}-{next(numbers[name])}" if counts[name] > 1 else name for name in names)


def _cached(
    path: Path, end: int, array_path: Path, stream: Stream, streams: Sequence[Stream]
) -> tuple[Float[np.ndarray, "channel time"], Float[np.ndarray, " time"], _Parsed]:
    stamps_path, json_path = array_path.with_stem(digest(array_path.stem, "stamps")), array_path.with_suffix(".json")
    try:
        return np.load(array_path, mmap_mode="r"), np.load(stamps_path), _Parsed(**json.loads(json_path.read_text()))
    except (OSError, ValueError, TypeError, EOFError):
        signal, stamps, parsed = _parse(path, end, stream, streams)
    with caching(json_path) as json_draft, caching(stamps_path) as stamps_draft, caching(array_path) as array_draft:
        np.save(array_draft, signal)
        np.save(stamps_draft, stamps)
        json_draft.write_text(json.dumps(parsed._asdict()))
    return signal, stamps, parsed


def _parse(
    path: Path, end: int, stream: Stream, streams: Sequence[Stream]
) -> tuple[Float[np.ndarray, "channel time"], Float[np.ndarray, " time"], _Parsed]:
    import pyxdf

    marking = [other for other in streams if _holds_markers(other) and other.num_samples]
    whole = path if end == path.stat().st_size else io.BytesIO(start_of(path, end))
    with noting_warnings(path) as notes:
        # pyxdf's smoothing of the stamps would spread a short dropout over the whole recording.
        loaded, _ = pyxdf.load_xdf(whole, [wanted.number for wanted in (stream, *marking)], dejitter_timestamps=False)
    content = {parsed["info"]["stream_id"]: (parsed["time_series"], parsed["time_stamps"]) for parsed in loaded}
    markers = {}
    for marker_stream, name in zip(marking, _numbered([marker_stream.name for marker_stream in marking]), strict=True):
        values, stamps = content[marker_stream.number]
        for column, channel in enumerate(marker_stream.channels):
            source = name if len(marker_stream.channels) == 1 else f"{name}/{channel.label or column + 1}"
            if marker_stream.rate and marker_stream.format != "string":
                runs = [run for run in runs_of(values[:, column]) if run.description != "0"]
                markers[source] = [
                    (float(stamps[run.start]), run.length / marker_stream.rate, run.description) for run in runs
                ]
            else:
                texts = [code_name(row[column]).strip() for row in values]
                markers[source] = [(float(at), 0.0, text) for at, text in zip(stamps, texts, strict=True) if text]
    values, stamps = content[stream.number]
    return np.ascontiguousarray(values.T), stamps, _Parsed(markers, [note.message for note in notes])


def _on_the_clock(path: Path, markers: _Stamped, clock: Clock) -> tuple[_Stamped, list[str]]:
    """Returns the marker streams that share the EEG's clock, and a message for each of the others."""
    kept, messages = {}, []
    for name, marks in markers.items():
        times = np.array([mark[0] for mark in marks]) - clock.zero
        distances = np.maximum(-times, times - clock.stretches[-1].end)
        if len(marks) and (apart := distances.min()) > _MOST_SECONDS_APART:
            messages.append(
                f"The clocks of the markers {name!r} and of the EEG in {path.name} are {apart:.3g} s apart, so the "
                "markers cannot be placed. Stamp both streams with LSL's clock, or list the onsets in the manifest."
            )
        else:
            kept[name] = marks
    return kept, messages


def _read_markers(
    path: Path,
    array_path: Path,
    in_stream: dict[str, int],
    stamped: _Stamped,
    clock: Clock,
) -> dict[str, list[Marker]]:
    signal = map_cached(path, array_path)
    markers = {name: trigger_runs(signal[row].astype(np.float64), clock.rate) for name, row in in_stream.items()}
    for name, marks in stamped.items():
        markers[name] = sorted(
            Marker(clock.sample_at(stamp - clock.zero), round(seconds * clock.rate), text)
            for stamp, seconds, text in marks
            if np.isfinite(stamp)
        )
    return markers
