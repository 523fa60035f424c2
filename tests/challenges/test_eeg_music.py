import json
import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score

import eegjax
from eegjax.cli import main
from eegjax.simulation import simulate

EMOTION_FILES = [f"results_emotion_recognition_test_{name}.csv" for name in ("trial", "subject")]
IDENTITY_FILE = "results_subject_identification_test_trial.csv"
TINY_CHANNELNET = {"temporal_filters": 1, "spatial_filters": 2, "stages": 1, "hidden": 8}


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    return simulate("eremus", tmp_path_factory.mktemp("eremus"), subjects=4, trial_seconds=31)


def run(task, download, workdir, **train):
    config = eegjax.load_config(f"eremus_{task}")
    config.data.source = download
    config.train.update({"epochs": 6, "batch_size": 16, "learning_rate": (1e-6, 1e-2)} | train)
    return eegjax.train_and_evaluate(config, workdir)


@pytest.fixture(scope="module")
def emotion(download, tmp_path_factory):
    return run("emotion", download, tmp_path_factory.mktemp("emotion"))


def score(capsys, *arguments):
    assert main(["score", *map(str, arguments)]) == 0
    return float(capsys.readouterr().out.split()[-1])


def test_the_configs_hold_the_organisers_grid():
    for task, vote in {"emotion": "majority", "identity": "mean_logits"}.items():
        config = eegjax.load_config(f"eremus_{task}")
        assert np.log10(config.train.learning_rate).round().tolist() == [-2, -3, -4, -5, -6]
        assert (config.train.batch_size, config.protocol.vote) == ((16, 32, 64), vote)
        assert config.data.window_seconds * config.data.sfreq == 1280


def test_emotion_goes_from_the_download_to_two_files(emotion, download, capsys):
    truth = pd.read_csv(download / "emotion_true_labels.csv", dtype={"id": str}).set_index("id")
    majority = emotion.predictions.groupby("trial")["prediction"].agg(lambda votes: votes.mode()[0])
    scores = []
    for name, subset in zip(EMOTION_FILES, ("test_trial", "test_subject"), strict=True):
        answers = pd.read_csv(emotion.workdir / name, dtype={"id": str})
        assert list(answers) == ["id", "prediction"]
        assert sorted(answers["id"]) == sorted(truth.index[truth["subset"] == subset])
        assert answers["prediction"].tolist() == majority[answers["id"]].tolist()
        scores.append(balanced_accuracy_score(truth.loc[answers["id"], "label"], answers["prediction"]))
    for given in (emotion.workdir, emotion.workdir / "predictions.csv"):
        found = score(capsys, "eremus_emotion", given, "--truth", download / "emotion_true_labels.csv")
        assert found == pytest.approx(np.mean(scores), abs=1e-4)
    assert emotion.summary["scores"] is None
    assert emotion.predictions["label"].isna().all()


def test_the_choice_is_the_mean_over_both_validation_sets(emotion, download):
    splits = json.loads((download / "splits_emotion_recognition.json").read_text())
    windows = pd.read_csv(emotion.workdir / "validation.csv")
    majority = windows.groupby("trial")["prediction"].agg(lambda votes: votes.mode()[0])
    scores = [
        balanced_accuracy_score(
            [trial["label"] for trial in splits[name]], [majority[trial["id"]] for trial in splits[name]]
        )
        for name in ("val_trial", "val_subject")
    ]
    (fold,) = emotion.summary["folds"]
    best = max(fold["candidates"], key=lambda candidate: (candidate["validation_score"], -candidate["validation_loss"]))
    assert (best["settings"], best["validation_score"]) == (fold["chosen"], pytest.approx(np.mean(scores)))


def test_published_test_labels_are_scored_and_change_no_prediction(emotion, download, tmp_path):
    source = shutil.copytree(download, tmp_path / "download")
    splits = json.loads((source / "splits_emotion_recognition.json").read_text())
    for index, record in enumerate(splits["test_trial"] + splits["test_subject"]):
        record["label"] = index % 4
    (source / "splits_emotion_recognition.json").write_text(json.dumps(splits))
    results = run("emotion", source, tmp_path / "run")
    assert results.summary["folds"] == emotion.summary["folds"]
    pd.testing.assert_frame_equal(results.predictions.drop(columns="label"), emotion.predictions.drop(columns="label"))
    assert set(results.summary["scores"]["trial"]["per_subset"]) == {"test_trial", "test_subject"}


def test_identity_answers_with_subject_ids(download, tmp_path, capsys):
    config = eegjax.load_config("eremus_identity")
    config.data.update(source=download, channels=("F3", "F4", "P3", "P4"))
    config.model.update(name=("eegnet", "syncnet", "channelnet"), options={"channelnet": TINY_CHANNELNET})
    config.train.update(epochs=3, batch_size=16, learning_rate=1e-2)
    results = eegjax.train_and_evaluate(config, tmp_path)
    assert all(np.isfinite(candidate["validation_loss"]) for candidate in results.summary["folds"][0]["candidates"])
    answers = pd.read_csv(tmp_path / IDENTITY_FILE, dtype={"id": str}).set_index("id")["prediction"]
    logits = np.log(results.predictions.iloc[:, 8:]).groupby(results.predictions["trial"]).mean()
    assert answers[logits.index].tolist() == logits.to_numpy().argmax(1).tolist()
    truth = pd.read_csv(download / "identity_true_labels.csv", dtype={"id": str})
    expected = balanced_accuracy_score(truth["label"], answers[truth["id"]])
    for given in (tmp_path / IDENTITY_FILE, tmp_path / "predictions.csv"):
        found = score(capsys, "eremus_identity", given, "--truth", download / "identity_true_labels.csv")
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("task", "files"), [("identity", [IDENTITY_FILE]), ("emotion", EMOTION_FILES)])
def test_our_entries_write_the_files_to_hand_in(task, files, download, tmp_path, capsys):
    assert (
        main(["train", f"--config=eremus_{task}_best", f"--config.data.source={download}", f"--workdir={tmp_path}"])
        == 0
    )
    truth = download / f"{task}_true_labels.csv"
    answers = pd.concat(pd.read_csv(tmp_path / name) for name in files)
    assert sorted(answers["id"]) == sorted(pd.read_csv(truth)["id"])
    assert score(capsys, f"eremus_{task}", tmp_path, "--truth", truth) > 0.5


def test_a_subset_of_people_keeps_their_own_ids(download, tmp_path):
    config = eegjax.load_config("eremus_identity")
    config.data.update(source=download, subjects=(1, 3))
    config.model.name = "random"
    eegjax.train_and_evaluate(config, tmp_path)
    assert set(pd.read_csv(tmp_path / IDENTITY_FILE)["prediction"]) == {1, 3}


def test_validation_sets_are_drawn_if_the_split_file_has_none(download, tmp_path):
    source = shutil.copytree(download, tmp_path / "download")
    splits = json.loads((source / "splits_emotion_recognition.json").read_text())
    splits["train"] += splits.pop("val_trial") + splits.pop("val_subject")
    (source / "splits_emotion_recognition.json").write_text(json.dumps(splits))
    config = eegjax.load_config("eremus_emotion")
    config.data.source, config.model.name = source, "majority"
    eegjax.train_and_evaluate(config, tmp_path / "run")
    counts = pd.read_csv(tmp_path / "run/folds.csv").groupby(["subject", "side"]).size().unstack(fill_value=0)
    assert (counts["train"] == 0).sum() == 1
    assert counts.loc[counts["train"] > 0, "validation"].tolist() == [2, 2, 2]
