"""Runs on signals of the body and on tables of features."""

import dataclasses
import json
import pickle

import edfio
import flax.linen as nn
import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import Ridge

import eegjax
from eegjax.cli import main
from eegjax.errors import UserError
from eegjax.evaluation.verdict import verdict
from eegjax.experiment import run
from eegjax.methods.experts import stacking
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate
from tests.readers.body_fixtures import beats_at, wristband, write_e4


def config_of(name, source="", **data):
    config = eegjax.load_config(name)
    config.data.update(source=str(source), **data)
    return config


def probabilities(results):
    return results.predictions.filter(like="probability").to_numpy()


def score(results):
    return results.summary["statistics"]["balanced_accuracy"]


@pytest.fixture(scope="module")
def wrists(tmp_path_factory):
    """Six people, whose heart beats faster in the task."""
    folder, rows = tmp_path_factory.mktemp("wrists"), []
    for subject in range(6):
        for trial, label in enumerate(np.random.default_rng(subject).permutation([0, 0, 1, 1])):
            signals = wristband(seconds=40, seed=10 * subject + trial, bpm=64 + subject + 20 * label)
            rows.append((write_e4(folder / f"{subject}-{trial}", signals).name, subject, ["rest", "task"][label]))
    pd.DataFrame(rows, columns=["file", "subject", "label"]).to_csv(folder / "trials.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def table():
    """Features on very different scales, with gaps, of which the first tells the class."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"subject": np.repeat(range(8), 40), "trial": np.arange(320) // 5})
    rows["label"] = np.repeat(rng.permuted(np.tile([0, 0, 0, 0, 0, 1, 1, 1], (8, 1)), axis=1), 5)
    x = (rng.normal(size=(320, 3)) + np.outer(rows["label"], [2, 0, 0])) * [0.001, 1000, 1] + [5, 0, 0]
    return rows.join(pd.DataFrame(np.where(rng.random(x.shape) < 0.1, np.nan, x), columns=["hr", "eda", "other"]))


def from_table(table, **options):
    return eegjax.from_arrays(table.iloc[:, 3:], table["label"], table[["subject", "trial"]], **options)


def test_a_wristband_from_its_files_to_a_report_and_a_new_recording(wrists, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr(run, "report_run", write_report)
    results = eegjax.train_and_evaluate(config_of("wearable_loso", wrists, window_seconds=10.0), tmp_path)
    patterns = json.loads((tmp_path / "patterns.json").read_text())
    assert score(results) > 0.95 and patterns["shares"]["heart"] > 0.8 and patterns["features"]["ppg_rate"] > 0.7
    assert list(patterns["shares"]) == ["heart", "skin_conductance", "temperature"]
    assert sum(patterns["shares"].values()) == pytest.approx(1)
    page = (tmp_path / "report.html").read_text()
    assert "NeuroKit2" in page and "high-pass" not in page and "The features that go most" in page
    found = eegjax.load_model(tmp_path, fold=1).predict_file(wrists / "0-0")
    np.testing.assert_allclose(found.filter(like="probability"), probabilities(results)[:4], atol=1e-4)


def test_a_model_of_eeg_and_body_reads_a_raw_as_it_reads_the_file(tmp_path):
    info, rng = mne.create_info(["C3", "hand"], 128, ["eeg", "gsr"]), np.random.default_rng(0)
    for number in range(4):
        raw = mne.io.RawArray(rng.normal([[0], [2 + number]], [[20], [0.01]], (2, 1024)) * 1e-6, info, verbose="error")
        raw.save(tmp_path / f"{number // 2}_{number % 2}_raw.fif")
    config = config_of("folder_loso", tmp_path, pattern="{subject}_{label}_raw.fif", signals=("eeg", "eda"))
    model = eegjax.fit_final(config, tmp_path / "run")
    windows = model.read_windows(raw)
    np.testing.assert_allclose(windows, model.read_windows(tmp_path / "1_1_raw.fif"), atol=1e-3)
    np.testing.assert_allclose(windows[:, model.ch_names.index("eda_log_level")], np.log(5), atol=0.01)


def test_an_adapted_model_is_calibrated_to_the_same_answers(wrists, tmp_path):
    config = config_of("wearable_loso", wrists, window_seconds=10.0)
    config.model.adapt = True
    results = eegjax.train_and_evaluate(config, tmp_path)
    found = eegjax.load_model(tmp_path, fold=1).predict_file(wrists / "0-0", calibration=list(wrists.glob("0-*")))
    assert results.summary["transductive"]
    np.testing.assert_allclose(found.filter(like="probability"), probabilities(results)[:4], atol=1e-4)


@pytest.mark.parametrize("model", ["lstm", "cnn1d", "dense"])
def test_networks_read_the_features_as_sequences(model, wrists):
    data = eegjax.load_data(config_of("wearable_loso", wrists, window_seconds=10.0))
    assert data.X.shape == (96, 11, 10) and np.isnan(data.X).any()
    settings = {"train.epochs": 4, "protocol.num_folds": 2}
    assert score(eegjax.evaluate(model, data, protocol="subject_kfold", settings=settings)) > 0.8


def test_short_windows_drop_features_and_long_ones_trials(wrists, tmp_path, capsys):
    data = eegjax.load_data(config_of("wearable_loso", wrists, window_seconds=4.0, signals=("ppg", "motion")))
    assert data.ch_names[:3] == ("ppg_rate", "ppg_log_amplitude", "motion_level_ACC_x")
    assert "need windows of 10 s, not 4 s, were left out: ppg_log_rmssd, ppg_log_sdnn." in capsys.readouterr().err
    rows = pd.read_csv(wrists / "trials.csv")
    rows = rows.assign(file=f"{wrists}/" + rows["file"], duration=np.where(rows["subject"] == 5, 20, 40))
    rows.assign(duration=[0.5, *rows["duration"][1:]]).to_csv(tmp_path / "trials.csv")
    eegjax.load_data(config_of("wearable_loso", tmp_path))
    printed = capsys.readouterr().err
    assert "one window of 30 s: subject 5, session 1, trial 1;" in printed and "nothing of the subjects 5." in printed
    assert "Trials of less than 2 s were left out" in printed


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("data.h_freq", 1.0, "data.h_freq is for EEG"),
        ("data.align", True, "data.align is for EEG"),
        ("data.window_seconds", 2.5, "whole seconds"),
        ("model.name", "eegnet", "Use one of: .*lstm"),
    ],
)
def test_what_is_for_eeg_is_refused(key, value, message, wrists, tmp_path):
    config = config_of("wearable_loso", wrists)
    config.update_from_flattened_dict({key: value})
    with pytest.raises(UserError, match=message):
        eegjax.train_and_evaluate(config, tmp_path)


def test_windows_cover_the_same_seconds_and_each_signal_has_its_own_filters(tmp_path):
    eeg = np.random.default_rng(0).normal(0, 20, (2, 60 * 200))
    ecg = beats_at([*np.arange(0.5, 30, 1), *np.arange(30.25, 60, 0.75)], 60, 500, 0.012)
    channels = {"C3": (eeg[0], "uV"), "C4": (eeg[1], "uV"), "ECG": (ecg + 0.1 * np.sin(np.arange(30000)), "uV")}
    channels["Temp"] = 30 + (np.arange(120) + 0.5) / 20, "degC"
    signals = [
        edfio.EdfSignal(x, len(x) / 60, label=name, physical_dimension=unit) for name, (x, unit) in channels.items()
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(28, 7, "BAD_cough")]).write(tmp_path / "a.edf")
    (tmp_path / "trials.csv").write_text("file,subject,label,onset,duration\na.edf,1,a,10,50")
    keys = {"start_seconds": 5.0, "window_seconds": 5.0, "l_freq": 8.0, "h_freq": 13.0}
    alone = eegjax.load_data(config_of("folder_loso", tmp_path, **keys))
    both = eegjax.load_data(config_of("folder_loso", tmp_path, signals=("eeg", "ecg", "temperature"), **keys))
    assert both.ch_names == ("C3", "C4", "ecg_rate", "temperature_level")
    np.testing.assert_array_equal(both.X[:, :2], alone.X)
    middles = np.array([17.5, 22.5, 37.5, 42.5, 47.5, 52.5, 57.5])
    np.testing.assert_allclose(both.X[:, 3].mean(1), 30 + middles / 10, atol=0.01)
    np.testing.assert_allclose(np.nanmean(both.X[:, 2], 1), np.where(middles < 30, 60, 80), atol=0.2)
    assert both.to_epochs().get_channel_types() == ["eeg", "eeg", "misc", "misc"]


@pytest.mark.parametrize(
    ("corpus", "signals", "rate"),
    [
        ("deap", "ppg,eda,respiration,temperature,emg,eog", 128),
        ("dreamer", "ecg", 256),
        ("mahnob", "ecg,eda,respiration,temperature", 256),
        ("amigos", "ecg,eda", 128),
    ],
)
def test_the_corpora_have_plausible_bodies(corpus, signals, rate, tmp_path):
    source = simulate(corpus, tmp_path, subjects=1, trial_seconds=20)
    assert {offer.sfreq for offer in open_corpus(corpus, source).offers} == {rate}
    data = eegjax.load_data(config_of(f"{corpus}_loto", source, signals=signals, window_seconds=20.0))
    means = pd.DataFrame(np.ma.masked_invalid(data.X).mean(2), columns=data.ch_names).groupby(data.y).mean()
    low, high = means.filter(regex="^(ecg|ppg)_rate").iloc[:, 0]
    assert 55 < low < 85 and high / low == pytest.approx(1.15, abs=0.04) and means.notna().all(axis=None)
    if "eda" in signals:
        assert means["eda_response_rate"][1] > 1.5 * means["eda_response_rate"][0]
    if "respiration" in signals:
        assert means["respiration_rate"].between(10, 22).all() and means["temperature_level"].between(28, 36).all()


@pytest.mark.parametrize("effect", [0, 1])
def test_eeg_and_body_are_weighed_together(effect, tmp_path):
    config = config_of(
        "deap_loto", signals=("eeg", "ppg", "emg", "temperature"), window_seconds=4.0, channels=("O1", "O2")
    )
    config.simulation.update(enabled=True, effect=effect)
    config.model.name, config.protocol.name = "experts", "trial_kfold"
    results = eegjax.train_and_evaluate(config, tmp_path)
    assert results.summary["statistics"]["above_chance"] == bool(effect)
    shares = pd.Series(results.summary["folds"][0]["models"][0]["shares"])
    assert {"spectrum", "heart", "muscles"} < set(shares.index) and (not effect or shares["temperature"] < 0.05)
    data = eegjax.load_data(config)
    first = results.predictions.query("fold == 1")
    rows = data.metadata.reset_index().merge(first, "right", ["subject", "trial", "window"])["index"]
    found = eegjax.load_model(tmp_path, fold=1).predict_proba(data.X[rows])
    np.testing.assert_allclose(found, first.filter(like="probability"), atol=1e-3)


@pytest.mark.parametrize("few_windows", [0, 600])
def test_the_regression_on_features_is_scikit_learns(table, few_windows, monkeypatch):
    monkeypatch.setattr(stacking, "_SCALED_PENALTIES", (0.1,))
    monkeypatch.setattr(stacking, "_FEW_WINDOWS", few_windows)
    data = from_table(table, ch_names=None)
    data = dataclasses.replace(data, ch_names=("a", "b", "c"))
    found = probabilities(eegjax.evaluate("experts", data, protocol="loso"))[:40].astype(float)
    x, y, is_train = table.iloc[:, 3:], table["label"], table["subject"] > 0
    x = ((x - x[is_train].mean()) / x[is_train].std(ddof=0)).fillna(0).clip(-3, 3)
    outputs = pd.Series(Ridge(alpha=0.1 * 280).fit(x[is_train], y[is_train]).predict(x))
    expected = outputs[:40] - outputs[is_train].groupby(y).mean().mean()
    logits = np.log(found[:, 1] / found[:, 0])
    np.testing.assert_allclose(logits / logits.std(), expected / expected.std(ddof=0), atol=0.02)


@pytest.mark.parametrize("task", [None, "regression"])
def test_a_test_window_changes_no_other_prediction(table, task):
    changed = table.copy()
    changed.loc[:4, ["hr", "eda"]], changed.loc[:4, "other"] = 1e9, np.nan
    each = [eegjax.evaluate("experts", from_table(rows, task=task), protocol="loso") for rows in (table, changed)]
    before, after = (results.predictions.filter(regex="^(prediction|probability_1)$").to_numpy() for results in each)
    np.testing.assert_allclose(after[5:40], before[5:40], atol=1e-5)
    assert np.isfinite(after).all() and each[0].summary["statistics"]["above_chance"]


def test_a_table_is_judged_as_its_array_is_and_its_model_reads_both(table, tmp_path, capsys):
    table.to_csv(path := tmp_path / "features.csv", index=False)
    assert (
        main(["train", "--config", "table_loso", f"--config.data.source={path}", "--workdir", str(tmp_path / "a")]) == 0
    )
    assert "Weight in the model: heart" in capsys.readouterr().out
    results, data = eegjax.load_results(tmp_path / "a"), pickle.loads(pickle.dumps(from_table(table)))
    np.testing.assert_allclose(
        probabilities(eegjax.evaluate("experts", data, protocol="loso")), probabilities(results), atol=1e-3
    )
    model = eegjax.load_model(tmp_path / "a", fold=1)
    for found in (model.predict_proba(table.iloc[:, ::-1]), model.predict_file(path).filter(like="probability")):
        np.testing.assert_allclose(found[:40], probabilities(results)[:40], atol=1e-3)
    assert (model.fine_tune(data.X, data.y).predict(data.X[:, :, 0]).astype(int) == data.y).mean() > 0.75
    assert score(eegjax.evaluate(HistGradientBoostingClassifier(max_iter=10), data, protocol="loso")) > 0.7


class Perceptron(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x.reshape(len(x), -1))


def test_a_network_of_ones_own_needs_no_mask(table):
    results = eegjax.evaluate(eegjax.Network(Perceptron, epochs=10), from_table(table), protocol="loso")
    assert score(results) > 0.7


def test_splitting_the_rows_of_one_stretch_is_confounded(table, tmp_path):
    table.drop(columns="trial").sort_values(["subject", "label"]).to_csv(tmp_path / "a.csv", index=False)
    config = config_of("table_loso", tmp_path / "a.csv")
    config.protocol.name = "trial_kfold"
    assert "CONFOUNDED, as the classes cannot be told from time" in verdict(
        eegjax.train_and_evaluate(config, tmp_path / "run").summary
    )


def test_a_score_that_movement_explains_is_confounded(table, tmp_path):
    rng = np.random.default_rng(0)
    moving = np.repeat(rng.normal(size=64), 5) * 0.7 + 2 * table["label"]
    rows = table.assign(acc_sd=moving, hr=moving + rng.normal(0, 0.3, 320))
    judged = []
    for name, columns in {"moving": rows, "unknown": rows.drop(columns="acc_sd")}.items():
        columns.to_csv(tmp_path / f"{name}.csv", index=False)
        judged.append(
            eegjax.train_and_evaluate(config_of("table_loso", tmp_path / f"{name}.csv"), tmp_path / name).summary
        )
    assert "cannot be told from the movement" in verdict(judged[0]) and "acc_sd" not in judged[0]["ch_names"]
    assert judged[1]["statistics"]["above_chance"]


def test_real_wristbands(shared):
    data = eegjax.load_data(config_of("wearable_loso", shared / "data/e4_stress/trials.csv"))
    for adapt, least in ((False, 0.71), (True, 0.77)):
        assert score(eegjax.evaluate("experts", data, protocol="loso", settings={"model.adapt": adapt})) >= least


def test_movement_explains_most_of_a_real_score(shared, tmp_path):
    summary = eegjax.train_and_evaluate(config_of("wearable_loso", shared / "data/noneeg"), tmp_path).summary
    assert "movement could explain most of the score" in verdict(summary)
    assert summary["statistics"]["controls"]["gain"] < (summary["statistics"]["balanced_accuracy"] - 0.25) / 2
