"""The cached features that the default's regressions read, a range of columns at a time."""

import functools

import numpy as np
from jaxtyping import Float

from eegjax.data.trials import Trials
from eegjax.splits.design import Groups, Rows

Vectors = Float[np.ndarray, "window feature"]


class FeatureBlock:
    """Some columns of the features of some trials, in memory as `x`, with the statistics of any of those trials.

    Args:
        counts: The number of windows in each trial.
        strata: If given, each trial's stratum. Windows are then read less the mean of their stratum.
    """

    def __init__(self, trials: Trials, counts: np.ndarray, rows: Rows, columns: slice, strata: Groups | None) -> None:
        self._readers, self._counts, self._strata = trials.readers, counts, strata
        self._rows, self._columns = rows, columns
        self._offset = functools.cache(self._mean_of_stratum)
        self.x = np.empty((counts[rows].sum(), columns.stop - columns.start), np.float32)
        self._loaded = dict(zip(rows.tolist(), np.split(self.x, np.cumsum(counts[rows])[:-1]), strict=True))
        for row, windows in self._loaded.items():
            windows[:] = self._read(row)
        self._sums = np.array([x.sum(0, dtype=float) for x in self._loaded.values()])
        self._squares = np.array([np.einsum("nf,nf->", x, x, dtype=float) for x in self._loaded.values()])

    def mean(self, rows: Rows) -> Float[np.ndarray, " feature"]:
        """Returns the mean over these trials' windows, or 0 if there are none."""
        chosen = np.isin(self._rows, rows).astype(float)
        return chosen @ self._sums / max(chosen @ self._counts[self._rows], 1)

    def scale(self, rows: Rows) -> float:
        """Returns the summed variance, rounded so coarsely that most folds get the same, and share a factorisation."""
        level = self._squares[np.isin(self._rows, rows)].sum() / self._counts[rows].sum()
        variance = max(level - np.square(self.mean(rows)).sum(), 1e-9 * level, 1e-12)
        return float(10 ** (np.round(2 * np.log10(variance)) / 2))

    def centred(self, rows: Rows, train: Rows) -> Vectors:
        """Returns the windows of any trials, less the mean of the training trials of their stratum, if it has any.

        A stratum's overall mean includes the test trial, and would give away which class is missing from the rest.
        """
        strata = np.zeros(len(self._counts), int) if self._strata is None else self._strata
        means = {stratum: self.mean(train[strata[train] == stratum]).astype("f") for stratum in np.unique(strata[rows])}
        read = (self._loaded[row] if row in self._loaded else self._read(row) for row in rows.tolist())
        centred = (x - means[stratum] for x, stratum in zip(read, strata[rows], strict=True))
        return np.concatenate([self.x[:0], *centred])

    def _read(self, row: int) -> Vectors:
        x = self._stored(row)
        return x if self._strata is None else (x - self._offset(self._strata[row])).astype(np.float32)

    def _stored(self, row: int) -> Vectors:
        return self._readers[row]().reshape(self._counts[row], -1)[:, self._columns]

    def _mean_of_stratum(self, stratum: int) -> Float[np.ndarray, " feature"]:
        rows = np.flatnonzero(self._strata == stratum).tolist()
        return sum(self._stored(row).sum(0, dtype=float) for row in rows) / self._counts[rows].sum()
