"""A new method is one class and one entry in the list."""

import dataclasses

import numpy as np
import pytest
from sklearn.neighbors import NearestCentroid

import eegjax
from eegjax.data.exposure import Exposure
from eegjax.data.windows import read_windows
from eegjax.errors import UserError
from eegjax.methods.catalog import METHODS
from eegjax.methods.method import Fitted, Method, Wrapper


@dataclasses.dataclass(frozen=True)
class Centroids(Method):
    def fit(self, study, members, store):
        trials, windowing = study.trials, study.windowing
        for member in store.unfinished(members):
            fold = member.fold
            windows = [windowing.cut(trials, rows) for rows in (fold.train, fold.validation, fold.test)]
            x, *held_out = (read_windows(trials, side, windowing.length) for side in windows)
            labels = fold.labels_in(trials.table)[windows[0].rows]
            learned = {"centroids": np.stack([x.std(2)[labels == label].mean(0) for label in np.unique(labels)])}
            yield Fitted(member.name, *(self.predict(learned, side) for side in held_out), learned)

    def predict(self, learned, x, reference=None):
        return -np.square(x.std(2)[:, None] - learned["centroids"]).sum(2) / 100


@pytest.fixture
def config(write_recordings, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "centroids", Centroids)
    config = write_recordings(tmp_path, "abc")
    config.model.name = "centroids"
    return config


def test_it_gets_the_folds_a_permutation_test_a_saved_model_and_a_report(config, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    config.protocol.permutations = 2
    results, data = eegjax.train_and_evaluate(config, tmp_path / "run"), eegjax.load_data(config)
    train, test = data.splits("loso")[0]
    expected = NearestCentroid().fit(data.X[train].std(2), data.y[train]).predict(data.X[test].std(2))
    np.testing.assert_array_equal(results.predictions.query("fold == 1")["prediction"], expected)
    eegjax.load_model(tmp_path / "run", fold=1).save(tmp_path / "model.npz")
    model = eegjax.load_model(tmp_path / "model.npz")
    np.testing.assert_array_equal(model.predict_proba(data.X[test]).argmax(1), expected)
    assert "centroids" in (tmp_path / "run/report.html").read_text()
    with pytest.raises(UserError, match="no Linen module"):
        model.export(tmp_path / "model.bin")


def test_it_can_be_a_candidate_beside_ours(config, tmp_path):
    config.model.name = ["centroids", "lda"]
    (fold, *_) = eegjax.train_and_evaluate(config, tmp_path / "run").summary["folds"]
    assert [entry["settings"]["model.name"] for entry in fold["candidates"]] == ["centroids", "lda"]


def test_what_it_declares_is_audited(config, tmp_path, monkeypatch):
    monkeypatch.setattr(
        Centroids, "reads", lambda _, study, fold: Exposure(labelled=fold.labelled, unlabelled=fold.test)
    )
    assert eegjax.train_and_evaluate(config, tmp_path / "run").summary["transductive"]
    monkeypatch.setattr(Centroids, "reads", lambda _, study, fold: Exposure(labelled=fold.rows))
    with pytest.raises(UserError, match="would learn from the person"):
        eegjax.train_and_evaluate(config, tmp_path / "other")


def test_a_wrapper_declares_what_the_method_inside_it_reads(config, tmp_path, monkeypatch):
    class Unchanged(Wrapper):
        def fit(self, study, members, store):
            return self.method.fit(study, members, store)

    monkeypatch.setattr(Centroids, "reads", lambda _, study, fold: Exposure(labelled=fold.rows))
    monkeypatch.setattr("eegjax.experiment.plan.method_of", lambda _: Unchanged(Centroids(name="centroids")))
    with pytest.raises(UserError, match="would learn from the person"):
        eegjax.train_and_evaluate(config, tmp_path / "run")
