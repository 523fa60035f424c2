import functools
import warnings

import jax
import numpy as np
import pytest
from sklearn import metrics as sk

from eegjax import metrics

NUM_CASES, NUM_ENTRIES = 24, 30

REFERENCES = {
    "accuracy": sk.accuracy_score,
    "balanced_accuracy": sk.balanced_accuracy_score,
    "precision": functools.partial(sk.precision_score, average="macro"),
    "recall": functools.partial(sk.recall_score, average="macro"),
    "f1": functools.partial(sk.f1_score, average="macro"),
    "weighted_f1": functools.partial(sk.f1_score, average="weighted"),
    "kappa": sk.cohen_kappa_score,
    "matthews": sk.matthews_corrcoef,
}
AVERAGED = ("precision", "recall", "f1")


def reference(name, labels, predictions, **options):
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of every absent class.
        return REFERENCES[name](labels, predictions, **options)


def cases(num_classes):
    """Labels, predictions and masks in which classes are often absent, with rubbish under the mask."""
    rng = np.random.default_rng(num_classes)
    shares = rng.dirichlet(np.full(num_classes, 0.5), (2, NUM_CASES))
    labels, predictions = (np.array([rng.choice(num_classes, NUM_ENTRIES, p=p) for p in each]) for each in shares)
    labels[0], predictions[0], labels[1], predictions[1], predictions[2] = 0, 0, 1, 0, labels[2]
    where = rng.random(labels.shape) < rng.random((NUM_CASES, 1))
    where[:, 0] = True
    rubbish = rng.choice([-1, 0, 1, 99], labels.shape)
    return np.where(where, labels, rubbish), np.where(where, predictions, np.nan), where


def lifted(function, first, second, where, **options):
    return jax.jit(jax.vmap(lambda a, b, mask: function(a, b, where=mask, **options)))(first, second, where)


def unmasked(labels, others, where, dtype=int):
    return [(a[mask], b[mask].astype(dtype)) for a, b, mask in zip(labels, others, where, strict=True)]


@pytest.mark.parametrize(
    ("name", "num_classes", "options"),
    [(name, num_classes, {}) for name in REFERENCES for num_classes in (2, 4)]
    + [(name, 4, {"average": "weighted"}) for name in AVERAGED]
    + [(name, 2, {"average": "binary"}) for name in AVERAGED],
)
def test_scores_equal_scikit_learn(name, num_classes, options):
    data = cases(num_classes)
    actual = lifted(getattr(metrics, name), *data, num_classes=num_classes, **options)
    np.testing.assert_allclose(actual, [reference(name, *case, **options) for case in unmasked(*data)], atol=1e-6)


def test_confusion_matrix_equals_scikit_learn():
    expected = [sk.confusion_matrix(*case, labels=range(4)) for case in unmasked(*cases(4))]
    np.testing.assert_array_equal(lifted(metrics.confusion_matrix, *cases(4), num_classes=4), expected)


def test_an_unlabelled_entry_does_not_wrap_round_to_the_last_class():
    assert metrics.confusion_matrix([0, -1, 1], [1, 1, 2], num_classes=2).tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    "matrix",
    [
        [[0.5, 0.25], [0.125, 2.5]],
        [[1.5, 0, 0.1], [0, 0, 0], [0.7, 0.2, 3]],
        [[999_990, 3], [2, 5]],
        [[3_000_000_000, 1, 0], [2, 4, 1], [0, 1, 3]],
    ],
)
def test_from_confusion_is_accurate_on_fractions_and_rare_classes(matrix):
    matrix = np.array(matrix)
    labels, predictions = np.nonzero(matrix)
    scores = metrics.from_confusion(matrix)
    assert list(scores) == list(REFERENCES)
    for name, score in scores.items():
        options = {"average": "binary"} if len(matrix) == 2 and name in AVERAGED else {}
        expected = reference(name, labels, predictions, sample_weight=matrix[matrix > 0].astype(float), **options)
        assert score == pytest.approx(expected, abs=1e-6), name


def test_no_entries_score_nan():
    assert np.isnan(list(metrics.from_confusion(np.zeros((2, 2))).values())).all()
    assert np.isnan(metrics.roc_auc([0, 1], [0.2, 0.8], where=[False, False]))


@pytest.mark.parametrize("num_classes", [2, 4])
def test_roc_auc_equals_scikit_learn_with_ties_and_absent_classes(num_classes):
    labels, _, where = cases(num_classes)
    probabilities = np.random.default_rng(0).dirichlet(np.ones(num_classes), labels.shape).round(1)
    probabilities[~where] = np.nan
    expected = []
    for truth, scores in unmasked(labels, probabilities, where, float):
        classes = [1] if num_classes == 2 else set(truth)
        defined = len(set(truth)) > 1
        expected.append(np.mean([sk.roc_auc_score(truth == k, scores[:, k]) for k in classes]) if defined else np.nan)
    np.testing.assert_allclose(lifted(metrics.roc_auc, labels, probabilities, where), expected, atol=1e-6)


def test_roc_auc_of_infinite_and_nan_scores():
    assert metrics.roc_auc([0, 0, 1, 1], [-np.inf, np.inf, np.inf, 0]) == 2.5 / 4
    assert np.isnan(metrics.roc_auc([0, 0, 1, 1], [0.1, np.nan, 0.3, 0.4]))


def test_a_million_windows():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=1_000_000)
    scores = (labels + rng.normal(size=labels.shape)).round(2)
    predictions = (scores > 0.5).astype(int)
    assert metrics.roc_auc(labels, scores) == pytest.approx(sk.roc_auc_score(labels, scores), abs=1e-6)
    expected = sk.matthews_corrcoef(labels, predictions)
    assert metrics.matthews(labels, predictions, num_classes=2) == pytest.approx(expected, abs=1e-6)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="needs 2 classes"):
        metrics.f1([0], [0], num_classes=3, average="binary")
    with pytest.raises(ValueError, match="Unknown average"):
        metrics.f1([0], [0], num_classes=3, average="micro")
    with pytest.raises(ValueError, match="predictions of that shape"):
        metrics.accuracy([0, 1], [0], num_classes=2)
    with pytest.raises(ValueError, match="square"):
        metrics.from_confusion(np.ones((3, 2, 2)))


@pytest.mark.parametrize("name", metrics.CONFUSION_SCORES)
@pytest.mark.parametrize(
    ("labels", "predictions"),
    [([1, 2, 2, 1], [1, 1, 1, 1]), ([0, 1, 1, 0], [0, -1, 1, 0]), ([0, 1, 1, 0], [0, 0.9, 1, 0])],
)
def test_a_value_that_is_no_class_is_refused_or_gives_nan(name, labels, predictions):
    def score(labels, predictions, where=None):
        return getattr(metrics, name)(labels, predictions, num_classes=2, where=where)

    with pytest.raises(ValueError, match="numbered 0 to 1"):
        score(labels, predictions)
    assert np.isnan(jax.jit(score)(np.array(labels), np.array(predictions)))
    assert np.isnan(jax.jit(lambda: score(labels, predictions))())
    assert np.isfinite(score([*labels, 0, 1], [*predictions, 0, 1], where=np.arange(6) > 3))


def test_the_roc_auc_refuses_a_label_that_is_no_class():
    with pytest.raises(ValueError, match="labels hold 2"):
        metrics.roc_auc([0, 1, 2], [0.1, 0.9, 0.0])
    assert np.isnan(jax.jit(metrics.roc_auc)(np.array([0, 1, 3]), np.eye(3)))
