import warnings

import jax
import numpy as np
import pytest
import scipy.stats
from sklearn import metrics as sk

from eegjax import metrics


def lin(labels, predictions):
    covariance = np.cov(labels, predictions, ddof=0)
    return 2 * covariance[0, 1] / (np.trace(covariance) + (labels.mean() - predictions.mean()) ** 2)


REFERENCES = {
    "mean_absolute_error": sk.mean_absolute_error,
    "mean_squared_error": sk.mean_squared_error,
    "r2": sk.r2_score,
    "pearson": lambda *pair: scipy.stats.pearsonr(*pair).statistic,
    "spearman": lambda *pair: scipy.stats.spearmanr(*pair).statistic,
    "concordance": lin,
}


@pytest.mark.parametrize("name", metrics.NUMBER_SCORES)
def test_scores_equal_scikit_learn_and_scipy_under_masks_jit_and_vmap(name):
    generator = np.random.default_rng(0)
    labels = np.round(generator.normal(0, 2, (24, 30))) + 1000 * (np.arange(24)[:, None] % 2)  # With ties, and offsets.
    predictions = np.round(labels + generator.normal(0.5, 2, labels.shape), 1)
    labels[0], predictions[2], predictions[4], labels[6], predictions[6] = 0.1, 0.3, labels[4], 0.7, 0.7
    labels, predictions = (values.astype("f").astype(float) for values in (labels, predictions))
    where = generator.random(labels.shape) < generator.random((24, 1))
    where[:, 3:6] = True
    rubbish = generator.choice([np.nan, np.inf, -1e30, 0], labels.shape)
    lifted = jax.jit(jax.vmap(lambda a, b, mask: getattr(metrics, name)(a, b, where=mask)))
    found = lifted(np.where(where, labels, rubbish), np.where(where, predictions, rubbish[::-1]), where)
    with warnings.catch_warnings(action="ignore"):  # Of the constant cases.
        expected = [REFERENCES[name](a[mask], b[mask]) for a, b, mask in zip(labels, predictions, where, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_concordance_of_a_shift_by_hand():
    assert metrics.concordance([1, 2, 3], [2, 3, 4]) == pytest.approx(4 / 7)  # 2 * (2/3) / (2/3 + 2/3 + 1)


@pytest.mark.parametrize("name", metrics.NUMBER_SCORES)
def test_no_entries_or_a_missing_one_give_nan_and_a_column_is_refused(name):
    score = getattr(metrics, name)
    assert np.isnan([score([], []), score([1, 2], [1, 3], where=False), score([1, 2, 3], [1, np.nan, 2])]).all()
    with pytest.raises(ValueError, match="predictions of that shape"):
        score(np.ones(3), np.ones((3, 1)))


def test_a_whole_weight_counts_as_that_many_entries():
    labels, predictions = np.random.default_rng(0).integers(6, size=(2, 20)).astype("f")
    weights = np.arange(20) % 4
    for name, found in metrics.number_scores(labels, predictions, weights.astype("f")).items():
        assert found == pytest.approx(REFERENCES[name](labels.repeat(weights), predictions.repeat(weights)), abs=1e-5)


def test_concordance_can_be_a_loss_on_a_padded_batch():
    labels, where = np.array([1.0, 2, 4, np.nan]), np.arange(4) < 3
    gradient = jax.grad(lambda guess: metrics.concordance(labels, guess, where=where))(np.array([0.0, 1, 1, np.nan]))
    steps = (lin(labels[:3], np.array([0.0, 1, 1]) + 1e-6 * step) for step in np.eye(3))
    expected = (np.array(list(steps)) - lin(labels[:3], np.array([0.0, 1, 1]))) / 1e-6
    np.testing.assert_allclose(gradient, [*expected, 0], atol=1e-4)
