"""Studies on which a cross-validation is easily fooled, from the files to the verdict."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score

import eegjax
from benchmarks.calibration import rest_manifest
from eegjax.cli import main
from eegjax.config import OWN_DATA_TRAINING
from eegjax.errors import UserError
from eegjax.splits import PROTOCOLS


def run(folder, manifest, name="folder_loso", workdir="run", **keys):
    manifest.to_csv(folder / "trials.csv", index=False)
    config = eegjax.load_config(name)
    config.data.source = folder / "trials.csv"
    config.update_from_flattened_dict({key.replace("__", "."): value for key, value in keys.items()})
    return eegjax.train_and_evaluate(config, folder / workdir)


def noise(folder, labels, *, gains=1.0, effect=0.0, **columns):
    """Writes a trial of white noise for each of `(person, trial)` labels. Class 1 has a 10 Hz rhythm of this size."""
    generator, labels = np.random.default_rng(0), np.asarray(labels)
    signals = generator.normal(0, 20, (labels.size, 4, 512)) * gains
    signals[:, 0] += effect * labels.reshape(-1, 1) * np.sin(2 * np.pi * 10 / 128 * np.arange(512))
    for number, signal in enumerate(signals):
        np.save(folder / f"{number}.npy", signal)
    people = np.arange(labels.size) // labels.shape[1]
    files = [f"{number}.npy" for number in range(labels.size)]
    return pd.DataFrame({"file": files, "subject": people, "label": labels.ravel(), "sfreq": 128, **columns})


def rest(shared, label, trials):
    return rest_manifest(shared / "data/eegmat", label, trials, np.random.default_rng(0))


def words(results):
    return " ".join(repr(results).split())


def test_a_made_up_diagnosis_with_people_on_both_sides_is_refused_or_marked(
    shared, tmp_path, write_report, monkeypatch
):
    manifest = rest(shared, "person", 8).query("subject < 16 and onset < 80")
    manifest["split"] = np.where(manifest["onset"] == 60, "test", "train")
    for protocol in ("fixed", "loto", "trial_kfold"):
        with pytest.raises(UserError, match=r"belongs to the person.*'loso'.*allow_confounded"):
            run(tmp_path, manifest, protocol__name=protocol)
    assert not (tmp_path / "run").exists()

    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    results = run(tmp_path, manifest, protocol__name="fixed", protocol__allow_confounded=True)
    assert results.summary["statistics"]["balanced_accuracy"] > 0.9
    assert "cannot be told from the people" in words(results)
    assert "above chance" not in words(results)
    assert results.summary["confounded"]
    assert results.predictions["confounded"].all()
    model = eegjax.load_model(results.workdir)
    assert model.predict_file(manifest["file"].iloc[0])["confounded"].all()
    files = [*results.workdir.glob("tables/*"), *results.workdir.glob("figures/*"), results.workdir / "report.html"]
    texts = [
        repr(results),
        repr(model),
        eegjax.compare([results] * 2)["first"][0],
        *(file.read_text() for file in files),
    ]
    assert ["CONFOUNDED" in text for text in texts] == [True] * 18


def test_one_label_per_session_makes_the_session_the_unit(tmp_path):
    gains = np.random.default_rng(0).lognormal(0, 0.2, (8, 4, 1)).repeat(10, axis=0)
    manifest = noise(tmp_path, [np.arange(80) // 10 % 2], gains=gains, session=np.arange(80) // 10)
    results = run(tmp_path, manifest, protocol__name="cross_session", model__name="lda", protocol__permutations=3)
    found = results.summary["statistics"]
    assert (found["unit"], found["units"], found["above_chance"]) == ("session", 8, False)
    within = run(tmp_path, manifest, workdir="within", protocol__name="trial_kfold", model__name="lda")
    assert "cannot be told from time or recording: each session has one class" in words(within)


def test_meaningless_labels_score_chance_under_folder_loto(shared, tmp_path):
    found = run(tmp_path, rest(shared, "trial", 8), "folder_loto").summary["statistics"]
    assert found["interval"][0] < 0.5 < found["interval"][1]
    assert found["balanced_accuracy"] == pytest.approx(0.5, abs=0.05)


def test_meaningless_labels_score_chance_with_a_network(shared, tmp_path):
    settings = {"model__name": "lstm", "train__epochs": 3, "protocol__name": "trial_kfold", "protocol__num_folds": 2}
    results = run(tmp_path, rest(shared, "trial", 8).query("subject < 9"), "folder_loto", **settings)
    assert results.history.query("epoch == 3")["train_loss"].mean() < 0.4  # It has learned the labels by heart.
    assert results.summary["statistics"]["interval"][0] < 0.5 < results.summary["statistics"]["interval"][1]


def test_drift_within_a_recording_is_no_effect(shared, tmp_path):
    results = run(tmp_path, rest(shared, "half", 16).query("subject < 9"), "folder_loto")
    assert results.summary["statistics"]["balanced_accuracy"] > 0.55
    assert not results.summary["statistics"]["above_chance"]
    assert "the classes cannot be told from time or recording" in words(results)
    assert "above chance" not in words(results)


def test_one_recording_per_class_is_no_effect_and_inspect_says_so(tmp_path, capsys):
    files = noise(tmp_path, [[0, 1]] * 6, effect=20)
    manifest = pd.concat([files.assign(onset=onset, duration=1) for onset in range(4)])
    results = run(tmp_path, manifest, "folder_loto", model__name="majority", data__window_seconds=1.0)
    assert "each recording has one class" in words(results)
    assert main(["inspect", "folder", f"--source={tmp_path / 'trials.csv'}"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "The label belongs to the recording. Protocols that suit it: loso, subject_kfold." in printed


def test_a_constant_answer_scores_one_half_for_patients_and_controls(tmp_path, write_report, monkeypatch):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    results = run(tmp_path, noise(tmp_path, [[1, 1]] * 4 + [[0, 0]] * 16), model__name="majority")
    mean = results.scores.loc["window", "model", "mean"]
    assert mean[["balanced_accuracy", "accuracy", "kappa"]].tolist() == pytest.approx([0.5, 0.8, 0])
    assert set(results.scores.drop("sd", level="over")["balanced_accuracy"].round(6)) == {0.5}
    assert results.per_subject["balanced_accuracy"].isna().all()
    assert "majority windows by person 0.800 (0.410) 0.500 0.711" in words(results)
    assert set(pd.read_csv(results.workdir / "tables/scores.csv")["Balanced accuracy"].dropna().round(6)) == {0.5}


def test_people_with_one_class_do_not_lift_the_mean(tmp_path):
    manifest = noise(tmp_path, [[0, 1] * 3] * 5 + [[0] * 6, [1] * 6, [0] * 6])
    results = run(tmp_path, manifest, "folder_loto", model__name="lda")
    tested = results.predictions.query("subject < '5'").groupby("subject")
    expected = np.mean([balanced_accuracy_score(rows["label"], rows["prediction"]) for _, rows in tested])
    assert results.per_subject["accuracy"].tolist()[5:] == [1, 1, 1]
    mean, found = results.scores.loc["window", "model", "mean"], results.summary["statistics"]
    assert [mean["balanced_accuracy"], mean["accuracy"], found["balanced_accuracy"]] == pytest.approx([expected] * 3)
    assert found["units"] == 5
    assert [note["count"] for note in results.summary["notes"] if "one class only" in note["message"]] == [3]


def test_one_relabelled_trial_leaves_a_diagnosis_a_diagnosis(tmp_path):
    manifest = noise(tmp_path, [[1] * 4] * 6 + [[0] * 4] * 6, effect=40)
    manifest.loc[1, "label"] = 0
    found = run(tmp_path, manifest, model__name="lda").summary["statistics"]
    assert (found["unit"], found["units"], found["chance"], found["above_chance"]) == ("subject", 12, 0.5, True)
    # Every patient's trial is found, and of the controls' 6 1/4 people all but the relabelled quarter.
    assert found["balanced_accuracy"] == pytest.approx((1 + 6 / 6.25) / 2)


@pytest.mark.parametrize("people", [4, 5])
def test_compare_agrees_with_its_interval_on_few_people(people, tmp_path, capsys):
    manifest = noise(
        tmp_path, [[0, 1] * 5] * 8, effect=40, split=np.where(np.arange(80) < 10 * people, "test", "train")
    )
    runs = [
        run(tmp_path, manifest, workdir=name, protocol__name="fixed", model__name=name) for name in ("lda", "majority")
    ]
    (row,) = eegjax.compare(runs).to_dict("records")
    assert (row["difference"], row["unit"], row["units"]) == (pytest.approx(0.5), "subject", people)
    assert (row["p_value"] <= 0.05) == (row["low"] > 0) == (people == 5)
    assert main(["compare", *(str(results.workdir) for results in runs)]) == 0
    assert ("too few" in capsys.readouterr().out) == ("too few" in words(runs[0])) == (people == 4)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_one_class_is_refused(protocol, tmp_path):
    manifest = noise(
        tmp_path, [[1] * 4] * 3, session=[1, 2] * 6, stimulus=[1, 2, 3, 4] * 3, split=["train", "test"] * 6
    )
    with pytest.raises(UserError, match="the class '1', so there is nothing to classify"):
        run(tmp_path, manifest, protocol__name=protocol)


def test_cues_inside_longer_annotations_are_the_classes(shared, tmp_path):
    config = eegjax.load_config("folder_loso")
    config.data.source, config.model.name = shared / "cases/nested-annotations", "majority"
    assert eegjax.train_and_evaluate(config, tmp_path).summary["class_names"] == ["left", "right"]


def test_classes_that_are_lost_are_named(shared, tmp_path):
    config = eegjax.load_config("folder_loso")
    folder = shared / "cases/short-class"
    config.data.source, config.model.name = folder, "majority"
    listed = pd.read_csv(folder / "trials.csv").query("label != 'task'")
    with pytest.raises(UserError, match=r"nothing to classify.*lost \('blink'\)"):
        run(tmp_path, listed.assign(file=[folder / name for name in listed["file"]]), workdir="refused")
    notes = eegjax.train_and_evaluate(config, tmp_path).summary["notes"]
    assert any("lost ('blink'): all their trials are shorter" in note["message"] for note in notes)


@pytest.mark.parametrize("protocol", ["cross_stimulus", "loto"])
def test_a_corrected_stimulus_gets_no_old_result(protocol, tmp_path):
    manifest = noise(tmp_path, [[0, 1] * 4], stimulus=[1, 1, 2, 2, 3, 3, 4, 4])
    run(tmp_path, manifest, protocol__name=protocol, model__name="majority")
    with pytest.raises(UserError, match="different folds or another design"):
        run(tmp_path, manifest.assign(stimulus=[1, 2, 3, 4] * 2), protocol__name=protocol, model__name="majority")


OWN_NETWORK = """
import flax.linen as nn

SCALE = 2

def squash(x):
    return nn.tanh(x / SCALE)

class Head(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2, kernel_init=nn.initializers.zeros)(squash(x).clip(max=1000))

class Net(nn.Module):
    @nn.compact
    def __call__(self, x):
        return Head()(x.std(2))
"""


def test_an_edited_network_gets_no_old_result(tmp_path, monkeypatch):
    manifest = noise(tmp_path, [[0, 1]] * 2)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run_code(code):
        (tmp_path / "own_network.py").write_text(code)
        sys.modules.pop("own_network", None)
        return run(tmp_path, manifest, model__name="own_network:Net", train__epochs=1)

    first = run_code(OWN_NETWORK)
    for edit in [("max=1000", "max=50"), ("nn.tanh", "nn.sigmoid"), ("SCALE = 2", "SCALE = 2.1")]:
        with pytest.raises(UserError, match="before the code of"):
            run_code(OWN_NETWORK.replace(*edit))
    assert run_code(OWN_NETWORK + "\nUNUSED = 1\n").summary == first.summary


def test_a_folder_of_the_first_release_keeps_its_name_and_its_folds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    noise(tmp_path, [[0, 1] * 3], stimulus=[1, 1, 2, 2, 3, 3]).to_csv("trials.csv", index=False)
    command = ["train", "--config=folder_loto", "--config.data.source=trials.csv", "--config.model.name=majority"]
    then = ["protocol.balance=False", "protocol.validation_fraction=0.2", "train.select_by=balanced_accuracy"]
    then += ["train.learning_rate=0.001", "train.cosine_half_period=100", "train.min_epoch_steps=1"]
    then += ["train.balance_classes=False", "train.whiten=False", "train.max_repeats=None", "model.sizes=published"]
    then += ["augment.blend=0.0", "augment.rotate=0.0"]
    assert main([*command, *(f"--config.{flag}" for flag in then)]) == 0
    workdir = tmp_path / "runs/folder_loto-6aa8c1a8"  # As that release named it.
    stored = json.loads((workdir / "run.json").read_text())
    del stored["folds"], stored["computation"], stored["defaults"], stored["config"]["protocol"]["balance"]
    for section, _, name in (key.partition(".") for key in OWN_DATA_TRAINING):
        del stored["config"][section][name]  # That release had no such key.
    (workdir / "run.json").write_text(json.dumps(stored))
    (workdir / "results.json").unlink()
    assert main(command) == 0
    said = capsys.readouterr().err
    for setting in then:
        assert setting.replace("=", " stays ") in said.replace("'", "")
    assert eegjax.load_results(workdir).summary["statistics"]["balanced_accuracy"] == 0
    shutil.rmtree(workdir)
    assert main(command) == 0
    assert eegjax.load_results(next(tmp_path.glob("runs/*"))).summary["statistics"]["balanced_accuracy"] == 0.5


@pytest.mark.parametrize(
    ("name", "model", "score"),
    [
        ("eegmat_loso", "experts", "0.665"),
        ("eegmat_identity", "experts", "0.905"),
        ("eegmat_loso", "recipe", "0.676"),
        ("eegmat_identity", "recipe", "0.902"),
    ],
)
def test_the_manuals_scores(name, model, score, shared, tmp_path, request):
    config = eegjax.load_config(name)
    config.data.source, config.model.name = shared / "data/eegmat", model
    summary = eegjax.train_and_evaluate(config, tmp_path).summary
    assert not [note for note in summary["notes"] if "before it converged" in note["message"]]
    found = summary["statistics"]
    assert (found["balanced_accuracy"], found["above_chance"]) == (pytest.approx(float(score), abs=0.002), True)
    assert score in (request.config.rootpath / "docs/default.md").read_text()
