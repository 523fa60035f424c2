"""The user's names for our columns, as `data.columns` gives them, and the column of events that names the stimulus."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few, require_choice
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.id_names import FILE_ROLES, role_of
from eegjax.readers.recordings.recording import Annotation

_IDS = ("subject", "session", "trial", "stimulus")
_OURS = tuple(dict.fromkeys(["file", *FILE_ROLES, "label", "onset", "duration", "sfreq"]))
_STANDARD = ("stim_file", "stimulus")


def parse_columns(given: Sequence[str]) -> dict[str, str]:
    """Returns the user's names by ours, in lower case, from items such as "subject=ID"."""
    names: dict[str, str] = {}
    for item in (item for text in given for item in text.split(",") if item.strip()):
        ours, equals, theirs = (part.strip().lower() for part in item.partition("="))
        if not equals or not (theirs or ours in FILE_ROLES):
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
    """Returns the entries with their ids from the named columns. The other names may be of the files' own columns."""
    present = list(dict.fromkeys(name for entry in entries for name in entry.columns))
    for ours, theirs in names.items():
        if ours not in (*FILE_ROLES, "label") and not of_manifest:
            raise UserError(f"data.columns can name {ours} in a manifest only, and would be ignored. Leave it out.")
        if theirs not in present and ours not in (*FILE_ROLES, "label"):
            raise absent_column(ours, theirs, present)
    names = {ours: theirs for ours, theirs in names.items() if theirs in present or (ours, theirs) == ("stimulus", "")}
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


def unused_id_notes(entries: Sequence[Entry], names: Mapping[str, str]) -> Iterator[Note]:
    """Yields a warning for each column of a manifest that is named as one of our ids usually is, but not used."""
    present = dict.fromkeys(name for entry in entries for name in entry.columns)
    for name in (name for name in present if name not in names.values()):
        role = role_of(name)
        if role in _IDS and role not in (*present, *names) and len({entry.columns.get(name) for entry in entries}) > 1:
            yield Note(
                "warning", f"The column {name!r} is not used. If it is the {role}, set data.columns={role}={name}."
            )


def stimulus_column(
    named: str | None, entries: Iterable[Entry], events: Iterable[Annotation]
) -> tuple[str, list[Note]]:
    """Returns the column of the events that gives their stimulus, or nothing."""
    filled = list(dict.fromkeys(name for event in events for name, cell in event.columns.items() if cell))
    if named is not None:
        if named and named not in (present := [*filled, *(name for entry in entries for name in entry.columns)]):
            raise absent_column("stimulus", named, list(dict.fromkeys(present)))
        return named, []
    if standard := [name for name in _STANDARD if name in filled]:
        return standard[0], []
    # A stimulus that is overlooked lets a model score by recognising it, and a wrong guess can only cost a claim.
    for name in (name for name in filled if role_of(name) == "stimulus"):
        way_out = "data.columns can name another (stimulus=NAME) or none (stimulus=)."
        return name, [Note("repaired", f"The events' column {name!r} was taken for the stimulus. {way_out}")]
    return "", []


def absent_column(ours: str, theirs: str, present: Sequence[str]) -> UserError:
    """Returns the error for a name in `data.columns` that no table has."""
    return UserError(
        f"data.columns takes the {ours} from the column {theirs!r}, which these tables lack or leave empty. "
        f"Choose from: {first_few(present, 50)}."
    )
