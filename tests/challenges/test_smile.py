import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import eegjax
from eegjax.cli import main
from eegjax.simulation import simulate


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    return simulate("smile", tmp_path_factory.mktemp("smile"), subjects=3)


def run(source, workdir, features="hand_crafted", **model):
    config = eegjax.load_config("smile")
    config.data.update(source=source, features=features)
    config.model.update(model)
    config.train.epochs = 8
    return eegjax.train_and_evaluate(config, workdir)


@pytest.fixture(scope="module")
def results(download, tmp_path_factory):
    return run(download, tmp_path_factory.mktemp("run"))


def test_smile_goes_from_the_download_to_answer_zip(results, download, capsys):
    with zipfile.ZipFile(results.workdir / "answer.zip") as archive:
        assert archive.namelist() == ["answer.txt"]
        answers = [int(line) for line in archive.read("answer.txt").splitlines()]
    labels = pd.read_csv(download / "true_labels.csv")["label"]
    accuracy, f1 = metrics.accuracy_score(labels, answers), metrics.f1_score(labels, answers)
    assert accuracy > 0.8
    assert main(["score", "smile", str(results.workdir / "answer.zip"), f"--truth={download / 'true_labels.csv'}"]) == 0
    assert capsys.readouterr().out == f"accuracy: {accuracy:.4f}\nF1: {f1:.4f}\n"


def test_all_three_models_learn_and_validate_on_blocks(results):
    (fold,) = results.summary["folds"]
    assert {
        candidate["settings"]["model.name"] for candidate in fold["candidates"] if candidate["validation_score"] > 0.7
    } == {
        "dense",
        "cnn1d",
        "lstm",
    }
    table = pd.read_csv(results.workdir / "validation.csv")
    assert (np.diff(table["trial"]) > 1).sum() <= 1
    assert len(table) == pytest.approx(0.2 * 138, abs=2)
    f1 = results.summary["validation"]["scores"]["trial"]["pooled"]["f1"]
    assert f1 == pytest.approx(metrics.f1_score(table["label"], table["prediction"]))


def test_placeholder_labels_and_masked_values_change_nothing(results, download, tmp_path):
    data = np.load(download / "dataset_smile_challenge.npy", allow_pickle=True).item()
    data["test"]["labels"] += 3
    for part in data.values():
        features = part["hand_crafted_features"]
        features["GSR_features"][features["GSR_masking"] == 0] = 1e6
    np.save(tmp_path / "dataset_smile.npy", data)
    changed = run(tmp_path / "dataset_smile.npy", tmp_path / "run")
    assert changed.summary["scores"] is None
    assert changed.summary["folds"] == results.summary["folds"]
    assert (tmp_path / "run/predictions.csv").read_bytes() == (results.workdir / "predictions.csv").read_bytes()


@pytest.mark.parametrize(("features", "count"), [("deep", 320), ("both", 340)])
def test_the_other_features(features, count, download, tmp_path):
    summary = run(download, tmp_path, features, name="dense", options={"hidden": (8,)}).summary
    assert len(summary["ch_names"]) == count
    assert summary["validation"]["scores"]["trial"]["pooled"]["accuracy"] > 0.7
