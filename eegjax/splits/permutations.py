"""Labels in a random order, for a permutation test."""

import numpy as np
import pandas as pd

from eegjax.splits.columns import Columns, group_rows


def permute_labels(
    table: pd.DataFrame, generator: np.random.Generator, *, identification: bool, fixed: bool
) -> np.ndarray:
    """Returns the labels, swapped among each person's trials, or among people if the class is a trait of theirs.

    In identification they are swapped among all trials. Under a fixed split they stay on their side.
    """
    columns = Columns(table, identification=identification)
    labels, sides = columns.label.copy(), columns.split if fixed else np.full(len(table), "", object)
    pools = group_rows(columns.pool + "/" + sides, columns.rows).values()
    if all(len(columns.classes(rows)) == 1 for rows in pools):
        for side in dict.fromkeys(sides):
            people = [rows for rows in pools if sides[rows[0]] == side]
            for rows, label in zip(people, generator.permutation([labels[own[0]] for own in people]), strict=True):
                labels[rows] = label
        return labels
    for rows in pools:
        labels[rows] = generator.permutation(labels[rows])
    return labels
