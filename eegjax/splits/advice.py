"""Describes a study's design for the user, recommends protocols, and warns about confounds."""

import collections
import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.splits.columns import Columns
from eegjax.splits.covariates import PADDING, RATE, SESSION_ORDER, TIME, TRIAL_ORDER, covariates_of
from eegjax.splits.design import Design, Sides, is_split, is_within, one_stimulus_per_class, stimulus_numbers
from eegjax.splits.folds import design_under, make_folds
from eegjax.splits.leans import Lean, find_leans
from eegjax.splits.protocols import PROTOCOLS
from eegjax.target import is_labelled, target_of

_CAUSES = {
    TIME: "the time within a recording",
    TRIAL_ORDER: "the order of the trials",
    SESSION_ORDER: "the order of the sessions",
    RATE: "the files' sampling rate",
    PADDING: "the files' padding",
}
_LABEL = {
    "trial": "The label varies from trial to trial",
    "block": "The label belongs to unbroken stretches of a recording",
    "recording": "The label belongs to the recording",
    "session": "The label belongs to the session",
    "stimulus": "The label belongs to the stimulus",
    "person": "The label belongs to the person",
}


def describe_label(label_level: str, exceptions: int, *, identification: bool) -> str:
    """Returns a sentence on the level at which the label varies, such as the trial, session or person."""
    if identification:
        return "The classes are the people."
    return _LABEL[label_level] + f", but for {exceptions} trial{'s' * (exceptions > 1)}" * (exceptions > 0) + "."


def describe_causes(causes: Iterable[str]) -> str:
    """Returns what covariates stand for, such as "the session and the stimulus"."""
    *others, last = (_CAUSES.get(cause, f"the {cause}") for cause in causes)
    return f"{', '.join(others)} and {last}" if others else last


def describe_study(table: pd.DataFrame, *, identification: bool) -> str:
    """Returns sentences on the level at which the label varies, what it leans with, and the suitable protocols."""
    design = Design.of(table, identification=identification)
    sentence = describe_label(design.label_level, design.exceptions, identification=identification)
    protocols = ", ".join(suitable_protocols(table, design))
    none = target_of(table["label"].to_numpy()).worded("No protocol can test the classes apart from that.")
    advice = f"Protocols that suit it: {protocols}." if protocols else none
    shares = _shares(_beyond_label_level(_leans(table, design), design))
    leans = ", ".join(f"{describe_causes([cause])} ({share:.0%} of its variance)" for cause, share in shares.items())
    return f"{sentence} {advice}" + f" The label also goes with {leans}." * bool(leans)


def suitable_protocols(table: pd.DataFrame, design: Design) -> list[str]:
    """Returns the protocols that do not confound the label, and of those the ones that hold out most of its leans."""
    leaning = [lean.covariate.groups for lean in _leans(table, design) if lean.covariate.groups is not None]
    # A model of one person is scored on that person alone, which takes care of the person's lean.
    leaning = [groups for groups in leaning if not is_within(design.groups["person"], groups)]
    left_in = {}
    for name, protocol in PROTOCOLS.items():
        if protocol.holds_out == "block" and design.label_level not in ("block", "recording"):
            continue
        try:
            folds = make_folds(table, name, validation_fraction=0, seed=0, design=design, sketch=True)
        except UserError:
            continue
        if not design_under(design, name, folds, table).confound:
            sides = [(fold.labelled, fold.test) for fold in folds]
            left_in[name] = sum(
                is_split(groups, sides) for groups in leaning if design.label_level in ("trial", "stimulus")
            )
    return [name for name, count in left_in.items() if count == min(left_in.values())]


def describe_folds(table: pd.DataFrame, design: Design, sides: Sides) -> dict[str, Any]:
    """Returns the entry `study` of `results.json`: whose models these are, and which other questions the data allow."""
    columns, people, stimuli = Columns(table, design), design.groups["person"], stimulus_numbers(table)
    protocols, columns.is_sketch = [], True
    for name in (
        () if columns.anonymous.any() else ("loso", "cross_session", "cross_stimulus", "cross_subject_stimulus")
    ):
        with contextlib.suppress(UserError):
            protocols += [name for _ in itertools.islice(PROTOCOLS[name].divide(columns, 2), 1)]
    is_shown = not one_stimulus_per_class(table) and stimuli.max() < len(table) - 1
    return {
        "people": len(np.unique(people[~columns.anonymous])),
        "per_person": not columns.anonymous.any() and all(np.ptp(people[np.concatenate(pair)]) == 0 for pair in sides),
        "stimuli": "" if not is_shown else "same" if is_split(stimuli, sides) else "new",
        "protocols": protocols,
    }


def design_notes(table: pd.DataFrame, design: Design) -> Iterator[Note]:
    """Yields notes on weaknesses of the design: people with only one class, and classes that follow the order."""
    worded = target_of(table["label"].to_numpy()).worded
    labelled = table.assign(person=design.groups["person"])[is_labelled(table["label"])]
    if design.within_people and (count := int((labelled.groupby("person")["label"].nunique() == 1).sum())):
        yield Note("skipped", worded("People have one class only, so they are in no mean over subjects."), count)
    # Where sequences are held out whole, time misleads only if it points the same way in all of them.
    apart = {TIME: ("person", "session"), TRIAL_ORDER: ("person", "session"), SESSION_ORDER: ("person",)}
    orders = [
        covariate
        for covariate in covariates_of(table, design)
        if covariate.cause in apart and (covariate.is_trend or design.held_out not in apart[covariate.cause])
    ]
    leans = [] if design.confound else find_leans(orders, table["label"].to_numpy(), replicates=design.replicates())
    if sum(lean.share for lean in leans) > 1 / 3:
        message = (
            "Trials or sessions come class by class, or nearly so. If they were recorded in that order, "
            "the score may reflect time, such as tiring or drying electrodes, instead of the class."
        )
        yield Note("warning", worded(message), len(np.unique(np.asarray(leans[0].covariate.sequences))))


def _leans(table: pd.DataFrame, design: Design) -> list[Lean]:
    return find_leans(covariates_of(table, design), table["label"].to_numpy(), replicates=design.replicates())


def _beyond_label_level(leans: Iterable[Lean], design: Design) -> list[Lean]:
    """Leaves out what only repeats that the label belongs to a group."""
    if design.label_level == "trial" or design.identification:
        return list(leans)
    level = TIME if design.label_level == "block" else design.label_level
    return [lean for lean in leans if lean.covariate.cause != level or lean.covariate.is_trend]


def _shares(leans: Iterable[Lean]) -> dict[str, float]:
    shares: dict[str, float] = collections.defaultdict(float)
    for lean in leans:
        shares[lean.covariate.cause] += lean.share
    return shares
