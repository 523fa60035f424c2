"""The cached features that the default's regressions read, a range of columns at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eegjax.data.trials import Trials
from eegjax.models.experts import Kinds
from eegjax.splits.design import Rows, numbered

Vectors = Float[np.ndarray, "window feature"]


class Block(NamedTuple):
    """The features of one regression: a kind, or one of its `parts`."""

    kind: int
    columns: slice
    parts: int


class Features:
    """The features of all trials.

    Attributes:
        counts: Each trial's number of windows.
        sessions: If adapting, each trial's session. Windows are then read less their session's mean.
    """

    def __init__(self, trials: Trials, sizes: Kinds, *, adapt: bool) -> None:
        self.sizes, self.width, self._readers, table = sizes, sum(sizes), trials.readers, trials.table
        self.counts = table["num_samples"].to_numpy() // self.width
        self.sessions = numbered(table["dataset"], table["subject"], table["session"]) if adapt else None
        if self.sessions is not None:
            self._means = np.zeros((self.sessions.max() + 1, self.width))
            for row, session in enumerate(self.sessions):
                self._means[session] += self._of_trial(row).sum(0, dtype=float)
            self._means /= np.bincount(self.sessions, self.counts)[:, None]

    def read(self, rows: Rows, columns: slice) -> Vectors:
        """Returns the windows of these trials."""
        x, end = np.empty((self.counts[rows].sum(), columns.stop - columns.start), np.float32), 0
        for row in rows:
            start, end = end, end + self.counts[row]
            x[start:end] = self._of_trial(row)[:, columns]
            if self.sessions is not None:
                x[start:end] -= self._means[self.sessions[row], columns]
        return x

    def blocks(self, most: int) -> Iterator[Block]:
        """Yields each kind that has features, in parts of at most this many."""
        for kind, (size, end) in enumerate(zip(self.sizes, np.cumsum(self.sizes).tolist(), strict=True)):
            for part in range(parts := -(-size // most)):
                yield Block(kind, slice(*(end - size + size * own // parts for own in (part, part + 1))), parts)

    def _of_trial(self, row: int) -> Vectors:
        return self._readers[row]().reshape(-1, self.width)


class Loaded:
    """One block of features of some trials, in memory, with the statistics of any of them."""

    def __init__(self, features: Features, rows: Rows, columns: slice) -> None:
        self.x, self._features, self._columns = features.read(rows, columns), features, columns
        self._trials = dict(zip(rows.tolist(), np.split(self.x, np.cumsum(features.counts[rows])[:-1]), strict=True))
        self._rows, self._counts = rows, features.counts[rows]
        self._sums = np.array([own.sum(0, dtype=float) for own in self._trials.values()])
        self._squares = np.array([np.einsum("nf,nf->", own, own, dtype=float) for own in self._trials.values()])

    def mean(self, rows: Rows) -> Float[np.ndarray, " feature"]:
        """Returns the mean over these trials' windows, or 0 if there are none."""
        chosen = np.isin(self._rows, rows).astype(float)
        return chosen @ self._sums / max(chosen @ self._counts, 1)

    def scale(self, rows: Rows) -> float:
        """Returns the summed variance, rounded so coarsely that most folds get the same, and share a factorisation."""
        chosen = np.isin(self._rows, rows)
        level = self._squares[chosen].sum() / self._counts[chosen].sum()
        variance = max(level - np.square(self.mean(rows)).sum(), 1e-9 * level, 1e-12)
        return float(10 ** (np.round(2 * np.log10(variance)) / 2))

    def centred(self, rows: Rows, train: Rows) -> Vectors:
        """Returns the windows of any trials, less the mean of the training trials: if adapting, of their session's.

        A session that is trained on too must not keep its own mean. That depends on the test trial, and so gives away
        which class is missing from the rest.
        """
        features, parts = self._features, [np.zeros((0, self.x.shape[1]), np.float32)]
        strata = np.zeros(len(features.counts), int) if features.sessions is None else features.sessions
        means = {own: self.mean(train[strata[train] == own]).astype(np.float32) for own in np.unique(strata[rows])}
        for row in rows.tolist():
            own = self._trials[row] if row in self._trials else features.read(np.array([row]), self._columns)
            parts.append(own - means[strata[row]])
        return np.concatenate(parts)
