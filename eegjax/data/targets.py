"""Selecting subjects, and turning the target (a label, a rating or the subject) into classes."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.data.trials import UNLABELLED, Note, Trials
from eegjax.errors import UserError, first_few, require_choice

RATINGS = ("valence", "arousal", "dominance")
TARGETS = ("label", *RATINGS, "subject")
LOW_AND_HIGH = ("low", "high")

_LOST = "Whole classes are lost"


def select_subjects(trials: Trials, subjects: Sequence[str | int]) -> Trials:
    """Returns the trials of these subjects and those without a subject id, in order. An empty list keeps all."""
    if len(subjects) == 0:
        return trials
    chosen = is_subject(trials.table, subjects) | (trials.table["subject"] == "")
    kept = keep_trials(trials, chosen, because="nobody in data.subjects has them")
    people = set(kept.table["subject"])
    return dataclasses.replace(kept, notes=tuple(note for note in kept.notes if _concerns(note, people)))


def _concerns(note: Note, people: set[str]) -> bool:
    """Returns False for a note that other people, or some of their files, are missing. Nobody asked for them."""
    named = (
        re.search(r"[Ss]ubject (\w+) |subjects; these are missing", note.message) if note.kind == "missing" else None
    )
    return named is None or named[1] in people


def keep_trials(trials: Trials, chosen: np.ndarray, *, because: str) -> Trials:
    """Returns the chosen trials, with a warning if that removes a whole class."""
    kept = trials.select(np.flatnonzero(chosen))
    lost = sorted(set(trials.table["label"]) - {*kept.table["label"], UNLABELLED})
    return kept.with_notes(lost_classes_note([trials.class_names[label] for label in lost], because)) if lost else kept


def is_subject(table: pd.DataFrame, subjects: Sequence[str | int]) -> np.ndarray:
    """Returns, for each row, whether it belongs to one of the subjects. "07" and 7 both match "7"."""
    people = people_of(table)
    present = sorted(set(people) - {""}, key=natural_order)
    subjects = [subjects] if isinstance(subjects, str) else subjects
    return people.isin([_find_subject(subject, present) for subject in subjects]).to_numpy()


def people_of(table: pd.DataFrame) -> pd.Series:
    """Returns each row's person: the subject, or "dataset/subject" where the table joins several corpora."""
    return table["subject"] if table["dataset"].nunique() == 1 else table["dataset"] + "/" + table["subject"]


def natural_order(text: str) -> tuple[list[str | int], str]:
    """Returns a sort key that puts "subject 2" before "subject 10"."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", text))], text


def assign_labels(trials: Trials, *, target: str, threshold: float | None, keep_hidden_test: bool = False) -> Trials:
    """Returns the trials that have the target, with `label` and `class_names` set from it.

    A rating is "low" up to and including `threshold`, and "high" above it. Other targets need no threshold.

    Args:
        keep_hidden_test: If no test trial of the fixed split has the target, whether to keep them as `UNLABELLED`.
    """
    require_choice("target", target, TARGETS)
    known = {"label": trials.table["label"] != UNLABELLED} | {name: trials.table[name].notna() for name in RATINGS}
    known["subject"] = trials.table["subject"] != ""
    if not known[target].any():
        available = ", ".join([*trials.other_targets, *(name for name in TARGETS if known[name].any())])
        way_out = f"Set data.target to one of: {available}." if available else "They have no other target either."
        if causes := _lost_causes(trials):
            way_out = f"{causes.lstrip()} Or s{way_out[1:]}" if available else causes.lstrip()
        raise UserError(f"These trials have no {target}. {way_out}")
    test = trials.table["split"] == "test"
    kept = known[target] | test if keep_hidden_test and not (known[target] & test).any() else known[target]
    if count := int((~kept).sum()):
        trials = trials.select(np.flatnonzero(kept))
        trials = trials.with_notes(Note("skipped", f"Trials with no {target} were left out.", count))
    if target == "label":
        return trials
    if target == "subject":
        people = sorted(set(people_of(trials.table)) - {""}, key=natural_order)
        if len(people) < 2:
            raise UserError(f"Identification needs at least two people, but only subject {people[0]} is loaded.")
        labels = people_of(trials.table).map({person: index for index, person in enumerate(people)})
        table = trials.table.assign(label=labels.fillna(UNLABELLED).astype(int))
        return dataclasses.replace(trials, table=table, class_names=tuple(people))

    table = trials.table.assign(label=low_or_high(trials.table[target].to_numpy(float), threshold, what=target))
    return dataclasses.replace(trials, table=table, class_names=LOW_AND_HIGH)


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


def require_classes(trials: Trials) -> None:
    """Raises a `UserError` if fewer than two classes are left, with the reasons why others were dropped."""
    present = set(trials.table["label"])
    kept = [name for label, name in enumerate(trials.class_names) if label in present]
    if len(kept) < 2:
        raise UserError(
            f"All trials have the class {', '.join(map(repr, kept))}, so there is nothing to classify."
            f"{_lost_causes(trials)} Give trials of at least two classes."
        )


def lost_classes_note(names: Sequence[str], cause: str) -> Note:
    """Returns the warning that these classes have no trials left."""
    return Note("warning", f"{_LOST} ({first_few([*map(repr, names)], 10)}): {cause}.", len(names))


def _lost_causes(trials: Trials) -> str:
    return "".join(f" {note.message}" for note in trials.notes if note.message.startswith(_LOST))


def _find_subject(subject: str | int, present: Sequence[str]) -> str:
    text = str(subject).strip()
    if isinstance(subject, str) and text in present:
        return text
    matches = [name for name in present if text.isdecimal() and name.isdecimal() and int(name) == int(text)]
    if not matches:
        raise UserError(f"There is no subject {subject!r}. Choose from: {', '.join(present)}.")
    if len(matches) > 1:
        raise UserError(
            f"Subject {subject!r} could be {' or '.join(map(repr, matches))}. Give the exact id, in quotes."
        )
    return matches[0]
