"""Each channel's mean and standard deviation over a set of trials."""

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.trials import Trials

PerChannel = Float[np.ndarray, " channel"]


class ChannelStatistics:
    """Combines moments that are computed once per trial, so that a fold's statistics cost no pass over the signal."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._moments: dict[int, Float[np.ndarray, "3 channel"]] = {}

    def mean_and_std(self, rows: Int[np.ndarray, " trial"]) -> tuple[PerChannel, PerChannel]:
        """Returns the statistics of these trials' samples, and no others. A flat channel gets a deviation of 1."""
        counts, means, variances = np.stack([self._of_trial(row) for row in rows.tolist()], axis=1)
        weights = counts / counts.sum(0)
        mean = (weights * means).sum(0)
        std = np.sqrt((weights * (variances + (means - mean) ** 2)).sum(0))
        flat = std <= np.finfo(np.float32).eps * np.abs(mean)
        return mean.astype(np.float32), np.where(flat, 1, std).astype(np.float32)

    def _of_trial(self, row: int) -> Float[np.ndarray, "3 channel"]:
        if row not in self._moments:
            signal = np.asarray(self._trials.readers[row](), dtype=np.float64)
            self._moments[row] = np.stack([np.full(len(signal), signal.shape[1]), signal.mean(1), signal.var(1)])
        return self._moments[row]
