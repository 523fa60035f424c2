"""Labels in a random order, for a permutation test."""

import numpy as np
import pandas as pd

from eegjax.splits.columns import group_rows
from eegjax.splits.design import Design, usual_labels


def permute_labels(table: pd.DataFrame, design: Design, generator: np.random.Generator) -> np.ndarray:
    """Returns labels that mean nothing, and that keep the structure of the real ones.

    Labels are swapped among the groups that they belong to. If people are held out and have several classes each, each
    person's classes swap their names instead, because then the person is the unit of evidence.
    """
    labels, people, rows = table["label"].to_numpy().copy(), design.groups["person"], np.arange(len(table))
    across_people = design.held_out == "person" and not design.by_stimulus
    if across_people and design.within_people:
        for own in group_rows(people, rows).values():
            classes, positions = np.unique(labels[own], return_inverse=True)
            labels[own] = generator.permutation(classes)[positions]
        return labels

    groups = people if across_people else design.groups["stimulus"] if design.by_stimulus else design.label_groups
    first_rows, usual = np.unique(groups, return_index=True)[1], usual_labels(labels, groups)
    swapped = np.empty(groups.max() + 1, int)
    for own in group_rows(_strata(table, design, groups), first_rows).values():
        swapped[groups[own]] = generator.permutation(usual[own])
    return swapped[groups]


def _strata(table: pd.DataFrame, design: Design, groups: np.ndarray) -> np.ndarray:
    """Returns the sets within which labels may move: the finest that hold whole groups, and mostly several classes."""
    frame = pd.DataFrame({**design.groups, "group": groups, "label": table["label"].to_numpy(), "side": table["split"]})
    for keys in (["session", "side"], ["person", "side"], ["person"], ["side"]):
        strata = frame.groupby(keys).ngroup()
        whole = (strata.groupby(frame["group"]).nunique() == 1).all()
        if whole and (frame["label"].groupby(strata).nunique() > 1).mean() > 0.5:
            return strata.to_numpy()
    return np.zeros(len(table), int)
