"""Shuffling labels for a permutation test."""

import numpy as np
import pandas as pd

from eegjax.splits.columns import group_rows
from eegjax.splits.design import Design, is_within, numbered
from eegjax.target import target_of


def permute_labels(table: pd.DataFrame, design: Design, generator: np.random.Generator) -> np.ndarray:
    """Returns randomly permuted labels that keep the grouping of the real ones.

    Labels are permuted among whole groups that share a label, such as sessions. If people are held out and have several
    classes each, the classes are permuted within each person instead, because people are then the independent units.
    A person's numbers are then turned upside down, or not.
    """
    labels, people, rows = table["label"].to_numpy().copy(), design.groups["person"], np.arange(len(table))
    target, across_people = target_of(labels), design.held_out == "person" and not design.by_stimulus
    if across_people and design.within_people:
        for person_rows in group_rows(people, rows).values():
            labels[person_rows] = target.renamed(labels[person_rows], generator)
        return labels

    groups = people if across_people else design.groups["stimulus"] if design.by_stimulus else design.label_groups
    first_rows, usual = np.unique(groups, return_index=True)[1], target.usual(labels, groups)
    swapped = np.empty(groups.max() + 1, labels.dtype)
    strata = design.strata(labels, groups, rows)
    if is_within(groups, numbered(table["split"])):  # Then labels can stay on their side of a fixed split.
        strata = numbered(strata, table["split"])
    for stratum_rows in group_rows(strata, first_rows).values():
        swapped[groups[stratum_rows]] = generator.permutation(usual[stratum_rows])
    return swapped[groups]
