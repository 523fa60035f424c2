"""Matches channels by name across recordings, and with those of a trained model."""

from collections.abc import Sequence

from eegjax.data.channels import canonical_name, match_key
from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few
from eegjax.readers.cutting.odd_channels import judge_channels
from eegjax.readers.recordings.channel_names import eeg_names
from eegjax.readers.recordings.recording import Recording


def match_channels(
    recordings: Sequence[Recording], channels: Sequence[str], *, others_are_used: bool = False
) -> tuple[tuple[str, ...], list[list[int]], list[Note]]:
    """Returns the channels' names, their indices in each recording, and notes on those left out.

    If `channels` is empty, the EEG channels that all recordings share are taken.

    Args:
        others_are_used: Whether signals of the body are read too, so that no note calls them left out.
    """
    notes: list[Note] = []
    if not channels:
        channels, notes = _shared_eeg(recordings, others_are_used)
    picks = [_find(recording, channels) for recording in recordings]
    for recording, indices in zip(recordings, picks, strict=True):
        if faults := [
            recording.faults[name] for index in indices if (name := recording.ch_names[index]) in recording.faults
        ]:
            raise UserError(faults[0])
    found = (recordings[0].ch_names[index] for index in picks[0])
    # A column that was asked for by its number keeps that name.
    ch_names = tuple(
        canonical_name(name_in_file if match_key(name_in_file) == match_key(name) else name)
        for name_in_file, name in zip(found, channels, strict=True)
    )
    if repeated := sorted({name for name in ch_names if ch_names.count(name) > 1}):
        raise UserError(f"data.channels names {', '.join(repeated)} more than once. List each once.")
    return ch_names, picks, notes


def require_model_channels(recording: Recording, channels: Sequence[str], *, chosen: bool) -> None:
    """Raises a `UserError` unless the recording has the channels that a model was trained on.

    Args:
        chosen: Whether the model's channels were a subset of those in its training files.
    """
    present, wanted = _indices(recording), set(map(match_key, channels))
    if missing := [name for name in channels if match_key(name) not in present]:
        way_out = (
            "It names no channel: save it as a CSV file with their names in the first row."
            if recording.by_position
            else f"It has {', '.join(_all_names(recording))}. Rename them, or train on fewer with data.channels."
        )
        raise UserError(f"{recording.path} lacks the model's channels {', '.join(missing)}. {way_out}")
    # Unnamed channels are matched by position, so one extra column may have shifted all the others.
    extra = [name for name in eeg_names(recording.ch_names, recording.not_eeg) if match_key(name) not in wanted]
    if extra and recording.by_position and not chosen:
        raise UserError(
            f"{recording.path} has {len(recording.ch_names)} unnamed channels, and the model reads only "
            f"{', '.join(channels)}. Save it with the columns of the training files, in their order."
        )


def _shared_eeg(recordings: Sequence[Recording], others_are_used: bool) -> tuple[list[str], list[Note]]:
    alike: dict[object, list[Recording]] = {}
    for recording in recordings:
        alike.setdefault((recording.ch_names, recording.not_eeg), []).append(recording)
    judged = {layout: judge_channels(group) for layout, group in alike.items()}
    eeg, odd = zip(*(judged[recording.ch_names, recording.not_eeg] for recording in recordings), strict=True)
    shared = {match_key(name): canonical_name(name) for name in eeg[0]}
    for recording, names, odd_names in zip(recordings, eeg, odd, strict=True):
        doubtful = [name for name in names if name in recording.doubtful or name in odd_names]
        if doubtful and (faulty := [name for name in names if name in recording.faults and name not in doubtful]):
            raise UserError(recording.faults[faulty[0]])  # This fault may be why the other columns look unlike EEG.
        if doubtful:
            others = ",".join(name for name in names if name not in doubtful)
            raise UserError(
                f"Cannot tell whether {first_few(doubtful, 12)} in {recording.path} are EEG: they are unlike the other "
                f"channels in their {'names' if odd_names else 'values'}. Name the EEG in data.channels, with or "
                f"without them, as in --config.data.channels='{others}'."
            )
        present = set(map(match_key, names))
        shared = {key: name for key, name in shared.items() if key in present}
        if not shared:
            problem = (
                "shares no EEG channel with the files before it" if names else "has no channel that looks like EEG"
            )
            raise UserError(
                f"{recording.path} {problem}: it has {', '.join(_all_names(recording))}. "
                "Rename its channels, leave it out, or choose channels with data.channels or data.signals."
            )
    all_eeg = {canonical_name(name) for names in eeg for name in names}
    everything = dict.fromkeys(canonical_name(name) for recording in recordings for name in recording.ch_names)
    dropped = [name for name in everything if name.lower() not in shared]
    reasons = {
        "are not EEG": [name for name in dropped if name not in all_eeg and not others_are_used],
        "are not EEG channels of every file": [name for name in dropped if name in all_eeg],
    }
    notes = [
        Note("skipped", f"Channels that {reason} were left out: {first_few(names, 40)}.", len(names))
        for reason, names in reasons.items()
        if names
    ]
    return list(shared.values()), notes


def _all_names(recording: Recording) -> list[str]:
    return list(dict.fromkeys([*recording.ch_names, *(channel.name for channel in recording.body)]))


def _indices(recording: Recording) -> dict[str, list[int]]:
    indices: dict[str, list[int]] = {}
    for index, name in enumerate(recording.ch_names):
        indices.setdefault(match_key(name), []).append(index)
    numbers = {f"ch{index + 1}": [index] for index in range(len(recording.ch_names)) if recording.headerless}
    return numbers | indices


def _find(recording: Recording, channels: Sequence[str]) -> list[int]:
    indices, picks = _indices(recording), []
    for name in channels:
        matches = indices.get(match_key(name), [])
        if not matches:
            raise UserError(
                f"{recording.path} has no channel {name!r}. Set data.channels from: {', '.join(recording.ch_names)}."
            )
        exact = [index for index in matches if recording.ch_names[index] == name]
        if len(exact or matches) > 1:
            candidates = " or ".join(repr(recording.ch_names[index]) for index in matches)
            raise UserError(f"In {recording.path}, {name!r} could be {candidates}. Give full names in data.channels.")
        picks.append((exact or matches)[0])
    return picks
