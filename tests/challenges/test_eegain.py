import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import eegjax
from eegjax.cli import main
from eegjax.simulation import simulate

FOLDERS = {"Seed": "SEED", "SeedIV": "SEED_IV", "DREAMER": "DREAMER", "MAHNOB": "MAHNOB"}
FIXED_TEST = {"seed": {4}, "seed_iv": {3}, "dreamer": {8}, "mahnob": {1, 3}}
KEYS = {"lr": "learning_rate", "batch_size": "batch_size", "weight_decay": "weight_decay"}


def weighted_f1(table):
    return metrics.f1_score(table["label"], table["prediction"], average="weighted")


@pytest.mark.parametrize("number", range(24))
def test_each_command_of_the_challenge_page_runs(number, shared, downloads, tmp_path, monkeypatch):
    page = (shared / "challenges/eegain-challenge.md").read_text().replace("\\\n", " ")
    commands = re.findall(r"^python3? run_cli\.py (.*)$", page, re.MULTILINE)
    assert len(commands) == 24
    flags = dict(flag[2:].split("=") for flag in shlex.split(commands[number]))
    flags |= {"data_path": downloads / FOLDERS[flags["data_name"]], "num_epochs": 1}
    fewer = ["--config.data.subjects=1"] if flags["split_type"] == "LOTO" else []
    monkeypatch.chdir(tmp_path)
    assert main(["train", *(f"--{name}={value}" for name, value in flags.items()), *fewer]) == 0

    (workdir,) = (tmp_path / "runs").iterdir()
    config, table = (
        json.loads((workdir / "results.json").read_text())["config"],
        pd.read_csv(workdir / "predictions.csv"),
    )
    assert [config["train"][key] for key in KEYS.values()] == [float(flags[name]) for name in KEYS]
    assert (config["model"]["name"], config["data"]["window_seconds"]) == (
        flags["model_name"].lower(),
        int(flags["window"]),
    )
    ratings = {"V": "valence", "A": "arousal"}[flags["label_type"]]
    assert config["data"]["target"] == ("label" if flags["data_name"].startswith("Seed") else ratings)
    assert set(table["subject"]) == ({1} if fewer else FIXED_TEST[config["data"]["dataset"]])
    assert table["fold"].nunique() == (table["trial"].nunique() if fewer else 1)
    assert f"{weighted_f1(table):.3f}" in (tmp_path / flags["log_dir"] / flags["overal_log_file"]).read_text()


def test_the_other_flags_become_a_config_that_gives_the_same_run(downloads, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = (
        "--data_name DREAMER --data_config DREAMERConfig --model_name RANDOM_most_occurring --split_type LOSO "
        "--label_type A --overlap 1 --window 2 --ground_truth_threshold 2 --train_val_split 0.7 --random_seed 7 "
        "--num_t 3 --num_s 4 --hidden 5 --log_predictions True --log_predictions_dir kept"
    )
    assert main(["train", *flags.split(), f"--data_path={downloads / 'DREAMER/DREAMER.mat'}"]) == 0
    printed = capsys.readouterr().out.splitlines()[0].partition(": eegjax ")[2]
    assert main([*shlex.split(printed), "--workdir=again"]) == 0
    (copy,) = (tmp_path / "kept").iterdir()
    assert copy.read_bytes() == (tmp_path / "again/predictions.csv").read_bytes()
    config = json.loads((tmp_path / "again/results.json").read_text())["config"]
    assert (config["seed"], config["model"]["name"], config["protocol"]["name"]) == (7, "majority", "loso")
    assert (config["data"]["threshold"], config["data"]["overlap_seconds"]) == (2, 1)
    assert config["protocol"]["validation_fraction"] == 0.3
    assert config["model"]["options"] == {"tsception": {"temporal_filters": 3, "spatial_filters": 4, "hidden": 5}}


@pytest.mark.parametrize(
    ("flag", "right"), [("--channels=32", "--channels=62"), ("--num_classes=2", "--num_classes=4")]
)
def test_a_flag_that_contradicts_the_data_is_corrected(flag, right, downloads, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--data_name=SEEDIV", "--split_type=LOTO", f"--data_path={downloads / 'SEED_IV'}", flag]) == 2
    assert right in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("track", ["dependent", "independent"])
def test_a_track_equals_scikit_learn_and_skips_what_is_finished(track, downloads, tmp_path, capsys):
    flags = ["track", track, f"--workdir={tmp_path}", "--config.model.name=bandpower", "--config.data.channels=F7,F8"]
    flags += ["--config.data.subjects=1,2"] if track == "dependent" else []
    assert main([*flags, f"--config.data.sources=seed={downloads / 'SEED'}"]) == 0
    assert "missing corpora mahnob, dreamer, seed_iv" in capsys.readouterr().out
    finished = (tmp_path / "seed_label/results.json").stat().st_mtime_ns
    assert main([*flags, f"--source={downloads}"]) == 0
    assert (tmp_path / "seed_label/results.json").stat().st_mtime_ns == finished

    f1 = {}
    for path in tmp_path.glob("*/predictions.csv"):
        table = pd.read_csv(path)
        parts = [person for _, person in table.groupby("subject")] if track == "dependent" else [table]
        f1[path.parent.name] = np.mean([weighted_f1(part) for part in parts])
    rows = pd.read_csv(tmp_path / "track.csv").query("measure == 'weighted_f1'")
    assert dict(zip(rows["dataset"] + "_" + rows["target"], rows["ours"], strict=True)) == pytest.approx(f1)
    ranking = (sum(f1.values()) + f1["seed_label"] + f1["seed_iv_label"]) / 8
    printed = capsys.readouterr().out
    assert f"arousal: {ranking:.3f}" in printed
    assert ("0.41 (0.12)" in printed) == (track == "dependent")
    assert "INCOMPLETE" not in printed


@pytest.mark.parametrize("track", ["dependent", "independent"])
def test_our_entry_runs_a_track_and_reads_no_test_signal_in_training(track, downloads, tmp_path):
    flags = [f"--source={downloads}", "--config.data.window_seconds=4", "--config.data.channels=F7,F8"]
    flags += ["--config.data.subjects=1,2"] if track == "dependent" else []
    assert main(["track", track, "--config=eegain_best", f"--workdir={tmp_path}", *flags]) == 0
    assert pd.read_csv(tmp_path / "track.csv")["ours"].notna().sum() == 12
    summary = eegjax.load_results(tmp_path / "dreamer_arousal").summary
    assert not summary["transductive"] and not summary["validated"]


def test_joint_training_keeps_people_apart_and_scores_each_corpus(downloads, tmp_path):
    config = eegjax.load_config("joint_fixed")
    config.data.source, config.train.epochs, config.train.batch_size = downloads, 4, 16
    results = eegjax.train_and_evaluate(config, tmp_path)
    table, scores = results.predictions, results.summary["scores"]["window"]
    assert len(results.summary["ch_names"]) == 14
    assert {name: set(rows["subject"].astype(int)) for name, rows in table.groupby("dataset")} == FIXED_TEST
    assert len(scores["per_subject"]) == 5  # Subject 3 of MAHNOB and subject 3 of SEED-IV are two people.
    sides = pd.read_csv(tmp_path / "folds.csv").groupby(["dataset", "subject"])["side"]
    assert sides.nunique().max() == 1
    assert sides.first()["seed", 3] != "test"
    # SEED's clips begin positive, neutral, negative, negative, neutral, positive; the neutral ones are left out.
    seed = table.query("dataset == 'seed' and window == 1")
    assert seed[["trial", "label"]].to_numpy().tolist()[:4] == [["1", 1], ["3", 0], ["4", 0], ["6", 1]]
    for name, rows in table.groupby("dataset"):
        assert scores["per_dataset"][name]["weighted_f1"] == pytest.approx(weighted_f1(rows))
    assert scores["pooled"]["weighted_f1"] == pytest.approx(weighted_f1(table))


def test_score_takes_the_labels_from_the_truth(tmp_path, capsys):
    config = eegjax.load_config("seed_loto")
    config.data.source = simulate("seed", tmp_path / "SEED", subjects=2, sessions=1, trial_seconds=4)
    config.model.name = "random"
    table = eegjax.train_and_evaluate(config, tmp_path / "run").predictions
    table["label"] = table["trial"].astype(int) % 3
    table[["subject", "session", "trial", "label"]].drop_duplicates().to_csv(tmp_path / "truth.csv", index=False)
    assert main(["score", "eegain", str(tmp_path / "run"), f"--truth={tmp_path / 'truth.csv'}"]) == 0
    printed = capsys.readouterr().out
    assert f"(person-dependent): {np.mean([weighted_f1(rows) for _, rows in table.groupby('subject')]):.4f}" in printed
    assert f"weighted F1, pooled (person-independent): {weighted_f1(table):.4f}" in printed


@pytest.fixture(scope="module")
def amigos(tmp_path_factory):
    """Subject 1 is tested by the fixed split, and lacks trials 3, 6 and 9."""
    return simulate("amigos", tmp_path_factory.mktemp("amigos"), subjects=3, trial_seconds=2)


def last_tested_clip(workdir):
    return pd.read_csv(workdir / "predictions.csv")["trial"].max()


@pytest.mark.parametrize(("split", "clips"), [("LOSO_Fixed", 16), ("LOSO", 16), ("LOTO", 20)])
def test_amigos_has_eegains_clips(split, clips, amigos, tmp_path):
    flags = ["--data_name=AMIGOS", f"--data_path={amigos}", f"--split_type={split}", f"--log_dir={tmp_path}"]
    assert main(["train", *flags, "--model_name=RANDOM_most_occurring", f"--workdir={tmp_path}"]) == 0
    assert last_tested_clip(tmp_path) == clips


def test_a_first_release_run_of_amigos_keeps_its_long_clips(amigos, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = ["train", "--config=amigos_fixed", f"--config.data.source={amigos}", "--config.model.name=majority"]
    assert main([*command, "--config.data.variant="]) == 0
    (workdir,) = tmp_path.glob("runs/*")
    stored = json.loads((workdir / "run.json").read_text())
    del stored["folds"], stored["computation"], stored["defaults"], stored["config"]["protocol"]["balance"]
    (workdir / "run.json").write_text(json.dumps(stored))
    (workdir / "results.json").unlink()
    assert main(command) == 0
    assert "data.variant stays ''" in capsys.readouterr().err
    assert (list(tmp_path.glob("runs/*")), last_tested_clip(workdir)) == ([workdir], 20)


def test_a_track_takes_the_procedure_of_amigos_fixed_without_its_choice_of_clips(downloads, tmp_path):
    flags = ["--config=amigos_fixed", f"--config.data.sources=seed={downloads / 'SEED'}", f"--workdir={tmp_path}"]
    assert main(["track", "independent", *flags, "--config.model.name=majority", "--config.data.channels=F7"]) == 0
