"""EDF and BDF recordings, which may have pauses, a rate for each channel, and units in any spelling."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from datasets_tfds.edf_header import Header, Signal, parse_header
from eegjax.data.body.sensors import BodyChannel, kind_of_channel
from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats.channel_table import ChannelTable
from eegjax.readers.formats.edf_annotations import read_timeline
from eegjax.readers.formats.edf_samples import EdfSamples, mne_gains, open_raw
from eegjax.readers.formats.legacy_text import decode_names
from eegjax.readers.formats.triggers import is_named_as_trigger
from eegjax.readers.formats.voltage import assume_microvolts, is_blank, stated_microvolts
from eegjax.readers.recordings.annotations import cut_to_recording, split_joints
from eegjax.readers.recordings.channel_names import eeg_names, is_named_as_eeg
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import Hints, Recording, cut_off, damaged, files_digest

_NEVER_CLOSED = Note("repaired", "Files that the recorder did not close state no length. It was taken from their size.")


class _Channels(NamedTuple):
    """The indices of the EEG and trigger channels, the names of those that are not EEG, and all channels' units.

    Attributes:
        stated: For each channel the factor to microvolts, 1 if it is no voltage, and None if its unit is unknown.
    """

    eeg: list[int]
    triggers: list[int]
    not_eeg: frozenset[str]
    stated: list[float | None]
    units: list[str]


def open_edf(path: Path, hints: Hints, table: ChannelTable) -> Recording:
    """Returns a recording at the rate of its EEG. Channels with another rate are resampled if they are read."""
    header = _checked_header(path)
    content = files_digest([path])
    raw, mne_notes = open_raw(path, content)
    # MNE takes a padded annotation label for a signal's.
    places = raw._raw_extras[0]["sel"]
    kept = [row for row, place in enumerate(places) if not header.signals[place].holds_annotations]
    signals = [header.signals[places[row]] for row in kept]
    mne_names, mne_types = [raw.ch_names[row] for row in kept], raw.get_channel_types(kept)
    ch_names, name_notes = _names(path, mne_names, signals, hints.encoding)
    types = table.types(ch_names, mne_types)
    channels = _classify(ch_names, signals, types, table.units(ch_names))
    if not any(signal.step for signal in signals):
        raise damaged(path, "its header gives no channel a physical and a digital range")

    microvolts, unit_notes = _microvolts(channels, signals, hints.unit)
    scales = [factor / gain for factor, gain in zip(microvolts, mne_gains(raw)[kept], strict=True)]
    # MNE's own trigger channels hold codes, whatever their unit.
    scales = [1e6 if math.isclose(x, 1e6) or kind == "stim" else x for x, kind in zip(scales, mne_types, strict=True)]
    counts = [signal.samples_per_record for signal in signals]
    count = max(statistics.multimode([counts[index] for index in channels.eeg] or counts))
    sfreq, num_samples = count / header.record_seconds, count * header.num_records

    timeline = read_timeline(path, header, sfreq=sfreq, encoding=hints.encoding)
    clock = Clock.steady(num_samples, sfreq, [(record * count, time) for record, time in timeline.resumptions])
    events, joints = split_joints(timeline.annotations, clock)
    events, event_notes = cut_to_recording(path, events, clock)
    paused = len(clock.stretches) > 1

    key = content
    # A file that reads as in plain MNE is keyed by its content alone, so that its caches and stored runs stay valid.
    if paused or count != max(counts) or len(kept) < len(raw.ch_names):
        key = digest(key, count, kept)
    conversions = {
        index: conversion
        for index, conversion in enumerate(zip(counts, scales, strict=True))
        if conversion != (count, 1e6)
    }
    edges = (*(record for record, _ in timeline.resumptions), header.num_records)
    samples = EdfSamples(
        path,
        content,
        tuple(mne_names),
        tuple(signals),
        tuple(scales),
        tuple(channels.triggers),
        count,
        edges,
    )

    body = [
        BodyChannel(
            name=ch_names[index],
            kind=kind_of_channel(types[index], ch_names[index]),
            unit=channels.units[index].strip(),
            sfreq=counts[index] / header.record_seconds,
            num_samples=counts[index] * header.num_records,
            key=content,
            read=functools.partial(samples.read_channel, index, gain),
        )
        for index, gain in enumerate(mne_gains(raw)[kept].tolist())
        if signals[index].step and index not in channels.triggers
    ]
    notes = [*mne_notes, *name_notes, *unit_notes, *timeline.notes, *event_notes, *table.notes(ch_names)]
    notes += [] if header.closed else [_NEVER_CLOSED]
    notes += [cut_off(path, rest)] if (rest := path.stat().st_size - header.file_bytes) else []
    if odd := [f"{ch_names[i]} ({counts[i] / header.record_seconds:g} Hz)" for i in channels.eeg if counts[i] != count]:
        notes.append(Note("warning", f"EEG channels of another rate are resampled to {sfreq:g} Hz: {', '.join(odd)}."))
    if unscaled := [name for name, signal in zip(ch_names, signals, strict=True) if not signal.step]:
        notes.append(Note("warning", f"Channels whose header states no scale cannot be used: {', '.join(unscaled)}."))
    return Recording(
        path=path,
        kind=header.kind + header.variant.removesuffix("C"),
        sample_path=path,
        ch_names=ch_names,
        not_eeg=channels.not_eeg,
        sfreq=sfreq,
        num_samples=num_samples,
        key=key,
        conversions=conversions,
        read=samples.read,
        clock=clock if paused else None,
        joints=joints,
        annotations=events,
        read_markers=functools.partial(samples.read_markers, ch_names, sfreq),
        stated_units=frozenset(channels.stated[index] for index in channels.eeg or range(len(signals))),
        notes=tuple(dict.fromkeys(notes)),
        faults={name: f"{path} states no scale for {name}. Choose others in data.channels." for name in unscaled},
        body=tuple(body),
    )


def _checked_header(path: Path) -> Header:
    """Returns the file's header. Only a file that was never closed may differ from the size that it implies."""
    kind = path.suffix[1:].upper()
    incomplete = damaged(path, f"it does not start with a complete {kind} header")
    try:
        header = parse_header(path, nul_ends_counts=True)
    except ValueError as error:
        raise incomplete from error
    if not header.signals or any(signal.samples_per_record <= 0 for signal in header.signals):
        raise incomplete
    # MNE goes by the name, and would cut the samples at the wrong bytes.
    if header.kind != kind:
        raise UserError(f"{path} has the header of {header.kind}. Rename it to end in .{header.kind.lower()}.")
    if all(signal.holds_annotations for signal in header.signals):
        raise UserError(f"{path} holds only annotations. Name the file that holds their signals instead.")
    if header.num_records <= 0 or not 1e-7 <= header.record_seconds < 1e8:  # The range of an eight-digit field.
        raise damaged(path, f"its header promises {header.num_records:,} records of {header.record_seconds:g} s")
    if (actual := path.stat().st_size) < header.file_bytes and not header.closed and header.num_records > 1:
        return dataclasses.replace(header, num_records=header.num_records - 1)
    if actual < header.file_bytes:
        raise damaged(path, f"it has {actual:,} bytes, where its header promises {header.file_bytes:,}")
    # Extra bytes may lie anywhere, as after a transfer in text mode, and shift all the samples behind them.
    if actual > header.file_bytes:
        raise damaged(path, f"it has {actual:,} bytes, where its header allows only {header.file_bytes:,}")
    return header


def _names(
    path: Path, mne_names: Sequence[str], signals: Sequence[Signal], encoding: str | None
) -> tuple[tuple[str, ...], list[Note]]:
    """Returns the decoded labels. Those that are repeated keep the running number that MNE gave them."""
    labels, notes = decode_names(path, [signal.label for signal in signals], encoding)
    names = (
        label if labels.count(label) == 1 else f"{label}-{labels[:index].count(label)}" if "\0" in name else name
        for index, (label, name) in enumerate(zip(labels, mne_names, strict=True))
    )
    return tuple(names), notes


def _classify(
    ch_names: Sequence[str], signals: Sequence[Signal], types: Sequence[str], listed_units: Sequence[str]
) -> _Channels:
    units = [
        signal.unit if not is_blank(signal.unit) else listed
        for signal, listed in zip(signals, listed_units, strict=True)
    ]
    voltages = [stated_microvolts(unit) for unit in units]
    triggers, not_eeg, stated = [], set(), []
    for index, (name, unit, voltage) in enumerate(zip(ch_names, units, voltages, strict=True)):
        trigger = types[index] == "stim" or is_named_as_trigger(name)
        # Where no channel is in volts, an odd unit such as "counts" is that of the EEG.
        other_quantity = any(voltages) and not (voltage or is_blank(unit) or is_named_as_eeg(name))
        if trigger or other_quantity or types[index] != "eeg" or not signals[index].step:
            not_eeg.add(name)
        triggers += [index] if trigger else []
        stated.append(voltage or (1.0 if trigger or other_quantity else None))
    eeg = set(eeg_names(ch_names, frozenset(not_eeg)))
    return _Channels(
        [index for index, name in enumerate(ch_names) if name in eeg], triggers, frozenset(not_eeg), stated, units
    )


def _microvolts(channels: _Channels, signals: Sequence[Signal], hint: str | None) -> tuple[list[float], list[Note]]:
    """Returns each channel's factor to microvolts, and a note if the unit of an EEG channel had to be guessed."""
    unknown_eeg = [index for index in channels.eeg or range(len(signals)) if channels.stated[index] is None]
    peaks = [max(map(abs, signal.physical)) for signal in signals]
    if not unknown_eeg:
        guesses = [assume_microvolts(hint, peak=peak)[0] for peak in peaks]
        return [stated or guess for stated, guess in zip(channels.stated, guesses, strict=True)], []
    assumed, notes = assume_microvolts(hint, peak=statistics.median(peaks[index] for index in unknown_eeg))
    return [stated or assumed for stated in channels.stated], notes
