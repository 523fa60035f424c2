"""The literature's set-ups, from a download to a report and a saved model."""

import re

import mne
import numpy as np
import pandas as pd
import pytest
import scipy
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import eegjax
from eegjax.cli import main
from eegjax.config import with_values
from eegjax.errors import UserError
from eegjax.experiment import run
from eegjax.simulation import simulate
from eegjax.splits import make_folds
from tests.methods.test_matched import Small

CHANNELS = ["F3", "Fz", "F4", "C3", "C4", "M1"]


@pytest.fixture(scope="module")
def seed(tmp_path_factory):
    return simulate("seed", tmp_path_factory.mktemp("seed") / "SEED", subjects=2, sessions=2, trial_seconds=4)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """Three people's recordings of six trials of 4 s, each after 2 s of rest. The first trial has a blink."""
    folder, rows = tmp_path_factory.mktemp("recordings"), []
    for subject in range(3):
        signal = np.random.default_rng(subject).normal(0, 10 + 5 * subject, (6, 6, 768))
        signal[0, 1::2, 256:] += 25 * np.sin(2 * np.pi * 10 / 128 * np.arange(512))
        signal[1, 0, 440:460] += 500
        info = mne.create_info(CHANNELS, 128, "eeg")
        mne.io.RawArray(signal.reshape(6, -1) * 1e-6, info, verbose="error").save(
            folder / f"{subject}_raw.fif", verbose="error"
        )
        rows += [(f"{subject}_raw.fif", subject, "ab"[trial % 2], 6 * trial + 2, 4) for trial in range(6)]
    pd.DataFrame(rows, columns=["file", "subject", "label", "onset", "duration"]).to_csv(folder / "trials.csv")
    return folder


def configured(name, source, **values):
    values = {key.replace("__", ".") if "__" in key else f"data.{key}": value for key, value in values.items()}
    return with_values(eegjax.load_config(name), {"data.source": source, **values})


def accuracy(results):
    return (results.predictions["label"] == results.predictions["prediction"]).mean()


def test_the_feature_files_are_read_as_scipy_reads_them(seed):
    data = eegjax.load_data(configured("seed_loto", seed, variant="de_lds", window_seconds=1.0, sessions=2))
    stored = scipy.io.loadmat(sorted(seed.glob("ExtractedFeatures/2_*.mat"))[1])
    expected = np.concatenate([stored[f"de_LDS{clip}"].swapaxes(0, 1) for clip in range(1, 16)])
    np.testing.assert_allclose(data.X[60:].reshape(60, 62, 5), expected, rtol=1e-6)
    assert data.y[60::4].tolist() == [2, 1, 0, 0, 1, 2, 0, 1, 2, 2, 1, 0, 1, 2, 0]
    assert (data.ch_names[5], data.sfreq, set(data.metadata["session"])) == ("de_Fpz_delta", 1, {"2"})
    picked = eegjax.load_data(configured("seed_dgcnn", seed, sessions=2, channels=("FP2", "Fp1")))
    np.testing.assert_array_equal(picked.X, data.X[:, [*range(10, 15), *range(5)]])


def test_features_of_four_seconds(tmp_path):
    for name, subjects in {"seed": 1, "seed_iv": 1}.items():
        source = simulate(name, tmp_path / name, subjects=subjects, sessions=1, trial_seconds=8)
        if name == "seed":
            assert eegjax.load_data(configured("seed_dgcnn", source)).sfreq == 1
            (source / "ExtractedFeatures").rename(source / "ExtractedFeatures_4s")
        with pytest.raises(UserError, match=r"once in 4 s. Give data.window_seconds in whole multiples of 4"):
            eegjax.load_data(configured("seed_dgcnn", source, dataset=name))
        assert eegjax.load_data(configured("seed_dgcnn", source, dataset=name, window_seconds=4.0)).sfreq == 0.25


def test_wrong_feature_files(seed, tmp_path):
    with pytest.raises(UserError, match=r"hold no de_LDS, but sim.*ExtractedFeatures as the source"):
        eegjax.load_data(configured("seed_dgcnn", seed / "Preprocessed_EEG"))
    scipy.io.savemat(tmp_path / "1_20131027.mat", {f"de_LDS{clip}": np.ones((9, 62, 5)) for clip in range(1, 16)})
    with pytest.raises(UserError, match=r"de_LDS1 has the shape \(9, 62, 5\)"):
        eegjax.load_data(configured("seed_dgcnn", tmp_path))


def test_seed_dgcnn_from_the_command_line(seed, tmp_path, write_report, monkeypatch):
    monkeypatch.setattr(run, "report_run", write_report)
    assert main(["train", "--config=seed_dgcnn", f"--config.data.source={seed}", f"--workdir={tmp_path}"]) == 0
    folds, results = pd.read_csv(tmp_path / "folds.csv"), eegjax.load_results(tmp_path)
    assert folds.groupby("fold")[["subject", "session"]].nunique().to_numpy().tolist() == [[1, 1]] * 4
    assert folds["side"].tolist() == np.where(folds["trial"] <= 9, "train", "test").tolist() and len(folds) == 60
    assert accuracy(results) > 0.8 and results.summary["design"]["new_stimuli"]
    page = (tmp_path / "report.html").read_text()
    assert "after training on its first 9" in page and "own smoothed differential entropies" in page
    with pytest.raises(UserError, match="not trained from recordings"):
        eegjax.load_model(tmp_path, fold=1).predict_file(tmp_path / "any.edf")


@pytest.mark.parametrize("features", [{"variant": "de_lds"}, {"features": "de", "smooth_seconds": 2.0}], ids=str)
def test_each_kind_of_method_reads_entropies(features, seed):
    data = eegjax.load_data(configured("seed_loto", seed, window_seconds=1.0, sessions=1, **features))
    settings = {"protocol.train_trials": 9, "protocol.validation_fraction": 0.0}
    epochs, estimator = (
        {"train.epochs": 60, "train.learning_rate": 0.003},
        make_pipeline(StandardScaler(), LogisticRegression()),
    )
    for method in ("experts", "svm", "bandpower", "lda", "logistic", estimator, "dgcnn", Small):
        own = epochs if method in ("dgcnn", Small) else {}
        assert accuracy(eegjax.evaluate(method, data, protocol="chronological", settings=settings | own)) > 0.75, method
    for method in ("tangent", "eegnet"):
        with pytest.raises(UserError, match=r"differential entropy, and model .* needs EEG.*dgcnn"):
            eegjax.evaluate(method, data, protocol="loso")
    with pytest.raises(UserError, match="gives no 'covariance'"):
        eegjax.evaluate("lda", data, protocol="loso", settings={"model.options.features": "covariance"})


def test_the_svm_on_entropies_is_scikit_learns(recordings):
    data = eegjax.load_data(configured("folder_loso", recordings, features="de", window_seconds=1.0))
    theirs = make_pipeline(StandardScaler(), LinearSVC(tol=1e-8, dual=False))
    ours, expected = (eegjax.evaluate(method, data, protocol="loso").predictions for method in ("svm", theirs))
    margins = [scipy.special.logit(predictions["probability_1"]) for predictions in (ours, expected)]
    np.testing.assert_allclose(margins[0] / 2, margins[1], atol=0.01)  # Ours has a margin for each of the classes.


def test_chronological_follows_the_onsets_and_not_the_listing(recordings, tmp_path):
    manifest = pd.read_csv(recordings / "trials.csv")[::-1].assign(
        file=lambda rows: str(recordings) + "/" + rows["file"]
    )
    manifest.to_csv(tmp_path / "trials.csv", index=False)
    data = eegjax.load_data(configured("folder_loto", tmp_path))
    splits = data.splits("chronological", train_trials=4)
    assert [sorted(set(data.metadata["trial"][test])) for _, test in splits] == [["1", "2"]] * 3


def test_chronological_balances_a_persons_sessions():
    labels = [*[0, 0, 0, 1, 1, 1], *[0, 1, 1, 1, 0, 0]] * 2
    ids = {"subject": np.arange(24) // 12, "session": np.arange(24) // 6 % 2, "trial": np.arange(24) % 6}
    data = eegjax.from_arrays(np.random.default_rng(0).normal(size=(24, 3)), labels, ids)
    assert [sorted(data.y[train]) for train, _ in data.splits("chronological", train_trials=4)][:2] == [
        [0, 0, 0, 1],
        [0, 1, 1, 1],
    ]
    settings = {"protocol.train_trials": 4, "protocol.balance": True}
    folds = make_folds(data.metadata, "chronological", train_trials=4, balance=True, validation_fraction=0, seed=0)
    assert [sorted(data.y[fold.train]) for fold in folds] == [[0, 1]] * 4
    assert len(eegjax.evaluate("majority", data, protocol="chronological", settings=settings).predictions) == 8


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        ({"protocol__train_trials": None}, "Give their number"),
        ({"protocol__train_trials": 15}, "the longest session has 15"),
        ({"protocol__train_trials": 1}, "leaves one class"),
        ({"protocol__train_trials": 8, "protocol__name": "loso"}, "is for protocol.name='chronological'"),
        ({"dataset": "joint", "corpora": ("seed", "seed_iv")}, "feature files differ"),
        ({"sessions": 3}, "no session 3. Choose from: 1, 2"),
        ({"l_freq": 4.0}, "data.l_freq is for EEG"),
        ({"last_seconds": 2.0}, "cannot be filtered, cropped"),
    ],
)
def test_refusals(values, problem, seed, tmp_path):
    with pytest.raises(UserError, match=problem):
        eegjax.train_and_evaluate(configured("seed_dgcnn", seed, **values), tmp_path)


def test_a_corpus_that_is_not_in_order_says_so(capsys):
    values = {"protocol__name": "chronological", "simulation__enabled": True, "simulation__trial_seconds": 4.0}
    eegjax.load_data(configured("dreamer_loto", "", **values))
    assert "not be its earliest" in capsys.readouterr().err


@pytest.mark.parametrize(
    "values",
    [
        {"reference": "average", "model__name": "tsception", "train__epochs": 1},  # Which leaves Fz and M1 out.
        {"align": True, "model__name": "tsception", "train__epochs": 1},
        {"reference": "M1", "reject_uv": 300.0},
        {"features": "de", "smooth_seconds": 3.0, "reject_uv": 300.0, "model__name": "svm"},
        {"features": "de", "baseline": 2.0, "reference": "average"},
    ],
    ids=lambda values: "-".join(values),
)
def test_a_saved_model_repeats_the_steps(values, recordings, tmp_path, capsys):
    results = eegjax.train_and_evaluate(configured("folder_loso", recordings, window_seconds=1.0, **values), tmp_path)
    eegjax.load_model(tmp_path, fold=1).save(tmp_path / "saved.npz")
    model, raw = eegjax.load_model(tmp_path / "saved.npz"), mne.io.read_raw(recordings / "0_raw.fif", verbose="error")
    trials, rests = (
        [raw.copy().crop(6 * n + first, 6 * n + last - 1 / 128) for n in range(6)] for first, last in ((2, 6), (0, 2))
    )
    calibration = rests if "baseline" in values else trials if "align" in values else None
    capsys.readouterr()
    found, expected = (
        model.predict_file(trials[0], calibration=calibration),
        results.predictions.query("fold == 1 and trial == '1'"),
    )
    assert (
        found["window"].tolist()
        == expected["window"].tolist()
        == ([1, 3, 4] if "reject_uv" in values else [1, 2, 3, 4])
    )
    np.testing.assert_allclose(found["probability_1"], expected["probability_1"], atol=1e-4)
    assert ("left out: 1 of 4" in capsys.readouterr().err) == ("reject_uv" in values)
    assert results.summary["transductive"] == (calibration is not None)
    if "baseline" in values:
        with pytest.raises(UserError, match="needs recordings of the same session at rest"):
            model.predict_file(trials[0])
    with pytest.raises(UserError, match="lacks the model's channels M1"):
        model.predict_file(trials[0].drop_channels("M1"), calibration=calibration)


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        ({"baseline": 3.0}, "data.baseline is 3, but the trial in"),
        ({"baseline": 2.0, "target": "subject", "protocol__name": "trial_kfold"}, "very ids .* Unset data.baseline"),
        ({"window_seconds": 1.5}, "whole seconds"),
    ],
)
def test_refusals_for_ones_own_recordings(values, problem, recordings):
    with pytest.raises(UserError, match=problem):
        eegjax.load_data(configured("folder_loso", recordings, features="de", **values))


def test_entropies_beside_the_bodys_features(tmp_path):
    values = {"simulation__enabled": True, "simulation__trial_seconds": 6.0, "signals": "eeg", "window_seconds": 3.0}
    values |= {"features": "de", "baseline": 3.0, "smooth_seconds": 2.0, "reject_uv": 250.0}
    alone = eegjax.load_data(configured("deap_loto", "", **values))
    both, body = (
        eegjax.load_data(configured("deap_loto", "", **values | other))
        for other in (
            {"signals": ("eeg", "temperature")},
            {"signals": ("eeg", "temperature"), "features": "both", "baseline": None, "smooth_seconds": None},
        )
    )
    np.testing.assert_allclose(both.X[:, :160], alone.X, atol=1e-5)
    np.testing.assert_allclose(both.X[:, 160:], body.X[:, 32:].reshape(len(body.X), -1, 3, 128).mean(3), atol=1e-4)


def test_the_report_describes_every_step(tmp_path, write_report, monkeypatch):
    monkeypatch.setattr(run, "report_run", write_report)
    flags = "simulation.enabled=True simulation.subjects=3 simulation.trial_seconds=6 data.features=de data.baseline=3"
    flags += " data.reference=average data.reject_uv=300 data.smooth_seconds=2 data.last_seconds=4 data.sessions=1"
    flags += " protocol.name=loso model.name=dgcnn train.adaptation=adversarial train.epochs=2"
    assert (
        main(["train", "--config=deap_loto", f"--workdir={tmp_path}", *(f"--config.{flag}" for flag in flags.split())])
        == 0
    )
    page = (tmp_path / "report.html").read_text()
    for part in ("mean of all its channels", "its last 4 s", "Kalman", "3 s before", "an adversary", "transductive"):
        assert part in page
    assert re.search(r"were left out: low \d+ of \d+ \(\d+%\), high \d+ of", page) and "NeuroKit2" not in page
