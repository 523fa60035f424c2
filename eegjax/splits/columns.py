"""The trial table's columns as NumPy arrays, for building folds."""

import collections
import copy
from typing import Self

import numpy as np
import pandas as pd

from eegjax.data.exposure import union
from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.splits.design import Design, Rows, numbered, timeline
from eegjax.target import target_of


class Columns:
    """The columns that protocols need, as arrays, because indexing pandas once per fold is slow.

    `pool` names the trials that are cross-validated together when people are not held out: one person's, or
    everyone's if each person has a single label. `label` holds the classes that folds are stratified by, which for
    the numbers in `value` are the low and the high half of a session, or else of a pool.
    """

    def __init__(self, table: pd.DataFrame, design: Design) -> None:
        ids = table[ID_COLUMNS].to_numpy()
        self.dataset = table["dataset"].to_numpy()
        self.person = np.array(["{}/subject {}".format(*row[:2]) for row in ids], dtype=object)
        self.trial = np.array(["{}/subject {}/session {}/trial {}".format(*row) for row in ids], dtype=object)
        self.trial_number = pd.factorize(self.trial)[0]
        self.corpus = "+".join(sorted(set(self.dataset)))
        self.design = design
        self.pool = np.full(len(table), self.corpus, dtype=object) if design.label_level == "person" else self.person
        self.session = ids[:, 2]
        self.stimulus = table["stimulus"].to_numpy() if "stimulus" in table else np.full(len(table), "", dtype=object)
        self.value = table["label"].to_numpy()
        self.target = target_of(self.value)
        self.rows = np.arange(len(table))
        recordings, times = timeline(table)
        # Recordings follow each other as they are listed, and the trials of one as they began.
        self.rows_in_time = np.lexsort((times, numbered(recordings)))
        of_groups = design.label_level in ("person", "session")
        self._rated_alike = self.pool if of_groups else design.strata(self.value, self.rows, self.rows)
        self.label = self.target.strata(self.value, self._rated_alike)
        self.usual_label = target_of(self.label).usual(self.label, design.label_groups)
        self.split = table["split"].to_numpy()
        self.anonymous = ids[:, 1] == ""
        self.is_sketch = False  # See `make_folds`.
        self.subset = table["subset"].to_numpy() if "subset" in table else np.full(len(table), "", dtype=object)

    def stratified_by(self, rows: Rows) -> Self:
        """Returns the columns with strata for these rows in which the other rows' labels have no say."""
        if np.array_equal(strata := self.target.strata(self.value[rows], self._rated_alike[rows]), self.label[rows]):
            return self
        columns = copy.copy(self)
        columns.label = np.full(len(self.rows), UNLABELLED)
        columns.label[rows] = strata
        columns.usual_label = target_of(strata).usual(columns.label, self.design.label_groups)
        return columns

    def labelled(self, rows: Rows) -> Rows:
        return rows[self.label[rows] != UNLABELLED]

    def classes(self, rows: Rows) -> set[int]:
        return set(self.label[rows].tolist()) - {UNLABELLED}


def without(rows: Rows, others: Rows) -> Rows:
    """As `np.setdiff1d`, which would sort and hash the rows anew for every fold."""
    rows = union(rows)
    return rows[~np.isin(rows, others)] if len(others) else rows


def group_rows(keys: np.ndarray, rows: Rows) -> dict[str, Rows]:
    """Returns `rows` grouped by their value in `keys`, in order of first appearance."""
    groups = collections.defaultdict(list)
    for row in rows:
        groups[keys[row]].append(row)
    return {key: np.array(members) for key, members in groups.items()}
