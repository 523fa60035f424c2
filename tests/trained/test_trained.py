"""Loading, predicting, fine-tuning and exporting."""

import io
import json
import re
import shutil
from pathlib import Path

import jax
import mne
import numpy as np
import pandas as pd
import pytest

import eegjax
from eegjax.cli import main
from eegjax.errors import UserError

CHANNELS = ("C3", "Cz", "C4")


@pytest.fixture(scope="module")
def run(tmp_path_factory, write_recordings):
    """An average of two seeds of a network and of a convex model."""
    folder = tmp_path_factory.mktemp("trained")
    config = write_recordings(folder / "data", "abc", effect=25, channels=CHANNELS)
    config.model.update(name=("cnn1d", "lda"), combine="average", seeds=2)
    config.train.update(epochs=5, batch_size=8)
    config.augment.noise = 0.1
    return config, eegjax.train_and_evaluate(config, folder / "run"), eegjax.load_data(config)


def probabilities(table):
    return table.filter(like="probability").to_numpy()


def test_a_reloaded_fold_predicts_what_the_run_did(run):
    _, results, data = run
    assert [entry["weight"] for entry in results.summary["folds"][1]["models"]] == [0.25, 0.25, 0.5]
    assert results.history.query("fold == 1 and epoch == 1")["train_loss"].nunique() == 2
    model, (_, test) = eegjax.load_model(results.workdir, fold=2), data.splits("loso")[1]
    expected = probabilities(results.predictions.query("fold == 2"))
    np.testing.assert_allclose(model.predict_proba(data.X[test]), expected, atol=1e-5)
    np.testing.assert_allclose(
        model.predict_proba(data.to_epochs()[test].reorder_channels(CHANNELS[::-1])), expected, atol=1e-4
    )


def test_predict_preprocesses_a_file_and_matches_channels_by_name(run, tmp_path, capsys):
    config, results, _ = run
    signal = pd.read_csv(config.data.source.with_name("1.csv")).assign(ECG=1.0)[["C4", "ECG", "Cz", "C3"]]
    info = mne.create_info(["EEG C4-REF", "ECG", "EEG CZ-REF", "EEG C3-REF"], 128, "eeg")
    mne.io.RawArray(signal.T * 1e-6, info, verbose="error").save(tmp_path / "new_raw.fif", verbose="error")
    assert main(["predict", str(results.workdir), str(tmp_path / "new_raw.fif"), "--fold=1"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = results.predictions.query("subject == 'a' and trial == '2'")
    np.testing.assert_allclose(probabilities(table), probabilities(expected), atol=1e-4)
    assert table[["onset", "class"]].to_numpy().tolist() == [[second, "task"] for second in range(4)]

    signal.drop(columns="Cz").to_csv(tmp_path / "fewer.csv", index=False)
    for flags, message in [([], "--sfreq"), (["--sfreq=128"], "Cz"), (["--fold=9"], "from 1 to 3")]:
        assert main(["predict", str(results.workdir), str(tmp_path / "fewer.csv"), *flags]) == 2
        assert message in capsys.readouterr().err


def test_predict_warns_of_another_unit_and_explains_what_it_cannot_take(run, tmp_path, capsys):
    config, results, _ = run
    model, signal = eegjax.load_model(results.workdir, fold=1), pd.read_csv(config.data.source.with_name("1.csv"))
    (signal * 1e-6).to_csv(tmp_path / "volts.csv", index=False)
    found = model.predict_file(tmp_path / "volts.csv", sfreq=128, unit="V")
    expected = results.predictions.query("subject == 'a' and trial == '2'")
    np.testing.assert_allclose(probabilities(found), probabilities(expected), atol=1e-4)
    assert not capsys.readouterr().err
    with pytest.warns(UserWarning, match="the same unit"):
        model.predict_file(tmp_path / "volts.csv", sfreq=128)
    assert "too small for EEG" in capsys.readouterr().err

    signal[:100].to_csv(tmp_path / "short.csv", index=False)
    np.save(tmp_path / "unnamed.npy", signal.T)
    for name, sfreq, message in [
        ("short.csv", 128, "the model needs 1 s"),
        ("unnamed.npy", 128, "It names no channel"),
        ("volts.csv", 0, "above 0 Hz"),
    ]:
        with pytest.raises(UserError, match=message):
            model.predict_file(tmp_path / name, sfreq=sfreq)


ADAPTATIONS = {
    "align": {"align": True},
    "subject": {"scaling": "subject"},
    "both": {"align": True, "scaling": "subject"},
    "trial and align": {"align": True, "scaling": "trial"},
}


def train_adapted(folder, write_recordings, **settings):
    """Returns a run on classes that differ in power, its first fold's model, and that fold's test files."""
    config = write_recordings(folder, "abc", effect=0, channels=CHANNELS)
    for number in range(1, 12, 2):
        (pd.read_csv(folder / f"{number}.csv") * [4, 2, 1]).to_csv(folder / f"{number}.csv", index=False)
    config.data.update(settings)
    config.model.name = "bandpower"
    config.model.options.inverse_regularization = 0.01  # Probabilities near 0 or 1 would hide a difference.
    results = eegjax.train_and_evaluate(config, folder / "run")
    return results, eegjax.load_model(results.workdir, fold=1), [folder / f"{number}.csv" for number in range(4)]


def write_fif(table, path, *, sfreq=128):
    info = mne.create_info(list(table), 128, "eeg")
    mne.io.RawArray(table.T * 1e-6, info, verbose="error").resample(sfreq, verbose="error").save(path, verbose="error")
    return path


@pytest.mark.parametrize("settings", ADAPTATIONS.values(), ids=ADAPTATIONS)
def test_calibrated_by_its_session_a_file_gets_the_runs_predictions(settings, write_recordings, tmp_path, capsys):
    results, model, files = train_adapted(tmp_path, write_recordings, **settings)
    expected = probabilities(results.predictions.query("subject == 'a'"))
    found = pd.concat([model.predict_file(file, sfreq=128, calibration=files) for file in files])
    np.testing.assert_allclose(probabilities(found), expected, atol=1e-5)

    command = ["predict", str(results.workdir), str(files[1]), "--fold=1", "--sfreq=128"]
    assert main([*command, "--calibration", *map(str, files[1:]), "--calibration", str(files[0])]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(probabilities(printed), expected[4:8], atol=1e-4)
    assert main(command) == 2
    message = capsys.readouterr().err
    assert "--calibration" in message
    assert ("data.align" in message) == ("align" in settings)
    assert ("data.scaling" in message) == (settings.get("scaling") == "subject")


def test_calibration_files_may_differ_in_rate_and_channel_order(write_recordings, tmp_path):
    results, model, files = train_adapted(tmp_path, write_recordings, **ADAPTATIONS["both"])
    faster = write_fif(pd.read_csv(files[0])[["C4", "C3", "Cz"]], tmp_path / "faster_raw.fif", sfreq=256)
    pd.read_csv(files[1])[["Cz", "C4", "C3"]].to_csv(tmp_path / "reordered.csv", index=False)
    found = model.predict_file(files[3], sfreq=128, calibration=[faster, tmp_path / "reordered.csv", *files[2:]])
    expected = results.predictions.query("subject == 'a' and trial == '4'")
    np.testing.assert_allclose(probabilities(found), probabilities(expected), atol=2e-3)
    with pytest.raises(UserError, match="states 256 Hz"):
        model.predict_file(faster, sfreq=128, calibration=faster)


def test_the_statistics_come_from_the_cropped_calibration_files_alone(write_recordings, tmp_path):
    unfiltered = {"l_freq": None, "h_freq": None, "notch_freq": None, "start_seconds": 1.0, "stop_seconds": 3.0}
    results, model, files = train_adapted(tmp_path, write_recordings, scaling="subject", **unfiltered)
    signals = [pd.read_csv(file).to_numpy() for file in files]
    # The same file is read each time, so a cache that overlooked the calibration would repeat the first result.
    for calibration, used in [(str(files[1]), [1]), (files[2], [2]), (iter(files[1:]), [1, 2, 3])]:
        reference = np.concatenate([signals[number][128:384] for number in used])
        expected = ((signals[0] - reference.mean(0)) / reference.std(0)).reshape(4, 128, 3).swapaxes(1, 2)
        np.testing.assert_allclose(
            model.read_windows(files[0], sfreq=128, calibration=calibration), expected, atol=1e-5
        )
    found = model.predict_file(files[0], sfreq=128, calibration=files)[1:3]
    np.testing.assert_allclose(probabilities(found), probabilities(results.predictions[:2]), atol=1e-5)


def test_unusable_calibration_is_explained(run, write_recordings, tmp_path, capsys):
    _, model, files = train_adapted(tmp_path, write_recordings, align=True, start_seconds=1.0)
    signal = pd.read_csv(files[1])
    for name, table in {"early": signal[:64], "short": signal[:192], "fewer": signal.drop(columns="Cz")}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    for calibration, message in [
        (None, "calibration= in Python"),
        ([], "calibration= in Python"),
        (signal.to_numpy(), "with its sfreq, not"),
        (True, "a list of paths"),
        (tmp_path / "absent.csv", "absent.csv"),
        (tmp_path / "fewer.csv", "Cz"),
        ([*files, tmp_path / "early.csv"], "early.csv lasts 0.5 s"),
        (tmp_path / "short.csv", "less than one window"),
    ]:
        with pytest.raises(UserError, match=message):
            model.read_windows(files[0], sfreq=128, calibration=calibration)
    with pytest.raises(UserError, match="would ignore calibration"):
        eegjax.load_model(run[1].workdir, fold=1).predict_file(files[0], sfreq=128, calibration=files)

    signal.assign(Cz=0.0).to_csv(tmp_path / "flat.csv", index=False)
    model.read_windows(files[0], sfreq=128, calibration=[*files, tmp_path / "flat.csv"])
    assert "flat.csv" in capsys.readouterr().err


def test_an_unnamed_file_with_a_channel_too_many_is_refused(tmp_path):
    released = Path(__file__).parents[1] / "released/format_1"
    signal = np.load(released / "a0.npy")
    np.save(tmp_path / "more.npy", np.concatenate([signal[:1, ::-1], signal]))
    with pytest.raises(UserError, match=f"has {len(signal) + 1} unnamed channels"):
        eegjax.load_model(released / "run").predict_file(tmp_path / "more.npy", sfreq=128)


def test_a_final_model_is_saved_loaded_and_exported(run, tmp_path):
    _, results, data = run
    workdir = shutil.copytree(results.workdir, tmp_path / "run")
    assert "9 fitted" in repr(eegjax.load_model(workdir))
    assert main(["fit", str(workdir)]) == 0
    model = eegjax.load_model(workdir)
    assert "3 fitted" in repr(model)
    assert (model.predict(data.X) == np.array(data.class_names)[data.y]).mean() > 0.9
    assert eegjax.load_results(workdir).summary == results.summary
    model.export(tmp_path / "model.jax")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    np.testing.assert_allclose(exported.call(data.X[:7]), model.predict_proba(data.X[:7]), atol=1e-4)


def test_fine_tuning_starts_from_the_weights_and_learns_a_new_person(run):
    _, results, data = run
    model, opposite = eegjax.load_model(results.workdir, fold=1), np.array(data.class_names)[1 - data.y]
    before = model.predict_proba(data.X)
    frozen = model.fine_tune(data.X[:32], opposite[:32], epochs=1, learning_rate=0)
    np.testing.assert_allclose(*(version._predictors[0].logits(data.X, {}) for version in (frozen, model)), atol=1e-6)
    tuned = model.fine_tune(data.X[:32], opposite[:32], epochs=60, learning_rate=1e-2)
    assert (tuned.predict(data.X[32:]) == opposite[32:]).mean() > 0.8
    np.testing.assert_array_equal(model.predict_proba(data.X), before)


def test_loading_refuses_pickles_and_newer_formats(run, tmp_path):
    np.savez(tmp_path / "pickled.npz", header=np.array({"format_version": 1}, dtype=object))
    with pytest.raises(UserError, match="no saved eegjax model"):
        eegjax.load_model(tmp_path / "pickled.npz")
    np.savez(tmp_path / "newer.npz", header=np.array(json.dumps({"format_version": 99})))
    with pytest.raises(UserError, match="Upgrade eegjax"):
        eegjax.load_model(tmp_path / "newer.npz")

    config, results, _ = run
    for pattern, open_it in [
        ("results.json", eegjax.load_results),
        ("run.json", lambda workdir: eegjax.train_and_evaluate(config, workdir)),
        ("checkpoints/*/_CHECKPOINT_METADATA", eegjax.load_model),
    ]:
        workdir = shutil.copytree(results.workdir, tmp_path / pattern[:3])
        path = next(workdir.glob(pattern))
        path.write_text(re.sub(r'"format_version": \d+', '"format_version": 99', path.read_text()))
        with pytest.raises(UserError, match=r"format version 99.*Upgrade eegjax"):
            open_it(workdir)
