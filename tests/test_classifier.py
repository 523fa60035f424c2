import pickle
from unittest import mock

import mne
import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import EEGClassifier
from eegjax.readers.in_memory import as_windows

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


def test_n_features_in_counts_the_channels_once_fitted():
    classifier = EEGClassifier("lda", sfreq=128)
    assert not hasattr(classifier, "n_features_in_")
    assert classifier.fit(X, Y).n_features_in_ == make_pipeline(classifier).n_features_in_ == X.shape[1]
    assert classifier.fit(X[:, :1], Y).n_features_in_ == 1
    assert not hasattr(clone(classifier), "n_features_in_")


@pytest.fixture
def received(monkeypatch):
    """The groups that each call of `fit` hands to the trainer. Nothing is trained."""
    calls = []

    def fit_windows(*arguments, groups, **keywords):
        calls.append(None if groups is None else groups.tolist())
        return [mock.Mock(predict_proba=lambda windows: np.ones((len(windows), 2)))]

    monkeypatch.setattr("eegjax.experiment.arrays.fit_windows", fit_windows)
    return calls


CV = GroupKFold(2)
GROUPS_OF_FOLDS = [GROUPS[train].tolist() for train, _ in CV.split(X, Y, GROUPS)]


def test_groups_alone_reach_only_the_splitter(received):
    cross_val_score(EEGClassifier(), X, Y, cv=CV, groups=GROUPS)
    GridSearchCV(EEGClassifier(), {}, cv=CV).fit(X, Y, groups=GROUPS)
    assert received == [None] * 5


def test_groups_given_twice_reach_fit(received):
    pipeline, for_step = make_pipeline(EEGClassifier()), {"eegclassifier__groups": GROUPS}
    cross_val_score(EEGClassifier(), X, Y, cv=CV, groups=GROUPS, params={"groups": GROUPS})
    cross_val_score(pipeline, X, Y, cv=CV, groups=GROUPS, params=for_step)
    GridSearchCV(pipeline, {}, cv=CV).fit(X, Y, groups=GROUPS, **for_step)
    assert received == [*GROUPS_OF_FOLDS * 3, GROUPS.tolist()]


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_routed_groups_reach_fit(received, in_pipeline):
    with sklearn.config_context(enable_metadata_routing=True):
        classifier = EEGClassifier().set_fit_request(groups=True)
        estimator = make_pipeline(FunctionTransformer(), classifier) if in_pipeline else classifier
        cross_val_score(estimator, X, Y, cv=CV, params={"groups": GROUPS})
        GridSearchCV(estimator, {}, cv=CV).fit(X, Y, groups=GROUPS)
    assert received == [*GROUPS_OF_FOLDS * 2, GROUPS.tolist()]


def test_a_cohort_scores_what_cross_val_score_does():
    classifier = EEGClassifier("dense", sfreq=128, epochs=2, batch_size=7, options={"hidden": [4]})
    arguments = {"cv": GroupKFold(2), "groups": GROUPS, "scoring": "neg_log_loss"}
    table = eegjax.cross_validate(classifier, X, Y, **arguments)
    expected = cross_val_score(classifier, X, Y, params={"groups": GROUPS}, **arguments)
    np.testing.assert_allclose(table["test_score"], expected, rtol=1e-4)


def test_channels_that_mne_numbered_are_matched_by_name():
    numbered = mne.EpochsArray(X, mne.create_info(2, 128, "eeg"), verbose="error")
    classifier = EEGClassifier("lda", random_state=None).fit(numbered, Y)
    reordered = numbered.copy().reorder_channels(["1", "0"])
    np.testing.assert_array_equal(classifier.predict_proba(reordered), classifier.predict_proba(X))
    for names in ("O2", np.array(["O2"])):
        assert as_windows(EPOCHS, ch_names=names).data.tolist() == X[:, 1:].astype("f").tolist()


def test_windows_in_another_unit_get_a_warning():
    classifier = EEGClassifier("lda", sfreq=128).fit(X * 1e6, Y)
    with pytest.warns(UserWarning, match="the same unit"):
        classifier.predict(EPOCHS)


def test_cross_validate_takes_masks_and_several_scorers():
    masks, scoring = [(GROUPS > 0, GROUPS == 0)], ["accuracy", "recall_macro"]
    table = eegjax.cross_validate(EEGClassifier("lda"), EPOCHS, Y, cv=masks, scoring=scoring)
    assert table["test_indices"][0].tolist() == list(range(24))
    accuracy = np.mean(table["estimator"][0].predict(X[:24]) == Y[:24])
    assert table[["test_accuracy", "test_recall_macro"]].to_numpy().tolist() == [pytest.approx([accuracy] * 2)]


def test_a_name_in_place_of_a_config_or_results_is_explained(tmp_path):
    with pytest.raises(eegjax.UserError, match="load_config"):
        eegjax.train_and_evaluate("quickstart", tmp_path)
    with pytest.raises(eegjax.UserError, match="load_results"):
        eegjax.compare([tmp_path, tmp_path])


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({}, X, "Give sfreq"),
        ({"sfreq": 100}, EPOCHS, "at 128 Hz"),
        ({"sfreq": "128"}, X, "a number of Hz"),
        ({"sfreq": 128}, X * 1j, "real numbers"),
        ({"sfreq": 128, "ch_names": ["T3", "t7"]}, X, "electrode twice"),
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
