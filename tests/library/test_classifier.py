import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import EEGClassifier

Y, GROUPS = np.array(["open", "closed"] * 48), np.arange(96) // 24
X = 1e-5 * np.random.default_rng(0).standard_normal((96, 2, 128))
X[Y == "closed", 0] += 2e-5 * np.sin(2 * np.pi * 10 / 128 * np.arange(128))
EPOCHS = mne.EpochsArray(X, mne.create_info(["O1", "O2"], 128, "eeg"), verbose="error")


def test_eegnet_fits_predicts_and_pickles():
    classifier = EEGClassifier("eegnet", sfreq=128, batch_size=8, learning_rate=1e-2).fit(X[:72], Y[:72])
    assert classifier.classes_.tolist() == ["closed", "open"]
    assert classifier.score(X[72:], Y[72:]) > 0.9
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(classifier)).predict_proba(EPOCHS), classifier.predict_proba(X)
    )
    with pytest.raises(NotFittedError):
        clone(classifier).predict(X)


def test_scikit_learn_searches_a_pipeline_on_epochs():
    pipeline = make_pipeline(FunctionTransformer(), EEGClassifier("lda"))
    grid = {"eegclassifier__options": [{"features": "spectrum"}, {"features": "bandpower"}]}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise").fit(EPOCHS, Y, groups=GROUPS)
    assert search.best_score_ > 0.9
    assert search.best_estimator_[-1].model_.ch_names == ["O1", "O2"]


def test_a_cohort_scores_what_cross_val_score_does():
    classifier = EEGClassifier("dense", sfreq=128, epochs=2, batch_size=7, options={"hidden": [4]})
    arguments = {"cv": GroupKFold(2), "groups": GROUPS, "scoring": "neg_log_loss"}
    table = eegjax.cross_validate(classifier, X, Y, **arguments)
    expected = cross_val_score(classifier, X, Y, params={"groups": GROUPS}, **arguments)
    np.testing.assert_allclose(table["test_score"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({}, X, "Give sfreq"),
        ({"sfreq": 100}, EPOCHS, "at 128 Hz"),
        ({"sfreq": 128}, X[:, 0], "not \\(96, 128\\)"),
        ({"sfreq": 128}, X[:50], "one value for each"),
        ({"sfreq": 128}, X * np.nan, "Window 0 holds NaN"),
        ({"sfreq": 128, "epochs": "many"}, X, "train.epochs"),
        ({"sfreq": 128, "model": "tsception"}, X, "mirrored pair"),
    ],
)
def test_a_mistake_is_explained(settings, x, message):
    with pytest.raises(eegjax.UserError, match=message):
        EEGClassifier(**settings).fit(x, Y)
