"""Band features against SciPy, and the convex models against scikit-learn and pyRiemann."""

import dataclasses
import re

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special
from pyriemann.geometry.base import logm
from pyriemann.tangentspace import TangentSpace
from sklearn.covariance import ledoit_wolf_shrinkage, shrunk_covariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from eegjax.data.features import extract_features
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.methods.linear import Linear
from eegjax.methods.method import Member
from eegjax.models import BandPower, Logistic, ShrinkageLDA, Tangent
from eegjax.splits import Fold
from tests.fitting import fit

BANDS = [(1, 4), (4, 8), (8, 14), (14, 31), (31, 45)]


def solve(model, x, labels, members, **settings):
    trials = trials_from_arrays(x, labels, sfreq=128)
    return fit(Linear(model, **settings), trials, Windowing(128, 128), members)


def band_covariances(x):
    """Returns (window, band, channel, channel)."""
    freqs, spectra = scipy.signal.csd(x[:, :, None], x[:, None], 128, window=("tukey", 0.25), nperseg=x.shape[-1])
    return np.stack([spectra[..., (freqs >= low) & (freqs < high)].real.sum(-1) * freqs[1] for low, high in BANDS], 1)


def entropies(x):
    return np.log(2 * np.pi * np.e * np.diagonal(band_covariances(x), axis1=2, axis2=3)).swapaxes(1, 2) / 2


def scaled_entropies(x, train, test):
    features = entropies(x).reshape(len(x), -1)
    scaler = StandardScaler().fit(features[train])
    return scaler.transform(features[train]), scaler.transform(features[test])


def tangent_vectors(x, train, test):
    bands = shrunk_covariance(band_covariances(x), 0.1).swapaxes(0, 1)
    spaces = [TangentSpace(metric="riemann").fit(band[train]) for band in bands]
    return (
        np.hstack([s.transform(band[rows]) for s, band in zip(spaces, bands, strict=True)]) for rows in (train, test)
    )


@pytest.mark.parametrize(("network", "reference"), [(BandPower, scaled_entropies), (Tangent, tangent_vectors)])
@pytest.mark.parametrize("classes", [2, 3])
def test_convex_models_agree_with_their_references(network, reference, classes):
    labels, rows = np.arange(60) % classes, np.arange(60)
    x = 20 * np.random.default_rng(0).standard_normal((60, 3, 128)) + 300
    x[:, 0] += 0.4 * labels[:, None] * x[:, 1]
    x[50:] *= 3  # Only ever tested on: statistics that saw these would be far from the reference's.
    folds = [Fold(str(end), rows[:end], rows[:0], rows[end:]) for end in (50, 37, 44)]
    model = network(classes, inverse_regularization=0.5)
    outcomes = solve(model, x, labels, [Member(fold, 0) for fold in folds])
    for fold, outcome in zip(folds, outcomes, strict=True):
        train, test = reference(x, fold.train, fold.test)
        # With two classes scikit-learn fits one weight vector, the difference of our two, so its C is twice ours.
        expected = LogisticRegression(C=1.0 if classes == 2 else 0.5, tol=1e-9, max_iter=5000).fit(
            train, labels[fold.train]
        )
        assert outcome.converged
        np.testing.assert_allclose(
            scipy.special.softmax(outcome.test_logits, 1), expected.predict_proba(test), atol=1e-3
        )


def test_features_follow_the_windows_and_are_computed_once():
    signal = np.random.default_rng(1).standard_normal((2, 128 * 19 + 5))
    trials, model, calls = trials_from_arrays([signal], [0], sfreq=128), BandPower(2), []
    trials = dataclasses.replace(trials, memory_cache=None)

    def extract(x):
        calls.append(x.any())
        return model.extract(x)

    for _ in range(2):
        features, windowing = extract_features(trials, Windowing(128, 64), extract, identity="entropy")
    assert sum(calls) == 2  # 37 windows are two batches.
    assert windowing == Windowing(5, 5)
    expected = entropies(np.stack([signal[:, start : start + 128] for start in range(0, 37 * 64, 64)]))
    np.testing.assert_allclose(features.readers[0]().reshape(2, 37, 5).swapaxes(0, 1), expected, atol=1e-4)


def test_no_eigendecomposition_is_batched_on_a_cpu():
    """Batched ones deadlock when every core runs one, which small test data never show."""
    x = np.zeros((8, 3, 128), "f")
    embed = jax.jit(lambda x: Tangent(2).apply({}, x, train=True, method="embed", mutable=True))
    assert set(re.findall(r"@lapack_ssyevd.* : \(tensor<(\w+)xf32>\)", embed.lower(x).as_text())) == {"3x3"}


@pytest.mark.parametrize(("shrinkage", "balanced"), [(None, False), (0.5, True)])
def test_shrinkage_lda_agrees_with_scikit_learn(shrinkage, balanced):
    labels, rows = np.arange(90) % 5 % 3, np.arange(90)
    x = 20 * np.random.default_rng(0).standard_normal((90, 3, 128))
    x[:, 0] += 0.3 * labels[:, None] * x[:, 1]
    model = ShrinkageLDA(3, features="bandpower", shrinkage=shrinkage)
    member = Member(Fold("only", rows[:70], rows[:0], rows[70:]), 0)
    (outcome,) = solve(model, x, labels, [member], balance_classes=balanced)

    features, labels = entropies(x).reshape(90, -1), labels[:70]
    residuals = features[:70] - np.array([features[:70][labels == label].mean(0) for label in labels])
    features /= residuals.std(0)
    expected = LinearDiscriminantAnalysis("lsqr", shrinkage or ledoit_wolf_shrinkage(residuals / residuals.std(0)))
    logits = expected.fit(features[:70], labels).decision_function(features[70:]) - balanced * np.log(expected.priors_)
    assert outcome.converged
    probabilities = scipy.special.softmax(outcome.test_logits, 1)
    np.testing.assert_allclose(probabilities, scipy.special.softmax(logits, 1), atol=1e-3)


def test_log_features_agree_with_scipy():
    x = 20 * np.random.default_rng(0).standard_normal((2, 5, 256))
    found = np.asarray(jax.jit(lambda x: Logistic(2).extract(x))(x))
    power = scipy.signal.periodogram(x, 128, window=("tukey", 0.25))[1][..., 2:90].reshape(2, 5, 22, 4).mean(3)
    np.testing.assert_allclose(found[..., :22], np.log(power) - np.log(power).mean((1, 2), keepdims=True), atol=1e-4)
    logarithm = logm(shrunk_covariance(band_covariances(x), 0.1)[1, 2])
    ring = [[logarithm[row, (row + step) % 5] for step in range(3)] for row in range(5)]
    np.testing.assert_allclose(found[1, :, 22:].reshape(5, 5, 3)[:, 2], ring, atol=1e-4)


def test_too_many_training_windows_are_thinned_with_a_note(monkeypatch):
    x, rows = np.random.default_rng(0).standard_normal((40, 1, 128)), np.arange(40)
    monkeypatch.setattr("eegjax.methods.linear.MAX_TRAINING_VALUES", 5 * 16)
    members = [Member(Fold(str(step), rows[:32:step], rows[:0], rows[32:]), 0) for step in (1, 2)]
    thinned, half = solve(ShrinkageLDA(2, features="bandpower"), x, rows // 4 % 2, members)
    (note,) = [*thinned.notes, *half.notes]
    np.testing.assert_allclose(thinned.test_logits, half.test_logits, rtol=1e-5)
    assert (note.count, "16 evenly spaced" in note.message) == (1, True)
