"""Adapting to each session of each person, from its unlabelled signal. Test trials take part: this is transductive.

Each function takes a session's statistics from that session's trials in `reference`. In a run these are the trials
themselves; for a new recording they are its calibration recordings.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.linalg

from eegjax.data.cache import digest
from eegjax.data.derived import derive
from eegjax.data.scaling import ChannelStatistics
from eegjax.data.trials import Trials
from eegjax.errors import UserError

Transform = Callable[[np.ndarray], np.ndarray]

_SESSION = ["dataset", "subject", "session"]
_SMALLEST_EIGENVALUE = 1e-9  # Of the largest. A common reference or a flat channel leaves directions without signal.


def session_numbers(table: pd.DataFrame) -> np.ndarray:
    """Returns a number that is equal for the trials of one session of one person."""
    return table.groupby(_SESSION, sort=False).ngroup().to_numpy()


def whole_sessions(sessions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns every row that shares a session with one of these, given each row's session."""
    return np.flatnonzero(np.isin(sessions, sessions[rows]))


def scale_sessions(trials: Trials, reference: Trials) -> Trials:
    """Returns the trials with each channel standardised within its session."""

    def fit(rows: np.ndarray) -> Transform:
        mean, std = ChannelStatistics(reference).mean_and_std(rows)
        return lambda signal: (signal - mean[:, None]) / std[:, None]

    return per_session(trials, reference, "scaled", fit)


def align_sessions(trials: Trials, reference: Trials) -> Trials:
    """Returns the trials after Euclidean alignment, which makes each session's mean covariance the identity."""
    if not (count := len(trials.eeg)):  # Features come after the EEG, and stay as they are.
        raise UserError("data.align is for EEG, and these data are features. Use model.adapt instead.")

    def fit(rows: np.ndarray) -> Transform:
        each = (np.atleast_2d(np.cov(reference.readers[row]()[:count], bias=True)) for row in rows)
        covariance = sum(each) / len(rows)
        values, vectors = scipy.linalg.eigh(covariance)
        kept = values > _SMALLEST_EIGENVALUE * values.max()
        whitener = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
        return lambda signal: np.vstack([whitener @ signal[:count], signal[count:]])

    return per_session(trials, reference, "aligned", fit)


def per_session(trials: Trials, reference: Trials, name: str, fit: Callable[[np.ndarray], Transform]) -> Trials:
    """Returns each trial after the transform that `fit` makes of its session's rows in `reference`."""
    sessions = list(trials.table[_SESSION].itertuples(index=False, name=None))
    reference_rows = reference.table.groupby(_SESSION).indices
    if lacking := [session for session in sessions if session not in reference_rows]:
        raise UserError(
            f"Nothing of subject {lacking[0][1]}, session {lacking[0][2]} is left to compute its {name} from. "
            "Raise data.reject_uv, or leave it out."
        )
    keys = reference.table["key"]
    digests = {session: digest(name, list(keys.iloc[rows])) for session, rows in reference_rows.items()}
    transform = functools.cache(lambda session: fit(reference_rows[session]))
    return derive(
        trials,
        lambda row: transform(sessions[row])(trials.readers[row]()),
        identities=[digests[session] for session in sessions],
        lengths=trials.table["num_samples"].to_numpy(),
    )
