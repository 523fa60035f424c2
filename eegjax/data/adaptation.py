"""Adapting to each session of each person, from its unlabelled signal. Test trials take part: this is transductive."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from eegjax.data.cache import digest
from eegjax.data.derived import derive
from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import Trials

Transform = Callable[[np.ndarray], np.ndarray]

_SMALLEST_EIGENVALUE = 1e-9  # Of the largest. A common reference or a flat channel leaves directions without signal.


def scale_sessions(trials: Trials) -> Trials:
    """Returns the trials with each channel standardised within its session."""

    def fit(rows: np.ndarray) -> Transform:
        mean, std = ChannelStatistics(trials).mean_and_std(rows)
        return lambda signal: (signal - mean[:, None]) / std[:, None]

    return _per_session(trials, "scaled", fit)


def align_sessions(trials: Trials) -> Trials:
    """Returns the trials after Euclidean alignment, which makes each session's mean covariance the identity."""

    def fit(rows: np.ndarray) -> Transform:
        covariance = sum(np.atleast_2d(np.cov(trials.readers[row](), bias=True)) for row in rows) / len(rows)
        values, vectors = scipy.linalg.eigh(covariance)
        kept = values > _SMALLEST_EIGENVALUE * values.max()
        whitener = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
        return lambda signal: whitener @ signal

    return _per_session(trials, "aligned", fit)


def _per_session(trials: Trials, name: str, fit: Callable[[np.ndarray], Transform]) -> Trials:
    sessions = trials.table.groupby(["dataset", "subject", "session"])
    numbers = sessions.ngroup().to_numpy()
    transform = functools.cache(lambda number: fit(np.flatnonzero(numbers == number)))
    return derive(
        trials,
        lambda row: transform(numbers[row])(trials.readers[row]()),
        identities=list(sessions["key"].transform(lambda keys: digest(name, list(keys)))),
        lengths=trials.table["num_samples"].to_numpy(),
    )
