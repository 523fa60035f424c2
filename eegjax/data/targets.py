"""Selecting subjects, and turning the target (a label, a rating or the subject) into labels."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.data.trials import RAW, UNLABELLED, Note, Trials
from eegjax.errors import UserError, first_few, require_choice
from eegjax.target import is_labelled

RATINGS = ("valence", "arousal", "dominance")
QUADRANT, POLARITY = "quadrant", "polarity"
POLARITIES = ("negative", "neutral", "positive")
UNRATED = ("label", POLARITY, "subject")  # The targets of a corpus that no threshold divides.
LOW_AND_HIGH = ("low", "high")
QUADRANTS = ("LVLA", "LVHA", "HVLA", "HVHA")  # Low or high valence, and low or high arousal.

_LOST = "Whole classes are lost"
_MANY_WHOLE_NUMBERS, _MANY_FRACTIONS, _UNEVEN = 21, 10, 5


def select_subjects(trials: Trials, subjects: Sequence[str | int]) -> Trials:
    """Returns the trials of these subjects and those without a subject id, in order. An empty list keeps all."""
    if len(subjects) == 0:
        return trials
    chosen = is_subject(trials.table, subjects) | (trials.table["subject"] == "")
    kept = keep_trials(trials, chosen, because="nobody in data.subjects has them")
    people = set(kept.table["subject"])
    return dataclasses.replace(kept, notes=tuple(note for note in kept.notes if _concerns(note, people)))


def select_sessions(trials: Trials, sessions: Sequence[str | int]) -> Trials:
    """Returns the trials of these sessions, with a note on people who have none of them. An empty list keeps all."""
    if len(sessions) == 0:
        return trials
    table = trials.table
    present = sorted(set(table["session"]), key=natural_order)
    chosen = table["session"].isin([_find("session", session, present) for session in sessions]).to_numpy()
    kept, people = keep_trials(trials, chosen, because="no session in data.sessions has them"), people_of(table)
    if gone := list(people[~people.isin(people[chosen])].unique()):
        message = f"Subjects have no session in data.sessions: {first_few(gone, 10)}."
        kept = kept.with_notes(Note("skipped", message, len(gone)))
    return kept


def _concerns(note: Note, people: set[str]) -> bool:
    """Returns False for a note that other people, or some of their files, are missing. Nobody asked for them."""
    named = (
        re.search(r"[Ss]ubject (\w+) |subjects; these are missing", note.message) if note.kind == "missing" else None
    )
    return named is None or named[1] in people


def keep_trials(trials: Trials, chosen: np.ndarray, *, because: str) -> Trials:
    """Returns the chosen trials, with a warning if that removes a whole class."""
    kept = trials.select(np.flatnonzero(chosen))
    before, after = (set(trials.target.classes(part.labels).tolist()) for part in (trials, kept))
    lost = sorted(before - after - {UNLABELLED}) if trials.class_names else []
    return kept.with_notes(lost_classes_note([trials.class_names[label] for label in lost], because)) if lost else kept


def is_subject(table: pd.DataFrame, subjects: Sequence[str | int]) -> np.ndarray:
    """Returns, for each row, whether it belongs to one of the subjects. "07" and 7 both match "7"."""
    people = people_of(table)
    present = sorted(set(people) - {""}, key=natural_order)
    subjects = [subjects] if isinstance(subjects, str) else subjects
    return people.isin([_find("subject", subject, present) for subject in subjects]).to_numpy()


def people_of(table: pd.DataFrame) -> pd.Series:
    """Returns each row's person: the subject, or "dataset/subject" where the table joins several corpora."""
    return table["subject"] if table["dataset"].nunique() == 1 else table["dataset"] + "/" + table["subject"]


def natural_order(text: str) -> tuple[list[str | int], str]:
    """Returns a sort key that puts "subject 2" before "subject 10"."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", text))], text


def assign_labels(
    trials: Trials, *, target: str, threshold: float | None, keep_hidden_test: bool = False, as_numbers: bool = False
) -> Trials:
    """Returns the trials that have the target, with `label` and `class_names` set from it.

    A rating is "low" up to and including `threshold`, and "high" above it. Other targets need no threshold.

    Args:
        keep_hidden_test: If no test trial of the fixed split has the target, whether to keep them without a label.
        as_numbers: Whether a rating stays a number.
    """
    ratings = {name: trials.table[name] for name in RATINGS}
    ratings |= {name: trials.table[RAW + name] for name in trials.other_ratings}
    known = {"label": is_labelled(trials.labels)} | {name: column.notna() for name, column in ratings.items()}
    known |= {QUADRANT: known["valence"] & known["arousal"], "subject": trials.table["subject"] != ""}
    known |= {POLARITY: known["label"]} if trials.polarities else {}
    require_choice("target", target, list(known))
    if not known[target].any():
        available = ", ".join([*trials.other_targets, *(name for name in known if known[name].any())])
        way_out = f"Set data.target to one of: {available}." if available else "They have no other target either."
        if causes := _lost_causes(trials):
            way_out = f"{causes.lstrip()} Or s{way_out[1:]}" if available else causes.lstrip()
        raise UserError(f"These trials have no {target}. {way_out}")
    if as_numbers and target not in ratings and (target != "label" or trials.class_names):
        rated = ", ".join(name for name in ratings if known[name].any())
        way_out = f"Set data.target to one of {rated}, or unset data.task" if rated else "Unset data.task"
        raise UserError(f"data.task='regression' needs numbers, and data.target={target} gives classes. {way_out}.")
    test = trials.table["split"] == "test"
    kept = known[target] | test if keep_hidden_test and not (known[target] & test).any() else known[target]
    if count := int((~kept).sum()):
        trials = trials.select(np.flatnonzero(kept))
        what = "rating" if as_numbers and target == "label" else target
        trials = trials.with_notes(Note("skipped", f"Trials with no {what} were left out.", count))
    table = trials.table
    if target == "label":
        return trials
    if target == "subject":
        names = tuple(sorted(set(people_of(table)) - {""}, key=natural_order))
        if len(names) < 2:
            raise UserError(f"Identification needs at least two people, but only subject {names[0]} is loaded.")
        indices = people_of(table).map({person: index for index, person in enumerate(names)})
        labels = indices.fillna(UNLABELLED).to_numpy(int)
    elif target == QUADRANT:
        labels, names = (
            quadrants(table["valence"].to_numpy(float), table["arousal"].to_numpy(float), threshold),
            QUADRANTS,
        )
    elif target == POLARITY:
        of_classes = [*map(POLARITIES.index, trials.polarities), UNLABELLED]
        labels, names = np.array(of_classes)[trials.labels], POLARITIES
    elif as_numbers:
        labels, names = ratings[target].to_numpy(float)[kept], ()
    else:
        labels, names = low_or_high(ratings[target].to_numpy(float)[kept], threshold, what=target), LOW_AND_HIGH
    return dataclasses.replace(trials, table=table.assign(label=labels), class_names=names)


def quadrants(valence: np.ndarray, arousal: np.ndarray, threshold: float | None) -> np.ndarray:
    """Returns each trial's index among the `QUADRANTS`, or `UNLABELLED` if it lacks either rating."""
    pleasant, aroused = low_or_high(valence, threshold, what="valence"), low_or_high(arousal, threshold, what="arousal")
    return np.where(np.isnan(valence + arousal), UNLABELLED, 2 * pleasant + aroused)


def low_or_high(ratings: np.ndarray, threshold: float | None, *, what: str) -> np.ndarray:
    """Returns 0 for each rating up to the threshold, 1 for a higher one, and `UNLABELLED` for NaN."""
    if np.isnan(ratings).all():
        raise UserError(f"data.threshold is {threshold}, but no trial has a {what} to divide. Unset it.")
    lowest, highest = np.nanmin(ratings), np.nanmax(ratings)
    if threshold is None or not lowest <= threshold < highest:
        raise UserError(
            f"data.threshold is {threshold}, which does not divide the {what} ratings ({lowest:g} to {highest:g}) "
            "into two classes. Set it to the highest rating that counts as low."
        )
    return np.where(np.isnan(ratings), UNLABELLED, ratings > threshold)


def require_variety(trials: Trials) -> None:
    """Raises a `UserError` if all labels are the same, with the reasons why other classes were dropped."""
    present = np.unique(trials.labels[is_labelled(trials.labels)]).tolist()
    if len(present) > 1:
        return
    if not trials.class_names and present:
        raise UserError(
            f"All trials have the rating {present[0]:g}, so there is nothing to predict. Choose another data.target, "
            "or give trials whose ratings differ."
        )
    raise UserError(
        f"All trials have the class {', '.join(repr(trials.class_names[label]) for label in present)}, so there is "
        f"nothing to classify.{_lost_causes(trials)} Give trials of at least two classes."
    )


def refuse_ratings_as_classes(trials: Trials) -> None:
    """Raises a `UserError` if the classes are many numbers. Planned ones, such as 40 flicker rates, recur evenly."""
    values = pd.to_numeric(pd.Series(trials.class_names, dtype=object).str.replace(",", "."), errors="coerce")
    many = _MANY_FRACTIONS if (values % 1).any() else _MANY_WHOLE_NUMBERS
    if len(values) < many or values.isna().any():
        return
    counts = np.unique(trials.labels[is_labelled(trials.labels)], return_counts=True)[1]
    if counts.min() == 1 or counts.max() > _UNEVEN * counts.min():
        raise UserError(
            f"The labels are {len(values)} different numbers from {values.min():g} to {values.max():g}, and each would "
            "be a class. To predict the number, set data.task='regression'. To divide them into low and high, set "
            "data.threshold to the highest that counts as low. If they do name classes, set "
            "data.task='classification'."
        )


def lost_classes_note(names: Sequence[str], cause: str) -> Note:
    """Returns the warning that these classes have no trials left."""
    return Note("warning", f"{_LOST} ({first_few([*map(repr, names)], 10)}): {cause}.", len(names))


def _lost_causes(trials: Trials) -> str:
    return "".join(f" {note.message}" for note in trials.notes if note.message.startswith(_LOST))


def _find(what: str, given: str | int, present: Sequence[str]) -> str:
    text = str(given).strip()
    if isinstance(given, str) and text in present:
        return text
    matches = [name for name in present if text.isdecimal() and name.isdecimal() and int(name) == int(text)]
    if not matches:
        raise UserError(f"There is no {what} {given!r}. Choose from: {', '.join(present)}.")
    if len(matches) > 1:
        raise UserError(
            f"{what.capitalize()} {given!r} could be {' or '.join(map(repr, matches))}. Give the exact id, in quotes."
        )
    return matches[0]
