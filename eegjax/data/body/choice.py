"""`data.signals`: which of a source's channels of the body are used."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

from eegjax.data.body.measures import measure_of
from eegjax.data.body.sensors import EEG, MOTION, SIGNALS, BodyChannel, Offer
from eegjax.data.cache import digest
from eegjax.data.trials import BODY, Note, Trials
from eegjax.errors import UserError, first_few, require_choice

Signals = Mapping[str, Sequence[str]]  # For each kind, the channels that the user has named for it, if any.
Body = Sequence[BodyChannel]


def parse_signals(given: Sequence[str], choices: Sequence[str] = SIGNALS) -> dict[str, list[str]]:
    """Returns the kinds, in their usual order, from items such as "eda" and "ecg=EXG1"."""
    signals: dict[str, list[str]] = {}
    for item in (item for text in ([given] if isinstance(given, str) else given) for item in str(text).split(",")):
        kind, _, name = (part.strip() for part in item.partition("="))
        if item.strip():
            require_choice("value of data.signals", kind := kind.lower(), choices)
            signals.setdefault(kind, []).extend([name] * bool(name))
    if signals.get(EEG):
        raise UserError("data.signals names channels of the body only. Choose the EEG's with data.channels.")
    return {kind: signals[kind] for kind in choices if kind in signals}


def body_kinds(signals: Signals) -> Signals:
    """Returns those that are not the EEG."""
    return {kind: names for kind, names in signals.items() if kind != EEG}


def offers_of(bodies: Sequence[Body], people: Sequence[str]) -> tuple[Offer, ...]:
    """Returns what a source offers, given the channels of a known kind in each file and its subject."""
    owners = collections.defaultdict(set)
    for body, person in zip(bodies, people, strict=True):
        for channel in body:
            owners[channel.kind, channel.name, channel.sfreq, channel.unit].add(person)
    offers = (Offer(*described, frozenset(found)) for described, found in owners.items())
    return tuple(sorted(offers, key=lambda offer: SIGNALS.index(offer.kind)))


def with_body(trials: Trials, bodies: Sequence[Body], signals: Signals) -> Trials:
    """Returns the trials with the chosen ones of each one's channels in the column `BODY`.

    Without `signals`, these are all but movement. That is kept too, for the controls.
    """
    present = [kind for kind in SIGNALS if any(channel.kind == kind for body in bodies for channel in body)]
    if not (wanted := body_kinds(signals) or {kind: [] for kind in present if kind != MOTION}):
        raise UserError(
            "These recordings hold only movement, which is a control by default. To decode it, set data.signals=motion."
        )
    kept = {**wanted, MOTION: wanted.get(MOTION, [])}
    chosen = [[channel for kind in kept for channel in _of_kind(body, kind, kept[kind], wanted)] for body in bodies]
    names = first_few(list(dict.fromkeys(channel.name for body in bodies for channel in body)), 50) or "none"
    for kind, named in wanted.items():
        found = {channel.name.casefold() for body in chosen for channel in body if channel.kind == kind}
        if absent := [name for name in named if name.casefold() not in found]:
            raise UserError(f"data.signals names {absent[0]!r}, which no recording has for that. Choose from: {names}.")
        if not found:
            raise UserError(
                f"data.signals asks for {kind}, which these data lack. They have: "
                f"{', '.join([EEG] * bool(trials.ch_names) + present) or 'no signal of the body'}. If a channel "
                f"holds it under another name, write {kind}=NAME, with one of: {names}."
            )
    each = zip(trials.table["key"], chosen, strict=True)
    keys = [digest(key, [channel.identity for channel in body]) for key, body in each]
    table = trials.table.assign(key=keys, **{BODY: [tuple(body) for body in chosen]})
    return dataclasses.replace(trials, table=table).with_notes(*_notes(chosen, list(table["subject"]), wanted))


def _of_kind(body: Body, kind: str, names: Sequence[str], wanted: Signals) -> Body:
    """A waveform comes before a rate that a device has computed from it."""
    if names:
        by_name = {channel.name.casefold(): dataclasses.replace(channel, kind=kind) for channel in body}
        channels = [by_name[name.casefold()] for name in names if name.casefold() in by_name]
    else:
        taken = {name.casefold() for others in wanted.values() for name in others}
        channels = [channel for channel in body if channel.kind == kind and channel.name.casefold() not in taken]
        channels.sort(key=lambda channel: channel.is_rate)
    usable = [channel for channel in channels if channel.sfreq >= measure_of(channel).lowest_sfreq]
    if channels and not usable:
        raise UserError(
            f"The channel {channels[0].name!r} has {channels[0].sfreq:g} samples a second, and the features of {kind} "
            f"need {measure_of(channels[0]).lowest_sfreq:g}. Choose other signals with data.signals."
        )
    return usable if usable and measure_of(usable[0]).per_channel else usable[:1]


def _notes(bodies: Sequence[Body], people: Sequence[str], wanted: Signals) -> Iterator[Note]:
    for kind in wanted:
        of_kind = [[channel for channel in body if channel.kind == kind] for body in bodies]
        if lacking := list(dict.fromkeys(person for person, found in zip(people, of_kind, strict=True) if not found)):
            message = f"The {kind} is absent from trials of these subjects, and counts as missing there"
            yield Note("warning", f"{message}: {first_few(lacking, 20)}.", sum(not found for found in of_kind))
        units = {frozenset(channel.usual_unit or "none" for channel in found) for found in of_kind if found}
        if len(units) > 1:
            listed = ", ".join(sorted(set().union(*units)))
            yield Note("warning", f"The files give the {kind} in units that cannot be converted: {listed}.")
