"""Scores of classes and numbers as pure functions for `jit` and `vmap`, which equal scikit-learn's and SciPy's.

Entries where `where` is false do not count, whatever they hold. A score of no entries at all is NaN.
Classes are numbered from 0. A score refuses any other label or prediction, and under `jit` or `vmap` is NaN for it.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from eegjax.compiling import is_traced, jit
from eegjax.errors import UserError, require_choice

__all__ = [
    "accuracy",
    "balanced_accuracy",
    "concordance",
    "confusion_matrix",
    "f1",
    "from_confusion",
    "kappa",
    "matthews",
    "mean_absolute_error",
    "mean_squared_error",
    "pearson",
    "precision",
    "r2",
    "recall",
    "roc_auc",
    "spearman",
    "weighted_f1",
]

Average = Literal["macro", "weighted", "binary"]
Score = Float[Array, ""]
PerClass = Float[Array, " classes"]

CONFUSION_SCORES = ("accuracy", "balanced_accuracy", "precision", "recall", "f1", "weighted_f1", "kappa", "matthews")
NUMBER_SCORES = ("mean_absolute_error", "mean_squared_error", "r2", "pearson", "spearman", "concordance")


def confusion_matrix(
    labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None
) -> Int[Array, "classes classes"]:
    """Returns how often each class (row) was predicted as each class (column).

    As in scikit-learn, an entry with any other value is not counted, so the sum may be less than the entries.

    Examples:
        >>> eegjax.metrics.confusion_matrix([0, 1, 1], [0, 1, 0], num_classes=2).tolist()
        [[1, 0], [1, 1]]
    """
    labels, predictions = jnp.asarray(labels), jnp.asarray(predictions)
    if labels.shape != predictions.shape:
        raise ValueError(f"Labels of shape {labels.shape} need predictions of that shape, not {predictions.shape}.")
    return _count(labels, predictions, _mask(labels, where), num_classes=num_classes)


def from_confusion(matrix: ArrayLike) -> dict[str, Score]:
    """Returns accuracy, F1 and all other scores of a confusion matrix, by name. Its counts may be fractional.

    Precision, recall and F1 are those of class 1 with two classes, and macro averages otherwise.
    """
    matrix = jnp.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A confusion matrix is square, not of shape {matrix.shape}. Use jax.vmap for several.")
    scores = _scores(matrix, average="binary" if len(matrix) == 2 else "macro")
    return {name: scores[name] for name in CONFUSION_SCORES}


def accuracy(labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None) -> Score:
    """Returns the share of correct predictions."""
    return _score("accuracy", labels, predictions, num_classes, where)


def balanced_accuracy(
    labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None
) -> Score:
    """Returns the mean recall of the classes that occur in `labels`.

    Examples:
        The last entry is masked, so the recalls are 1 and 1/2.

        >>> where = [True, True, True, False]
        >>> float(eegjax.metrics.balanced_accuracy([0, 1, 1, 0], [0, 1, 0, 1], num_classes=2, where=where))
        0.75
    """
    return _score("balanced_accuracy", labels, predictions, num_classes, where)


def precision(
    labels: ArrayLike,
    predictions: ArrayLike,
    *,
    num_classes: int,
    where: ArrayLike | None = None,
    average: Average = "macro",
) -> Score:
    """Returns the share of a class's predictions that are correct, or 0 if it has none, averaged as in `f1`."""
    return _score("precision", labels, predictions, num_classes, where, average)


def recall(
    labels: ArrayLike,
    predictions: ArrayLike,
    *,
    num_classes: int,
    where: ArrayLike | None = None,
    average: Average = "macro",
) -> Score:
    """Returns the share of a class's entries that are predicted correctly, or 0 if it has none, averaged as in `f1`."""
    return _score("recall", labels, predictions, num_classes, where, average)


def f1(
    labels: ArrayLike,
    predictions: ArrayLike,
    *,
    num_classes: int,
    where: ArrayLike | None = None,
    average: Average = "macro",
) -> Score:
    """Returns the harmonic mean of a class's precision and recall.

    Args:
        average: "macro" is the mean over the classes that occur in the labels or the predictions, "weighted" weights
            each class by its share of the labels, and "binary" is the score of class 1 of two.
    """
    return _score("f1", labels, predictions, num_classes, where, average)


def weighted_f1(
    labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None
) -> Score:
    """Returns the F1 of each class, weighted by its share of the labels."""
    return _score("weighted_f1", labels, predictions, num_classes, where)


def kappa(labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None) -> Score:
    """Returns Cohen's kappa, or NaN if labels and predictions are all of one class."""
    return _score("kappa", labels, predictions, num_classes, where)


def matthews(labels: ArrayLike, predictions: ArrayLike, *, num_classes: int, where: ArrayLike | None = None) -> Score:
    """Returns the Matthews correlation, or 0 if the labels or the predictions are constant."""
    return _score("matthews", labels, predictions, num_classes, where)


def roc_auc(labels: ArrayLike, probabilities: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns the area under the ROC curve, or NaN if fewer than two classes occur. A tie counts as one half.

    Args:
        labels: Of shape (entry,).
        probabilities: Of shape (entry,) for class 1 of two, or (entry, class). With more than two classes the result is
            the mean of one against the rest, over the classes that occur.
    """
    labels, probabilities = jnp.asarray(labels), jnp.asarray(probabilities, dtype=float)
    if labels.ndim != 1 or probabilities.ndim > 2 or probabilities.shape[:1] != labels.shape:
        raise ValueError(
            "Expected labels of shape (entry,) and probabilities of shape (entry,) or (entry, class), "
            f"not {labels.shape} and {probabilities.shape}."
        )
    if not labels.size:
        return jnp.asarray(jnp.nan)
    where, num_classes = _mask(labels, where), probabilities.shape[1] if probabilities.ndim == 2 else 2
    return _if_classes(_roc_auc(labels, probabilities, where), where, num_classes, labels=labels)


def mean_absolute_error(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns the mean distance between labels and predictions.

    Examples:
        >>> float(eegjax.metrics.mean_absolute_error([1.0, 5.0], [2.0, 3.0]))
        1.5
    """
    return _number_score("mean_absolute_error", labels, predictions, where)


def mean_squared_error(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns the mean squared distance between labels and predictions."""
    return _number_score("mean_squared_error", labels, predictions, where)


def r2(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns R², 1 minus the squared error over the labels' variance. For constant labels: 1 if perfect, or else 0."""
    return _number_score("r2", labels, predictions, where)


def pearson(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns Pearson's correlation, or NaN if the labels or the predictions are constant."""
    return _number_score("pearson", labels, predictions, where)


def spearman(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns Pearson's correlation of the ranks. Equal values share their mean rank."""
    return _number_score("spearman", labels, predictions, where)


def concordance(labels: ArrayLike, predictions: ArrayLike, *, where: ArrayLike | None = None) -> Score:
    """Returns Lin's concordance correlation, which also falls if the predictions have another mean or spread."""
    return _number_score("concordance", labels, predictions, where)


@jit
def number_scores(labels: Array, predictions: Array, weights: Float[Array, " entry"]) -> dict[str, Score]:
    """Returns the `NUMBER_SCORES` of weighted entries. Those of weight 0 do not count."""
    counted = weights > 0
    labels, predictions = (jnp.where(counted, values, 0) for values in (labels, predictions))

    def mean(values: Array) -> Score:
        return (values * weights).sum() / weights.sum()

    def centred(values: Array) -> Array:
        values -= values[counted.argmax()]  # Then a constant becomes exactly 0, however its mean is rounded.
        return values - mean(values)

    def correlation(first: Array, second: Array) -> Score:
        first, second = centred(first), centred(second)
        return jnp.clip(mean(first * second) / jnp.sqrt(mean(first**2)) / jnp.sqrt(mean(second**2)), -1, 1)

    def ranks(values: Array) -> Array:
        order = jnp.argsort(values)
        below = jnp.cumulative_sum(weights[order], include_initial=True)
        sides = (below[jnp.searchsorted(values[order], values, side=side)] for side in ("left", "right"))
        return jnp.where(jnp.isnan(values), jnp.nan, sum(sides))

    errors, variance = predictions - labels, mean(centred(labels) ** 2)
    squared, covariance = mean(errors**2), mean(centred(labels) * centred(predictions))
    unexplained = jnp.where(variance > 0, _divide(squared, variance), jnp.sign(squared))
    return {
        "mean_absolute_error": mean(jnp.abs(errors)),
        "mean_squared_error": squared,
        "r2": jnp.where(counted.sum() > 1, 1 - unexplained, jnp.nan),
        "pearson": correlation(labels, predictions),
        "spearman": correlation(ranks(labels), ranks(predictions)),
        "concordance": 2 * covariance / (2 * covariance + squared),
    }


def _number_score(name: str, labels: ArrayLike, predictions: ArrayLike, where: ArrayLike | None) -> Score:
    labels, predictions = jnp.asarray(labels, dtype=float), jnp.asarray(predictions, dtype=float)
    if labels.shape != predictions.shape:
        raise ValueError(f"Labels of shape {labels.shape} need predictions of that shape, not {predictions.shape}.")
    if not labels.size:
        return jnp.asarray(jnp.nan)
    return _one_number_score(name, labels.ravel(), predictions.ravel(), _mask(labels, where).ravel().astype(float))


@functools.partial(jit, static_argnums=0)
def _one_number_score(name: str, labels: Array, predictions: Array, weights: Array) -> Score:
    """Compiled apart, so that the other scores cost nothing, and where they are NaN do not spoil its gradient."""
    return number_scores(labels, predictions, weights)[name]


def _mask(labels: Array, where: ArrayLike | None) -> Bool[Array, "..."]:
    return jnp.broadcast_to(jnp.asarray(True if where is None else where, dtype=bool), labels.shape)


def _is_class(values: Array, num_classes: int) -> Bool[Array, "..."]:
    return (values >= 0) & (values < num_classes) & (values == values.astype(int))


def _if_classes(score: Score, where: Array, num_classes: int, **columns: ArrayLike) -> Score:
    """Returns the score if all values that count are classes. Leaving the others out would flatter it."""
    for name, values in columns.items():
        strays = _strays(values := jnp.asarray(values), where, num_classes=num_classes)
        if is_traced(strays):
            score = jnp.where(strays.any(), jnp.nan, score)
        elif np.any(np.asarray(strays)):
            raise UserError(
                f"The {name} hold {np.asarray(values)[np.asarray(strays)][0]}, but {num_classes} classes are numbered "
                f"0 to {num_classes - 1}. Renumber them, or leave such entries out with where=."
            )
    return score


@functools.partial(jit, static_argnames="num_classes")
def _strays(values: Array, where: Array, *, num_classes: int) -> Bool[Array, "..."]:
    return where & ~_is_class(values, num_classes)


@functools.partial(jit, static_argnames="num_classes")
def _count(labels: Array, predictions: Array, where: Array, *, num_classes: int) -> Int[Array, "classes classes"]:
    where &= _is_class(labels, num_classes) & _is_class(predictions, num_classes)
    rows, columns = (jnp.where(where, values, 0).astype(int) for values in (labels, predictions))
    return jnp.zeros((num_classes, num_classes), int).at[rows, columns].add(where.astype(int))


def _score(
    name: str,
    labels: ArrayLike,
    predictions: ArrayLike,
    num_classes: int,
    where: ArrayLike | None,
    average: Average = "macro",
) -> Score:
    require_choice("average", average, ("macro", "weighted", "binary"))
    if average == "binary" and num_classes != 2:
        raise ValueError(f"average='binary' needs 2 classes, not {num_classes}. Use 'macro' or 'weighted'.")
    matrix = confusion_matrix(labels, predictions, num_classes=num_classes, where=where)
    score, where = _scores(matrix.astype(float), average=average)[name], _mask(jnp.asarray(labels), where)
    return _if_classes(score, where, num_classes, labels=labels, predictions=predictions)


class _Outcomes(NamedTuple):
    """Each class against the rest: true and false positives and negatives."""

    tp: PerClass
    fp: PerClass
    fn: PerClass
    tn: PerClass


def _outcomes(matrix: Float[Array, "classes classes"]) -> _Outcomes:
    # Each is a sum of cells. Subtracting from the total would lose a rare class to float32 rounding.
    others = 1 - jnp.eye(len(matrix))
    errors = matrix * others
    tn = jnp.einsum("ki,ij,kj->k", others, matrix, others, precision="highest")
    return _Outcomes(tp=jnp.diagonal(matrix), fp=errors.sum(axis=0), fn=errors.sum(axis=1), tn=tn)


@functools.partial(jit, static_argnames="average")
def _scores(matrix: Float[Array, "classes classes"], *, average: Average) -> dict[str, Score]:
    tp, fp, fn, tn = _outcomes(matrix)
    actual, predicted = tp + fn, tp + fp
    weights = {"macro": actual + predicted > 0, "weighted": actual, "binary": jnp.arange(len(matrix)) == 1}[average]
    recalls = _divide(tp, actual)
    f1s = _divide(2 * tp, actual + predicted)
    # The textbook's `correct * total - actual @ predicted`, without the large terms that cancel.
    covariance = jnp.sum(tp * tn - fp * fn)
    spread = jnp.sqrt(jnp.sum(actual * (fp + tn))) * jnp.sqrt(jnp.sum(predicted * (fn + tn)))
    scores = {
        "accuracy": tp.sum() / actual.sum(),
        "balanced_accuracy": jnp.mean(recalls, where=actual > 0),
        "precision": jnp.average(_divide(tp, predicted), weights=weights),
        "recall": jnp.average(recalls, weights=weights),
        "f1": jnp.average(f1s, weights=weights),
        "weighted_f1": jnp.average(f1s, weights=actual),
        "kappa": covariance / jnp.sum(actual * (fn + tn)),
        "matthews": _divide(covariance, spread),
    }
    return {name: jnp.where(actual.sum() > 0, score, jnp.nan) for name, score in scores.items()}


def _divide(numerator: Array, denominator: Array) -> Array:
    """Returns the quotient, taking 0 / 0 as 0."""
    return numerator / jnp.where(denominator > 0, denominator, 1)


@jit
def _roc_auc(labels: Array, probabilities: Array, where: Array) -> Score:
    if probabilities.ndim == 1 or probabilities.shape[1] == 2:
        scores = probabilities if probabilities.ndim == 1 else probabilities[:, 1]
        return _area(scores, where & (labels == 1), where & (labels == 0))
    num_classes = probabilities.shape[1]
    where = (where & _is_class(labels, num_classes))[None]
    is_label = labels[None] == jnp.arange(num_classes)[:, None]
    areas = jax.vmap(_area)(probabilities.T, where & is_label, where & ~is_label)
    return jnp.mean(areas, where=(where & is_label).any(axis=1))


def _area(scores: Float[Array, " entry"], positive: Bool[Array, " entry"], negative: Bool[Array, " entry"]) -> Score:
    """Returns the ROC AUC: the mean, over the positives, of the share of negatives that score lower."""
    num_negatives = negative.sum()
    negatives = jnp.sort(jnp.where(negative, scores, jnp.inf))
    below = jnp.searchsorted(negatives, scores, side="left")
    not_above = jnp.minimum(jnp.searchsorted(negatives, scores, side="right"), num_negatives)
    area = jnp.mean((below + not_above) / (2 * num_negatives), where=positive)
    return jnp.where(jnp.any(jnp.isnan(scores), where=positive | negative), jnp.nan, area)
