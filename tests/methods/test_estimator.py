"""scikit-learn estimators as methods, against scikit-learn's own cross-validation."""

import os
import sys
from unittest import mock

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, GroupKFold, cross_val_predict
from sklearn.multiclass import OutputCodeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC, LinearSVC

import eegjax
from eegjax.config import with_values
from eegjax.errors import UserError
from eegjax.methods.estimator import Estimator
from eegjax.methods.estimator_fit import logits_from
from eegjax.methods.store import Store
from eegjax.models.spectral import extract

POWER = 1


def spread(x):
    return x.std(2) ** POWER


def on_spread(classifier):
    return make_pipeline(FunctionTransformer(spread), classifier)


@pytest.fixture(scope="module")
def config(write_recordings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    return write_recordings(folder, "abcd", ("rest", "low", "high"), trials=6, effect=7)


@pytest.fixture(scope="module")
def data(config):
    return eegjax.load_data(config)


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(Covariances(), TangentSpace(), SVC()),
        on_spread(SVC(decision_function_shape="ovo")),
        on_spread(RandomForestClassifier(10, random_state=0)),
        on_spread(OutputCodeClassifier(SVC(), random_state=0)),
    ],
    ids=["margins", "margins of pairs", "probabilities", "classes alone"],
)
def test_an_estimator_equals_cross_val_predict(estimator, data):
    found, splits = eegjax.evaluate(estimator, data, protocol="loso"), data.splits("loso")
    expected = cross_val_predict(estimator, data.X, data.y, cv=splits)
    assert 0.4 < (expected == data.y).mean() < 0.95
    np.testing.assert_array_equal(found.predictions["prediction"], expected)
    assert not found.summary["transductive"]
    if hasattr(estimator, "predict_proba"):
        expected = cross_val_predict(estimator, data.X, data.y, cv=splits, method="predict_proba")
        np.testing.assert_allclose(found.predictions.filter(like="probability"), expected, atol=1e-6)


def test_the_class_is_that_of_predict_and_one_that_training_lacks_is_never_given():
    x, y = np.linspace(-1, 1, 40)[:, None], np.repeat([0, 2], 20)
    estimator = FixedThresholdClassifier(LogisticRegression(), threshold=0.8).fit(x, y)
    assert (estimator.predict(x) != y).any()
    np.testing.assert_array_equal(logits_from(estimator, x, 3).argmax(1), estimator.predict(x))


def test_a_search_of_its_own_holds_out_people_and_an_unset_seed_is_ours(data):
    search = GridSearchCV(on_spread(SVC()), {"svc__gamma": [1e-3, 1.0]}, cv=GroupKFold(3))
    groups = {"groups": data.metadata["subject"]}
    expected = cross_val_predict(search, data.X, data.y, cv=data.splits("loso"), params=groups)
    np.testing.assert_array_equal(eegjax.evaluate(search, data, protocol="loso").predictions["prediction"], expected)
    forest = on_spread(RandomForestClassifier(3))
    first, again, other = (eegjax.evaluate(forest, data, protocol="loso", seed=seed).predictions for seed in (1, 1, 2))
    assert (first.equals(again), first.equals(other)) == (True, False)


def test_folds_run_in_other_processes(data, tmp_path):
    def note_the_process(x):
        (tmp_path / str(os.getpid())).touch()
        return x.std(2)

    with mock.patch("joblib.cpu_count", return_value=2):
        eegjax.evaluate(make_pipeline(FunctionTransformer(note_the_process), SVC()), data, protocol="loso")
    assert {path.name for path in tmp_path.iterdir()} - {str(os.getpid())}


def test_what_reads_more_than_its_fold_is_marked(data):
    recentred = make_pipeline(Covariances(), TangentSpace(tsupdate=True), LogisticRegression())
    assert eegjax.evaluate(recentred, data, protocol="loso").summary["transductive"]
    frozen = FrozenEstimator(on_spread(SVC()).fit(data.X, data.y))
    assert eegjax.evaluate(frozen, data, protocol="loso").summary["unverified"]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (SVC(), "SVC fails on folder/subject a. ValueError: Found array with dim 3.*Vectorizer"),
        (on_spread(LinearRegression()), "Use a classifier"),
    ],
)
def test_an_estimator_that_fails_is_refused_before_any_fold(estimator, message, data, monkeypatch):
    monkeypatch.setattr(Estimator, "fit", lambda *_: pytest.fail("The folds have started."))
    with pytest.raises(UserError, match=message):
        eegjax.evaluate(estimator, data, protocol="loso")


def test_it_resumes_is_saved_and_is_told_from_an_edited_one(data, tmp_path, monkeypatch, write_report):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)

    def run(estimator=None):
        settings = {"cohort.checkpoint_seconds": 0.0}
        estimator = estimator or on_spread(LogisticRegression(max_iter=999))
        return eegjax.evaluate(estimator, data, protocol="loso", workdir=tmp_path, settings=settings)

    keep, fitted, as_fitted = Store.keep, [], Estimator._as_fitted
    monkeypatch.setattr(Estimator, "_as_fitted", lambda *given: fitted.append(given[1].name) or as_fitted(*given))
    with monkeypatch.context() as patch:
        patch.setattr(Store, "keep", lambda *given: keep(*given) or (len(fitted) == 2 and sys.exit()))
        with pytest.raises(SystemExit):
            run()
    results = run()
    assert len(fitted) == len(set(fitted)) == 4
    assert "LogisticRegression" in (tmp_path / "report.html").read_text()
    with pytest.raises(UserError, match="allow_pickle=True"):
        eegjax.load_model(tmp_path)
    eegjax.load_model(tmp_path, fold=1, allow_pickle=True).save(tmp_path / "saved.npz")
    with pytest.raises(UserError, match="allow_pickle=True"):
        eegjax.load_model(tmp_path / "saved.npz")
    found = eegjax.load_model(tmp_path / "saved.npz", allow_pickle=True).predict_proba(data.X[:24])
    np.testing.assert_allclose(found, results.predictions.filter(like="probability")[:24], atol=1e-6)

    with pytest.raises(UserError, match="changed"):
        run(on_spread(LogisticRegression(max_iter=998)))
    monkeypatch.setattr(sys.modules[__name__], "POWER", 2)
    with pytest.raises(UserError, match="changed"):
        run()


def test_a_config_can_search_an_estimators_parameters(config, tmp_path):
    values = {"model.name": on_spread(SVC()), "model.search.svc__gamma": [1e3, 0.01]}
    folds = eegjax.train_and_evaluate(with_values(config, values), tmp_path).summary["folds"]
    assert [fold["chosen"] for fold in folds] == [{"model.search.svc__gamma": 0.01}] * 4


@pytest.mark.parametrize("classes", [2, 3])
def test_svm_equals_scikit_learns(classes, data, config):
    x, y = data.X[data.y < classes], data.y[data.y < classes]
    values = {"model.name": "svm", "model.options.inverse_regularization": 0.3}
    (model,) = eegjax.train_cohort(x, y, [np.arange(40)], with_values(config, values), sfreq=128)
    features = extract(eegjax.models.SVM(classes), x).reshape(len(x), -1).astype(float)
    features = (features - features[:40].mean(0)) / features[:40].std(0)
    expected = LinearSVC(C=0.3, tol=1e-10, max_iter=100_000).fit(features[:40], y[:40])
    np.testing.assert_allclose(model.embed(x), features, atol=1e-4)
    np.testing.assert_allclose(
        model.variables["params"]["classifier"]["weight"][-len(expected.coef_) :], expected.coef_, atol=1e-4
    )
    np.testing.assert_array_equal(model.predict_proba(x).argmax(1), expected.predict(features))
