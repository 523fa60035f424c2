"""A study's design in words, and the protocols that suit it."""

from collections.abc import Iterator

import pandas as pd

from eegjax.data.trials import UNLABELLED, Note
from eegjax.errors import UserError
from eegjax.splits.design import FEWEST_UNITS, Design
from eegjax.splits.folds import design_under, make_folds
from eegjax.splits.protocols import PROTOCOLS

_LABEL = {
    "trial": "The label varies from trial to trial",
    "block": "The label belongs to unbroken stretches of a recording",
    "recording": "The label belongs to the recording",
    "session": "The label belongs to the session",
    "stimulus": "The label belongs to the stimulus",
    "person": "The label belongs to the person",
}


def describe_label(label_level: str, exceptions: int, *, identification: bool) -> str:
    """Returns the sentence that says what the label belongs to."""
    if identification:
        return "The classes are the people."
    return _LABEL[label_level] + f", but for {exceptions} trial{'s' * (exceptions > 1)}" * (exceptions > 0) + "."


def describe_study(table: pd.DataFrame, *, identification: bool) -> str:
    """Returns what the label belongs to, and the protocols that suit that."""
    design = Design.of(table, identification=identification)
    sentence = describe_label(design.label_level, design.exceptions, identification=identification)
    if protocols := suitable_protocols(table, design):
        return f"{sentence} Protocols that suit it: {', '.join(protocols)}."
    return f"{sentence} No protocol can test the classes apart from that."


def suitable_protocols(table: pd.DataFrame, design: Design) -> list[str]:
    """Returns the protocols that these trials support, and that keep what the label belongs to on one side."""
    suitable = []
    for name, protocol in PROTOCOLS.items():
        if protocol.holds_out == "block" and design.label_level not in ("block", "recording"):
            continue
        try:
            folds = make_folds(table, name, validation_fraction=0, seed=0, design=design)
        except UserError:
            continue
        suitable += [] if design_under(design, name, folds, table).confound else [name]
    return suitable


def design_notes(table: pd.DataFrame, design: Design) -> Iterator[Note]:
    """Yields what limits a conclusion without ruling it out."""
    labelled = table.assign(person=design.groups["person"], session=design.groups["session"])
    labelled = labelled[labelled["label"] != UNLABELLED]
    if design.within_people and (count := int((labelled.groupby("person")["label"].nunique() == 1).sum())):
        yield Note("skipped", "People have one class only, so they are in no mean over subjects.", count)
    if design.confound or design.label_level in ("person", "session"):
        return
    in_time = labelled.sort_values("onset", kind="stable") if design.label_level == "block" else labelled
    runs = in_time[in_time["label"] != in_time.groupby("session")["label"].shift()]
    orders = [tuple(own) for _, own in runs.groupby("session")["label"] if len(own) > 1]
    one_run_each = bool(orders) and all(len(own) == len(set(own)) for own in orders)
    # Where whole sessions are held out, time misleads only if it points the same way in all of them.
    same_start = design.label_level == "block" and len(orders) >= FEWEST_UNITS and len({own[0] for own in orders}) == 1
    if same_start or (one_run_each and (len(set(orders)) == 1 or design.held_out not in ("person", "session"))):
        message = (
            "Sessions list trials class by class. If they were recorded in that order, "
            "the score may reflect time, such as tiring or drying electrodes, instead of the class."
        )
        yield Note("warning", message, len(orders))
