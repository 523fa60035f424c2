"""Each channel's mean and standard deviation over a set of trials."""

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.derived import derive
from eegjax.data.trials import Trials

PerChannel = Float[np.ndarray, " channel"]


def mean_of_present(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Returns the mean of the values that are not NaN, and NaN without a warning if there are none."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis, dtype=float) / np.where(counts > 0, counts, np.nan)


def scale_each_trial(trials: Trials) -> Trials:
    """Returns the trials with each channel scaled by its mean and standard deviation within the trial."""
    statistics = ChannelStatistics(trials)

    def scale(row: int) -> np.ndarray:
        mean, std = statistics.mean_and_std(np.array([row]))
        return (trials.readers[row]() - mean[:, None]) / std[:, None]

    lengths = trials.table["num_samples"].to_numpy()
    return derive(trials, scale, identities=["scaled per trial"] * len(trials), lengths=lengths)


class ChannelStatistics:
    """Each channel's mean and SD over any set of trials, combined from moments that are computed once per trial."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._moments: dict[int, Float[np.ndarray, "3 channel"]] = {}

    def mean_and_std(self, rows: Int[np.ndarray, " trial"]) -> tuple[PerChannel, PerChannel]:
        """Returns each channel's mean and SD in these trials, ignoring NaN. A flat channel gets an SD of 1."""
        counts, means, variances = np.stack([self._of_trial(row) for row in rows.tolist()], axis=1)
        weights = counts / np.maximum(counts.sum(0), 1)
        mean = (weights * means).sum(0)
        std = np.sqrt((weights * (variances + (means - mean) ** 2)).sum(0))
        flat = std <= np.finfo(np.float32).eps * np.abs(mean)
        return mean.astype(np.float32), np.where(flat, 1, std).astype(np.float32)

    def _of_trial(self, row: int) -> Float[np.ndarray, "3 channel"]:
        if row not in self._moments:
            signal = np.asarray(self._trials.readers[row](), dtype=np.float64)
            present = np.isfinite(signal)
            count = present.sum(1)
            mean = signal.sum(1, where=present) / np.maximum(count, 1)
            variance = np.square(signal - mean[:, None]).sum(1, where=present) / np.maximum(count, 1)
            self._moments[row] = np.stack([count, mean, variance])
        return self._moments[row]
