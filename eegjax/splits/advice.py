"""Describes a study's design for the user, recommends protocols, and warns about confounds."""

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
    """Returns a sentence on the level at which the label varies, such as the trial, session or person."""
    if identification:
        return "The classes are the people."
    return _LABEL[label_level] + f", but for {exceptions} trial{'s' * (exceptions > 1)}" * (exceptions > 0) + "."


def describe_study(table: pd.DataFrame, *, identification: bool) -> str:
    """Returns two sentences: the level at which the label varies, and the suitable protocols."""
    design = Design.of(table, identification=identification)
    sentence = describe_label(design.label_level, design.exceptions, identification=identification)
    if protocols := suitable_protocols(table, design):
        return f"{sentence} Protocols that suit it: {', '.join(protocols)}."
    return f"{sentence} No protocol can test the classes apart from that."


def suitable_protocols(table: pd.DataFrame, design: Design) -> list[str]:
    """Returns the protocols that can split these trials without confounding the label."""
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
    """Yields notes on weaknesses of the design: people with only one class, and classes confounded with time."""
    labelled = table.assign(person=design.groups["person"], session=design.groups["session"])
    labelled = labelled[labelled["label"] != UNLABELLED]
    if design.within_people and (count := int((labelled.groupby("person")["label"].nunique() == 1).sum())):
        yield Note("skipped", "People have one class only, so they are in no mean over subjects.", count)
    if design.confound or design.label_level in ("person", "session"):
        return
    in_time = labelled.sort_values("onset", kind="stable") if design.label_level == "block" else labelled
    runs = in_time[in_time["label"] != in_time.groupby("session")["label"].shift()]
    orders = [tuple(labels) for _, labels in runs.groupby("session")["label"] if len(labels) > 1]
    one_run_each = bool(orders) and all(len(order) == len(set(order)) for order in orders)
    # Where whole sessions are held out, time misleads only if it points the same way in all of them.
    same_start = (
        design.label_level == "block" and len(orders) >= FEWEST_UNITS and len({order[0] for order in orders}) == 1
    )
    if same_start or (one_run_each and (len(set(orders)) == 1 or design.held_out not in ("person", "session"))):
        message = (
            "Sessions list trials class by class. If they were recorded in that order, "
            "the score may reflect time, such as tiring or drying electrodes, instead of the class."
        )
        yield Note("warning", message, len(orders))
