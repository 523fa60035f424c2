"""Made-up ratings for the calibration, on a scale that people and sessions use differently, and a model of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.splits import Fold

KINDS_OF_RATINGS, LEVELS = ("normal", "skewed", "steps"), ("subject", "session")

_OFFSET_SD = {"subject": 1.0, "session": 0.7}  # In SDs of what is felt.
_LOG_GAIN_SD = {"subject": 0.4, "session": 0.2}


def as_rated(table: pd.DataFrame, kind: str, levels: Sequence[str], generator: np.random.Generator) -> pd.DataFrame:
    """Returns the table with a `label` for its standard normal column `felt`.

    Args:
        kind: "normal", "skewed", or "steps" for whole numbers.
        levels: Those of "subject" and "session" that each have an offset and a gain of their own.
    """
    ratings = table["felt"].to_numpy()
    ratings = 1.4 * np.exp(ratings / 2) if kind == "skewed" else ratings
    for level in levels[::-1]:
        groups = table.groupby(list(LEVELS[: LEVELS.index(level) + 1]), sort=False).ngroup().to_numpy()
        offsets, gains = generator.standard_normal((2, groups.max() + 1))[:, groups]
        ratings = _OFFSET_SD[level] * offsets + np.exp(_LOG_GAIN_SD[level] * gains) * ratings
    return table.assign(label=np.round(1.5 * ratings) if kind == "steps" else ratings)


class Projection:
    """The nearest class mean's counterpart: a window's place along the features' covariance with the rating.

    Args:
        shrunk: Whether to fit the slope by least squares. Otherwise the predictions get the SD of the ratings.
    """

    def __init__(self, labels: np.ndarray, folds: Sequence[Fold], *, shrunk: bool) -> None:
        self._fold_of, self._shares = np.full(len(labels), -1), np.zeros((len(folds), len(labels)))
        for number, fold in enumerate(folds):
            self._fold_of[fold.test], self._shares[number, fold.train] = number, 1 / len(fold.train)
        self._means, self._shrunk = self._shares @ labels, shrunk
        self._centred = labels - self._means[:, None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Returns `(trial, window)` for features of `(trial, window, feature)`."""
        shares, trials, folds = self._shares, x.mean(1), self._fold_of
        centres, directions = shares @ trials, (shares * self._centred) @ trials
        places = directions @ trials.T - (directions * centres).sum(1, keepdims=True)
        variances = np.maximum((shares * places**2).sum(1), 1e-300)
        if self._shrunk:
            slopes = (shares * places * self._centred).sum(1) / variances
        else:
            slopes = np.sqrt((shares * self._centred**2).sum(1) / variances)
        weights = (slopes[:, None] * directions)[folds]
        return self._means[folds, None] + np.einsum("twf,tf->tw", x - centres[folds, None], weights)
