"""Band features against SciPy, and the convex models against scikit-learn and pyRiemann."""

import re

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special
from pyriemann.tangentspace import TangentSpace
from sklearn.covariance import shrunk_covariance
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from eegjax.data.features import extract_features
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.models import BandPower, Tangent
from eegjax.splits import Fold
from eegjax.training.convex import solve_folds
from eegjax.training.inputs import with_features
from eegjax.training.member import Member

BANDS = [(1, 4), (4, 8), (8, 14), (14, 31), (31, 45)]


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
@pytest.mark.parametrize(("classes", "width"), [(2, 1), (3, 2)])
def test_convex_models_agree_with_their_references(network, reference, classes, width):
    labels, rows = np.arange(60) % classes, np.arange(60)
    x = 20 * np.random.default_rng(0).standard_normal((60, 3, 128)) + 300
    x[:, 0] += 0.4 * labels[:, None] * x[:, 1]
    x[50:] *= 3  # Only ever tested on: statistics that saw these would be far from the reference's.
    folds = [Fold(str(end), rows[:end], rows[:0], rows[end:]) for end in (50, 37, 44)]
    model = network(classes, inverse_regularization=0.5)
    model, trials, windowing = with_features(model, trials_from_arrays(x, labels, sfreq=128), Windowing(128, 128))
    outcomes = solve_folds(model, trials, [Member(fold, 0) for fold in folds], windowing=windowing, width=width)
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

    def extract(x):
        calls.append(x.any())
        return model.extract(x)

    for _ in range(2):
        features, windowing = extract_features(trials, Windowing(128, 64), extract, identity="entropy")
    assert sum(calls) == 2  # 37 windows are two batches.
    assert windowing == Windowing(5, 5)
    expected = entropies(np.stack([signal[:, start : start + 128] for start in range(0, 37 * 64, 64)]))
    np.testing.assert_allclose(features.readers[0]().reshape(2, 37, 5).swapaxes(0, 1), expected, atol=1e-4)


def test_no_eigendecomposition_is_batched():
    """Batched ones deadlock when every core runs one, which small test data never show."""
    x = np.zeros((8, 3, 128), "f")
    embed = jax.make_jaxpr(lambda: Tangent(2).apply({}, x, train=True, method="embed", mutable=True))
    assert set(re.findall(r"f32\[([\d,]*)\] \w+:f32\[[\d,]*\] = eigh", str(embed()))) == {"3,3"}
