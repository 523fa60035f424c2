"""One fold of a scikit-learn estimator. Worker processes import this file, so it must not import JAX."""

import warnings
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from eegjax.errors import UserError, explaining

_NEVER = -30.0  # A finite logit for a probability of 0, so that logits can be averaged.
_LEAD = 1e-3
_WAY_OUT = "It gets an array of (window, channel, time). For one that needs rows, begin with mne.decoding.Vectorizer()."


class Fit(NamedTuple):
    """The logits of each held-out set, the pickled estimator if it was asked for, and each warning's class and text."""

    logits: list[np.ndarray]
    pickle: bytes
    warned: list[tuple[str, str]]


def fit_fold(
    estimator: Any,
    x: np.ndarray,
    y: np.ndarray,
    held_out: list[np.ndarray],
    *,
    classes: int,
    keep: bool,
    failure: str,
    **params: Any,
) -> Fit:
    """Fits an unfitted estimator, and predicts the held-out windows. `failure` begins the message of any error.

    Args:
        classes: Their number, or 1 for a number, which the estimator gets and gives in its own units.
    """
    with explaining(failure, _WAY_OUT), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # They are meant for the libraries' authors.
        if len(np.unique(y)) == 1:  # Most estimators refuse that, and there is only one answer to give.
            from sklearn.dummy import DummyClassifier, DummyRegressor

            estimator, params = DummyClassifier() if classes > 1 else DummyRegressor(), {}
        estimator.fit(_as_input(x), y, **params)
        logits = [logits_from(estimator, windows, classes) for windows in held_out]
        pickled = cloudpickle.dumps(estimator) if keep else b""
    warned = [(warning.category.__name__, str(warning.message).strip().partition("\n")[0]) for warning in caught]
    return Fit(logits, pickled, list(dict.fromkeys(warned)))


def _as_input(x: np.ndarray) -> np.ndarray:
    """A table's windows are rows, as every estimator expects them."""
    return x[:, :, 0] if x.shape[2:] == (1,) else x


def logits_from(estimator: Any, x: np.ndarray, classes: int) -> np.ndarray:
    """Returns logits from `predict_proba`, or else `decision_function`. The highest is the class of `predict`."""
    logits, rows = np.full((len(x), classes), -np.inf), np.arange(len(x))
    if not len(x):
        return logits.astype(np.float32)
    x = _as_input(x)
    # Each call gets a copy, because a step may change its input in place.
    answers = np.asarray(estimator.predict(x.copy()))
    if classes == 1:
        if answers.shape not in (rows.shape, logits.shape) or answers.dtype.kind not in "iuf":
            raise UserError("The estimator's predict must give one number for each window. Use a regressor.")
        return answers.reshape(logits.shape).astype(np.float32)
    if answers.shape != rows.shape or not np.isin(answers, np.arange(classes)).all():
        raise UserError(
            f"The estimator's predict must give a class from 0 to {classes - 1} for each window. Use a classifier."
        )
    answers, known = answers.astype(int), np.asarray(getattr(estimator, "classes_", np.arange(classes))).astype(int)
    if hasattr(estimator, "predict_proba"):
        logits[:, known] = np.log(np.maximum(estimator.predict_proba(x.copy()), np.exp(_NEVER)))
    elif hasattr(estimator, "decision_function"):
        margins = np.asarray(estimator.decision_function(x.copy())).reshape(len(x), -1)
        margins = np.hstack([0 * margins, margins]) if margins.shape[1] == 1 else margins
        of_pairs = "ovo" in (value for value in estimator.get_params().values() if isinstance(value, str))
        if margins.shape[1] == len(known) and not (of_pairs and len(known) > 2):
            logits[:, known] = margins
    if np.isneginf(logits).all():
        logits[rows, answers] = 0
    logits = np.maximum(logits - logits.max(1, keepdims=True), _NEVER).astype(np.float32)
    # They can differ, as with a tuned threshold or an SVC's fitted probabilities.
    overruled = logits.argmax(1) != answers
    logits[rows[overruled], answers[overruled]] += _LEAD - logits[rows[overruled], answers[overruled]]
    return logits
