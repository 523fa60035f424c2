"""Every key under `data` changes what each kind of source gives, or is refused."""

import contextlib
import json
import os

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.cli import main
from eegjax.errors import UserError
from tests.readers.body_fixtures import wristband, write_e4

SIGNAL = np.random.default_rng(0).normal(0, 20, (2, 3, 2560))
NAMES = ["F3", "F4", "O1"]
MARKS = mne.Annotations([1, 6, 11], [4, 4, 4], ["left", "right", "left"])

# For each key, a value that no source below has or states.
CHANGES = {
    "dataset": "deap",
    "source": "nowhere",
    "corpora": ("seed", "seed_iv"),
    "sources": ("seed=nowhere",),
    "target": "subject",
    "task": "regression",
    "threshold": 1.5,
    "subjects": ("1",),
    "sessions": ("9",),
    "channels": ("F3",),
    "signals": ("ecg",),
    "variant": "raw",
    "features": "deep",
    "recorded_sfreq": 200.0,
    "unit": "mV",
    "pattern": "1*{subject}",
    "columns": ("session=no such column",),
    "events": ("left",),
    "event_seconds": 2.5,
    "encoding": "no such page",
    "start_seconds": 0.5,
    "stop_seconds": 2.1,
    "last_seconds": 2.2,
    "reference": ("average",),
    "reject_uv": 1.0,
    "baseline": 1.0,
    "smooth_seconds": 3.0,
    "l_freq": 4.0,
    "h_freq": 20.0,
    "notch_freq": 10.0,
    "sfreq": 100.0,
    "window_seconds": 1.0,
    "overlap_seconds": 1.5,
    "scaling": "trial",
    "align": True,
}


def raw_of(signal):
    return mne.io.RawArray(signal * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error").set_annotations(MARKS)


def write_bids(path, signal):
    where = mne_bids.BIDSPath(subject=path.stem, task="a", datatype="eeg", root=path.parent)
    mne_bids.write_raw_bids(raw_of(signal), where, format="EDF", allow_preload=True, verbose="error")


def write_epochs(path, signal):
    mne.Epochs(raw_of(signal), tmin=0, tmax=4, baseline=None, verbose="error").save(path, verbose="error")


FILES = {
    "table": (".csv", lambda path, signal: pd.DataFrame(signal.T, columns=NAMES).to_csv(path, index=False)),
    "array": (".npy", np.save),
    "edf": (".edf", lambda path, signal: raw_of(signal).export(path, verbose="error")),
    "fif": ("_raw.fif", lambda path, signal: raw_of(signal).save(path, verbose="error")),
    "epochs": ("-epo.fif", write_epochs),
    "bids": ("", write_bids),
}
CORPORA = {"rated": "dreamer_loto", "labelled": "seed_iv_loto", "features": "smile", "joint": "joint_fixed"}
CORPORA |= {"entropies": "seed_dgcnn"}


def config_of(kind, folder):
    if kind in CORPORA:
        config = eegjax.load_config(CORPORA[kind])
        config.simulation.update(enabled=True, trial_seconds=4.2)
        config.data.corpora = ("dreamer", "seed_iv") if kind == "joint" else config.data.corpora
        config.data.update({} if kind == "features" else {"window_seconds": 2.0, "overlap_seconds": 0.0})
        return config
    if kind == "features of one's own":
        rows = pd.DataFrame(SIGNAL[0, :, :32].T, columns=NAMES)
        rows.assign(subject=rows.index // 16, trial=rows.index // 4, label=rows.index // 4 % 2).to_csv(folder / "a.csv")
        config = eegjax.load_config("table_loso")
        config.data.update(source=str(folder / "a.csv"), window_seconds=2.0)
        return config
    if kind == "wristband":
        for subject in (1, 2):
            write_e4(folder / str(subject), wristband(seconds=40, seed=subject), tags=[2, 20])
        (folder / "trials.csv").write_text("file,subject\n1,1\n2,2")
        config = eegjax.load_config("wearable_loso")
        config.data.update(source=str(folder), window_seconds=10.0)
        return config
    suffix, write = FILES[kind]
    for subject, signal in enumerate(SIGNAL, start=1):
        write(folder / f"{subject}{suffix}", signal)
    labels = ("a", "b") if kind in ("table", "array") else ("", "")
    if kind != "bids":
        rows = (f"{subject}{suffix},{subject},{label},128" for subject, label in enumerate(labels, start=1))
        (folder / "trials.csv").write_text("\n".join(["file,subject,label,sfreq", *rows]))
    config = eegjax.load_config("folder_loso")
    config.data.source = str(folder)
    return config


def outcome(config):
    data = eegjax.load_data(config)
    return data.X.tobytes(), data.y.tobytes(), data.class_names


def test_every_key_is_walked():
    assert set(CHANGES) == set(eegjax.default_config().data)


@pytest.mark.parametrize("kind", [*FILES, *CORPORA, "wristband", "features of one's own"])
def test_a_setting_is_applied_or_refused(kind, tmp_path):
    config = config_of(kind, tmp_path)
    usual, ignored = outcome(config), []
    for key, value in [*CHANGES.items(), ("features", "de")]:
        if key == "dataset" and kind in CORPORA:
            continue  # That is another kind of source.
        before, config.data[key] = config.data[key], value
        with contextlib.suppress(UserError):
            ignored += [key] * (outcome(config) == usual)
        config.data[key] = before
    assert ignored == []


@pytest.fixture
def older_run(tmp_path, write_recordings):
    """A finished run as if an earlier reader had found other trials in the same files."""
    config = write_recordings(tmp_path / "data", "ab")
    config.model.name = "majority"
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    stored = json.loads((path := tmp_path / "run/run.json").read_text())
    del stored["reader_version"]
    stored["data"]["folder/subject a"] = "0" * 16
    path.write_text(json.dumps(stored))
    return config, results


def test_a_finished_run_whose_data_now_read_differently_says_so(older_run, tmp_path, capsys):
    config, results = older_run
    again = eegjax.train_and_evaluate(config, tmp_path / "run")
    pd.testing.assert_frame_equal(again.predictions, results.predictions)
    assert "now read differently" in capsys.readouterr().err

    later = (tmp_path / "run/run.json").stat().st_mtime + 5
    os.utime(tmp_path / "data/0.csv", (later, later))
    with pytest.raises(UserError, match="Either the files changed, or they now read differently"):
        eegjax.train_and_evaluate(config, tmp_path / "run")


def test_a_finished_run_opens_although_its_files_are_now_refused(older_run, tmp_path, capsys, monkeypatch):
    def refuse(*arguments):
        raise UserError("It has one row a second.")

    monkeypatch.setattr("eegjax.readers.opening.open_plain", refuse)
    assert len(eegjax.train_and_evaluate(older_run[0], tmp_path / "run").predictions) == 32
    assert "This release refuses them: It has one row" in capsys.readouterr().err


def test_training_and_predicting_around_gaps(tmp_path, write_recordings, capsys):
    config = write_recordings(tmp_path, "ab", effect=40)
    for path in tmp_path.glob("[0-9]*.csv"):
        table = pd.read_csv(path)
        table.assign(time=table.index / 128 + 3.25 * (table.index >= 200)).to_csv(path, index=False)
    config.model.name = "bandpower"
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.predictions["window"].tolist() == [1, 5, 6] * 8
    assert results.scores.loc["window", "model", "mean"]["accuracy"] > 0.9
    table = eegjax.load_model(tmp_path / "run", fold=1).predict_file(tmp_path / "1.csv")
    assert table["onset"].tolist() == [0, 200 / 128 + 3.25, 328 / 128 + 3.25]
    np.testing.assert_allclose(table["probability_1"], results.predictions["probability_1"][3:6], atol=1e-4)
    assert main(["inspect", "folder", "--source", str(tmp_path)]) == 0
    assert "Files were read as: table (8)" in capsys.readouterr().out
