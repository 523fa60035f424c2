"""The features of the body or of a table. Unlike those of EEG they have units and gaps, so each fold scales them."""

import numpy as np
from jaxtyping import Float

from eegjax.data.scaling import mean_of_present
from eegjax.data.trials import Trials
from eegjax.models.experts import MOST_DEVIATIONS
from eegjax.splits.design import Groups, Rows


class ScaledBlock:
    """The columns from `first` on, of all trials' features.

    Args:
        counts: The number of windows in each trial.
        strata: If given, each trial's stratum, which is centred separately.
    """

    def __init__(self, trials: Trials, counts: np.ndarray, first: int, strata: Groups | None) -> None:
        each = zip(trials.readers, counts, strict=True)
        self._x = np.concatenate([read().reshape(count, -1)[:, first:] for read, count in each], dtype=float)
        self._counts, self._firsts = counts, np.cumsum(counts) - counts
        self._strata = np.repeat(np.zeros(len(counts), int) if strata is None else strata, counts)

    def windows_of(self, rows: Rows) -> Rows:
        """Returns the positions of these trials' windows."""
        counts = self._counts[rows]
        return np.repeat(self._firsts[rows] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def standardised(self, train: Rows, held_out: Rows) -> tuple[Float[np.ndarray, "window feature"], ...]:
        """Returns the windows of both sides as `RidgeExperts.embed` would, and the training windows' mean and SD.

        A stratum is centred on its training windows, or on all its windows if it has none: see `FeatureBlock.centred`.
        """
        sides = self.windows_of(train), self.windows_of(held_out)
        means = np.zeros((self._strata.max() + 1, self._x.shape[1]))
        for stratum in np.unique(self._strata[np.concatenate(sides)]):
            trained = sides[0][self._strata[sides[0]] == stratum]
            means[stratum] = mean_of_present(self._x[trained if len(trained) else self._strata == stratum], axis=0)
        centred = [self._x[side] - means[self._strata[side]] for side in sides]
        mean, sd = mean_of_present(self._x[sides[0]], axis=0), np.sqrt(mean_of_present(centred[0] ** 2, axis=0))
        # A feature that never varies in training says nothing, whatever it does later.
        sd = np.where(sd > np.finfo(np.float32).eps * np.abs(mean), sd, np.inf)
        return *(np.clip(np.nan_to_num(x / sd), -MOST_DEVIATIONS, MOST_DEVIATIONS) for x in centred), mean, sd
