"""Hyper-parameter search: each fold chooses on its own validation data."""

import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.config import resolve
from eegjax.experiment.candidates import method_of


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("recordings"), np.random.default_rng(0)
    rows = [(f"{subject}{trial}.npy", subject, trial % 2, 128) for subject in "abcde" for trial in range(4)]
    for name, _, label, _ in rows:
        np.save(folder / name, generator.normal(0, [[20 + 5 * label], [20]], (2, 640)))
    return folder, pd.DataFrame(rows, columns=["file", "subject", "label", "sfreq"])


def search(folder, manifest, name, **train):
    manifest.to_csv(folder / f"{name}.csv", index=False)
    config = eegjax.default_config()
    config.data.update(dataset="folder", source=folder / f"{name}.csv", window_seconds=1.0, scaling="trial")
    config.protocol.update(name="loso", vote="majority")
    config.model.name = "dense"
    config.train.update(
        {"epochs": 3, "batch_size": 8, "crops_per_trial": 2, "learning_rate": (1e30, 1e-4, 1e-2)} | train
    )
    return eegjax.train_and_evaluate(config, folder / name)


@pytest.fixture(scope="module")
def results(recordings):
    return search(*recordings, "original")


def test_test_labels_change_no_choice_and_no_prediction(recordings, results):
    folder, manifest = recordings
    altered = search(folder, manifest.assign(label=manifest["label"] ^ (manifest["subject"] == "a")), "altered")
    assert altered.summary["folds"][0] == results.summary["folds"][0]
    there, here = (run.predictions.query("subject == 'a'") for run in (altered, results))
    assert (there["label"] != here["label"]).all()
    pd.testing.assert_frame_equal(there.drop(columns="label"), here.drop(columns="label"), check_exact=True)
    assert altered.summary["folds"][1:] != results.summary["folds"][1:]  # There, those labels are not test labels.


def test_a_fold_gets_the_predictions_of_its_best_candidate_trained_alone(recordings, results):
    alone = search(*recordings, "alone", learning_rate=results.summary["folds"][0]["chosen"]["train.learning_rate"])
    pd.testing.assert_frame_equal(*(run.predictions.query("fold == 1") for run in (alone, results)), atol=1e-4)
    for fold in results.summary["folds"]:
        diverged, *sound = fold["candidates"]
        assert diverged["validation_score"] is None
        assert (
            fold["chosen"]
            == max(sound, key=lambda entry: (entry["validation_score"], -entry["validation_loss"]))["settings"]
        )


def test_a_model_is_not_tried_again_for_a_key_that_it_ignores():
    config = eegjax.default_config()
    config.model.update(name=["eegnet", "tangent"], search={"tangent": {"shrinkage": [0.1, 0.5]}})
    config.train.learning_rate = np.array([0.1, 0.01])
    assert [candidate.setting for candidate in method_of(resolve(config)).candidates] == [
        "name=eegnet, learning_rate=0.1",
        "name=eegnet, learning_rate=0.01",
        "name=tangent, shrinkage=0.1",
        "name=tangent, shrinkage=0.5",
    ]
