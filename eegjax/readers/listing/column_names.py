"""The user's names for our columns, as `data.columns` gives them, and the column of events that names the stimulus."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few, require_choice
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.recording import Annotation

_IDS = ("subject", "session", "trial", "stimulus")
_OURS = ("file", *_IDS, "label", "onset", "duration", "sfreq", "split")
_STANDARD = ("stim_file", "stimulus")
_LIKE_A_STIMULUS = re.compile(
    r"(stim(?!$)|stimulus|video|clip|movie|film|song|track|image|picture|sound)[ _]?(id|index|idx|name|file|number|no)?"
)


def parse_columns(given: Sequence[str]) -> dict[str, str]:
    """Returns the user's names by ours, in lower case, from items such as "subject=ID"."""
    names: dict[str, str] = {}
    for item in (item for text in given for item in text.split(",") if item.strip()):
        ours, equals, theirs = (part.strip().lower() for part in item.partition("="))
        if not equals or not (theirs or ours == "stimulus"):
            raise UserError(f"data.columns has {item!r}. Give our name and yours, as in subject=ID,stimulus=video.")
        require_choice("column of ours, before the = in data.columns:", ours, _OURS)
        if names.setdefault(ours, theirs) != theirs:
            raise UserError(f"data.columns names two columns for {ours}. Give one.")
    return names


def require_one_target(names: Mapping[str, str], target: str) -> None:
    """Raises a `UserError` if the user's names and `data.target` each give a column for the label."""
    if "label" in names and target not in ("label", "subject"):
        raise UserError("data.target and data.columns both say where the classes are. Leave one out.")


def overlooked_ids(others: Iterable[object], present: Collection[object]) -> Iterator[tuple[object, str]]:
    """Yields each column such as "trial_id" with the one of ours that it may stand for, if that is not `present`.

    Overlooking one would let its windows land on both sides of a fold.
    """
    for name in others:
        meant = re.sub(r"(?:s|[ _]?(?:ids?|idx|index|no|num|number))$", "", str(name).strip().lower())
        if meant in _IDS[1:] and meant not in present:
            yield name, meant


def with_named_ids(entries: Sequence[Entry], names: Mapping[str, str], *, of_manifest: bool) -> list[Entry]:
    """Returns the entries with their ids from the named columns. A label or stimulus may still be found in events."""
    present = list(dict.fromkeys(name for entry in entries for name in entry.columns))
    for ours, theirs in names.items():
        if ours not in (*_IDS, "label") and not of_manifest:
            raise UserError(f"data.columns can name {ours} in a manifest only, and would be ignored. Leave it out.")
        if theirs not in present and ours not in ("label", "stimulus"):
            raise _absent(ours, theirs, present)
    for entry in entries if "subject" in names else ():
        if not entry.columns.get(names["subject"]):
            raise UserError(
                f"{entry.origin} has no {names['subject']}, which data.columns makes its subject. Fill it in."
            )
    ids = {ours: theirs for ours, theirs in names.items() if ours in _IDS}
    return [
        dataclasses.replace(entry, **{ours: entry.columns.get(theirs, "") for ours, theirs in ids.items()})  # type: ignore[arg-type]
        for entry in entries
    ]


def stimulus_column(
    named: str | None, entries: Iterable[Entry], events: Iterable[Annotation]
) -> tuple[str, list[Note]]:
    """Returns the column of the events that gives their stimulus, or nothing."""
    filled = list(dict.fromkeys(name for event in events for name, cell in event.columns.items() if cell))
    if named is not None:
        if named and named not in (present := [*filled, *(name for entry in entries for name in entry.columns)]):
            raise _absent("stimulus", named, list(dict.fromkeys(present)))
        return named, []
    if standard := [name for name in _STANDARD if name in filled]:
        return standard[0], []
    # A stimulus that is overlooked lets a model score by recognising it, and a wrong guess can only cost a claim.
    for name in filter(_LIKE_A_STIMULUS.fullmatch, filled):
        way_out = "data.columns can name another (stimulus=NAME) or none (stimulus=)."
        return name, [Note("repaired", f"The events' column {name!r} was taken for the stimulus. {way_out}")]
    return "", []


def _absent(ours: str, theirs: str, present: Sequence[str]) -> UserError:
    return UserError(
        f"data.columns takes the {ours} from the column {theirs!r}, which these tables lack or leave empty. "
        f"Choose from: {first_few(present, 50)}."
    )
