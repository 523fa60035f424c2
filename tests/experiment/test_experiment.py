import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import eegjax
from eegjax.cli import main
from eegjax.errors import UserError
from eegjax.evaluation.verdict import verdict
from eegjax.simulation import simulate


def small_config(model="eegnet", protocol="loso", effect=1.0):
    config = eegjax.load_config("quickstart")
    config.simulation.update(subjects=4, trial_seconds=8.0, effect=effect)
    config.model.name, config.protocol.name, config.train.epochs = model, protocol, 8
    return config


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    eegjax.train_and_evaluate(small_config(), folder)
    return folder


@pytest.fixture(scope="module")
def summary(workdir):
    return json.loads((workdir / "results.json").read_text())


def test_the_simulated_effect_is_learned(summary):
    assert summary["simulated"]
    assert summary["scores"]["window"]["mean"]["balanced_accuracy"] > 0.7
    assert "rarer" not in verdict(summary)


def test_no_effect_scores_chance(tmp_path):
    scores = eegjax.train_and_evaluate(small_config(effect=0.0), tmp_path).summary["scores"]
    # The 60 trials are the independent units: 2.5 standard errors are 0.15.
    assert scores["window"]["pooled"]["accuracy"] == pytest.approx(1 / 3, abs=0.15)


def test_predictions_list_every_window_once(workdir):
    table = pd.read_csv(workdir / "predictions.csv")
    assert ",".join(table.columns[:8]) == "dataset,subject,session,trial,window,fold,label,prediction"
    expected = [[subject, 1, trial, w] for subject in (1, 2, 3, 4) for trial in range(1, 16) for w in (1, 2, 3, 4)]
    assert table[["subject", "session", "trial", "window"]].to_numpy().tolist() == expected
    assert table.query("subject == 2 and window == 1")["label"].tolist()[:5] == [2, 1, 0, 0, 1]
    np.testing.assert_allclose(table.iloc[:, 8:].sum(axis=1), 1, atol=1e-6)
    assert pd.read_csv(workdir / "folds.csv").groupby(["fold", "subject"])["side"].nunique().max() == 1


@pytest.mark.parametrize("level", ["window", "trial"])
def test_scores_equal_scikit_learn_on_the_predictions(workdir, summary, level):
    table = pd.read_csv(workdir / "predictions.csv")
    if level == "trial":
        logits = np.log(table.iloc[:, 8:]).groupby([table["subject"], table["trial"], table["label"]]).mean()
        table = logits.index.to_frame(index=False).assign(prediction=logits.to_numpy().argmax(1))
    scores = summary["scores"][level]
    f1 = [
        metrics.f1_score(rows["label"], rows["prediction"], average="weighted") for _, rows in table.groupby("subject")
    ]
    assert [subject["weighted_f1"] for subject in scores["per_subject"]] == pytest.approx(f1)
    assert scores["mean"]["weighted_f1"] == pytest.approx(np.mean(f1))
    assert scores["sd"]["weighted_f1"] == pytest.approx(np.std(f1, ddof=1), abs=1e-6)
    assert scores["pooled"]["kappa"] == pytest.approx(metrics.cohen_kappa_score(table["label"], table["prediction"]))


def test_baselines_under_loto_are_below_chance(tmp_path):
    summary = eegjax.train_and_evaluate(small_config("majority", "loto"), tmp_path).summary
    # With one of five trials per class left out, its class is 4 of the 14 others, and never the commonest.
    assert summary["baselines"]["random"]["window"]["mean"]["accuracy"] == pytest.approx(4 / 14)
    assert summary["baselines"]["majority"]["trial"]["mean"]["accuracy"] == 0
    assert summary["scores"]["window"]["mean"]["accuracy"] == 0
    assert "rarer in its training data" in verdict(summary)


def test_tsception_gets_mirrored_hemispheres_and_learns(tmp_path):
    config = small_config("tsception", "fixed")
    config.train.epochs = 4
    summary = eegjax.train_and_evaluate(config, tmp_path).summary
    left, right = summary["ch_names"][:27], summary["ch_names"][27:]
    assert [name[:-1] + str(int(name[-1]) + 1) for name in left] == right
    assert [subject["subject"] for subject in summary["scores"]["window"]["per_subject"]] == ["4"]
    assert summary["scores"]["window"]["mean"]["accuracy"] > 0.6


def test_another_run_is_not_overwritten(tmp_path):
    eegjax.train_and_evaluate(small_config("majority"), tmp_path)
    before = (tmp_path / "results.json").read_bytes()
    with pytest.raises(UserError, match=r"model\.name: 'majority' there, 'random' here"):
        eegjax.train_and_evaluate(small_config("random"), tmp_path)
    assert (tmp_path / "results.json").read_bytes() == before
    eegjax.train_and_evaluate(small_config("random"), tmp_path, overwrite=True)
    assert (tmp_path / "results.json").read_bytes() != before


def test_a_finished_run_is_read_back(workdir, summary, capsys):
    config = small_config()
    config.cohort.width = 2
    assert eegjax.train_and_evaluate(config, workdir).summary == summary
    assert "nothing is trained" in capsys.readouterr().err


def test_other_data_are_refused_by_subject(tmp_path):
    config = small_config("majority")
    config.simulation.enabled = False
    config.data.source = simulate("seed", tmp_path / "SEED", subjects=2, sessions=1, trial_seconds=2)
    eegjax.train_and_evaluate(config, tmp_path / "run")
    simulate("seed", tmp_path / "SEED", subjects=2, sessions=1, trial_seconds=2, seed=1)
    with pytest.raises(UserError, match=r"different data.*seed/subject 1, seed/subject 2"):
        eegjax.train_and_evaluate(config, tmp_path / "run")


def test_a_dry_run_estimates_and_writes_nothing(tmp_path, capsys):
    flags = ["--config.simulation.subjects=4", "--config.simulation.trial_seconds=8", "--config.protocol.name=loso"]
    assert main(["train", "--config=quickstart", f"--workdir={tmp_path / 'run'}", "--dry-run", *flags]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("4 folds", "30 (120)", "width 1 on 2 cpu", "GB of signal", "training time"))
    assert not (tmp_path / "run").exists()


def test_results_are_data_frames_with_a_notebook_display(workdir, summary):
    results, expected = eegjax.load_results(workdir), summary["scores"]["window"]
    assert results.scores.loc["window", "model", "mean"]["kappa"] == expected["mean"]["kappa"]
    assert results.per_subject.loc["seed", "2"]["accuracy"] == expected["per_subject"][1]["accuracy"]
    assert all(text in results._repr_html_() for text in ("SIMULATED", "95% interval", "<table"))
