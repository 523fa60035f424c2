import dataclasses

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

import eegjax
from eegjax.errors import UserError
from eegjax.readers import open_folder
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import cached_simulation, simulate
from eegjax.simulation import seed_files as seed

SMALL = {"subjects": 1, "sessions": 1, "trial_seconds": 1}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_seed_has_the_real_format_and_is_known_to_be_simulated(tmp_path):
    inner = simulate("seed", tmp_path, subjects=1, trial_seconds=2) / "Preprocessed_EEG"
    labels = scipy.io.loadmat(inner / "label.mat")["label"]
    assert labels.tolist() == [[1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1]]
    _, _, last = sorted(inner.glob("1_????????.mat"))
    assert scipy.io.whosmat(last)[:2] == [("sim1_eeg1", (62, 401), "double"), ("sim1_eeg10", (62, 401), "double")]
    for source in (tmp_path, inner):
        trials = open_corpus("seed", source)
        assert trials.simulated
        np.testing.assert_array_equal(trials.readers[-1](), scipy.io.loadmat(last)["sim1_eeg15"])


def test_eegmat_has_the_real_format_and_lengths(tmp_path):
    trials = open_corpus("eegmat", simulate("eegmat", tmp_path, subjects=1))
    raw = mne.io.read_raw_edf(tmp_path / "Subject00_2.edf", verbose="error")
    assert (len(raw.ch_names), raw.ch_names[6], raw.ch_names[-2:]) == (21, "EEG T3", ["EEG A2-A1", "ECG ECG"])
    assert trials.table["num_samples"].tolist() == [91000, 31000]
    assert 5 < trials.readers[0]().std() < 50
    assert trials.simulated


def test_a_simulated_headset_reads_as_muse_lsl_and_is_marked_while_its_marker_is_there(tmp_path):
    simulate("headset", tmp_path, subjects=1, trial_seconds=2)
    trials = open_folder(tmp_path, pattern="{subject}/{trial}_{label}.csv")
    assert (trials.formats, trials.sfreq, trials.simulated) == ((("muse-lsl", 8),), 256, True)
    (first,) = tmp_path.glob("p01/1_*.csv")
    np.testing.assert_allclose(trials.readers[0](), pd.read_csv(first)[["TP9", "AF7", "AF8", "TP10"]].T, atol=1e-3)
    (tmp_path / "p01/SIMULATED.json").unlink()
    assert not open_folder(tmp_path, pattern="{subject}/{trial}_{label}.csv").simulated


def test_a_simulated_wristband_has_a_faster_heart_under_stress_and_stays_marked_when_its_windows_change(tmp_path):
    config = eegjax.load_config("wearable_loso")
    config.data.source = simulate("wristband", tmp_path, subjects=2, trial_seconds=30, effect=2) / "trials.csv"
    data = eegjax.load_data(config)
    rates = np.nanmean(data.X[:, data.ch_names.index("ppg_rate")], axis=1)
    assert rates[data.y == 1].mean() / rates[data.y == 0].mean() == pytest.approx(1 + 2 * 0.15, abs=0.06)
    assert eegjax.evaluate("majority", dataclasses.replace(data, X=2 * data.X), protocol="loso").summary["simulated"]


@pytest.mark.parametrize("name", ["seed", "eegmat"])
def test_new_simulation_replaces_the_old_and_depends_only_on_its_settings(tmp_path, name):
    expected = contents(simulate(name, tmp_path / "fresh", **SMALL))
    other = contents(simulate(name, tmp_path / "reused", subjects=2, sessions=1, trial_seconds=1, seed=1))
    assert all(other[path] != data for path, data in expected.items() if path.name != "label.mat")
    assert contents(simulate(name, tmp_path / "reused", **SMALL)) == expected


@pytest.mark.parametrize("name", ["thesis.tex", "Preprocessed_EEG/1_20131027.mat", "Preprocessed_EEG/label.mat"])
def test_files_of_the_users_are_never_touched(tmp_path, name):
    simulate("seed", tmp_path, **SMALL)
    (tmp_path / name).write_text("irreplaceable")
    before = contents(tmp_path)
    with pytest.raises(UserError, match=f"{name}, which the simulator did not write"):
        simulate("seed", tmp_path, **SMALL)
    assert contents(tmp_path) == before


def test_cached_simulation_is_written_once_and_only_whole(tmp_path, monkeypatch):
    def interrupted(folder, settings):
        (folder / "1_20000101.mat").write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    first = cached_simulation("seed", **SMALL)
    with monkeypatch.context() as patch:
        patch.setattr(seed, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            cached_simulation("seed", **SMALL, effect=0)
        patch.setattr(seed, "write", lambda *_: pytest.fail("It was written again"))
        assert cached_simulation("seed", **SMALL, effect=1) == first
    second = cached_simulation("seed", **SMALL, effect=0)
    assert first.is_relative_to(tmp_path)
    assert contents(second).keys() == contents(first).keys()
    assert contents(second) != contents(first)


@pytest.mark.parametrize(
    ("setting", "value"),
    [("subjects", 0), ("subjects", 16), ("sessions", 1.5), ("trial_seconds", 0), ("effect", np.nan), ("seed", -1)],
)
def test_impossible_settings_are_refused_before_writing(tmp_path, setting, value):
    with pytest.raises(UserError, match=f"{setting} must be"):
        simulate("seed", tmp_path / "new", **{**SMALL, setting: value})
    assert not (tmp_path / "new").exists()
