"""Made-up labels that lean with something other than the signal get no claim, and real effects keep theirs."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest

import eegjax
from benchmarks.calibration import rest_files, rest_manifest
from eegjax.cli import main
from tests.experiment.test_studies import noise, run, words


def outcome(results):
    """Returns whether the score is significant, and whether it is claimed."""
    found = results.summary["statistics"]
    return found["p_value"] <= 0.05, found["above_chance"]


FOOLED, CLAIMED = (True, False), (True, True)


@pytest.fixture(scope="module")
def resting(shared):
    """80 s of each of 16 people's real rest, as microvolts at 500 Hz."""
    raws = (mne.io.read_raw_edf(path, verbose="error") for path in rest_files(shared / "data/eegmat")[:16])
    return np.stack([raw.get_data(range(19), stop=40_000) * 1e6 for raw in raws]).astype(np.float32)


def files(folder, signals, seconds=20, **columns):
    """Writes each signal, and lists trials of this length at the start of it. Columns have a value per signal."""
    table = pd.DataFrame({"file": [f"{number}.npy" for number in range(len(signals))], "sfreq": 500} | columns)
    for file, signal in zip(table["file"], signals, strict=True):
        np.save(folder / file, signal)
    onsets = pd.DataFrame({"onset": np.arange(3) * seconds, "duration": seconds})
    return table.merge(onsets, how="cross") if seconds else table


@pytest.mark.parametrize(("common", "protocol"), [(16, "trial_kfold"), (18, "loto")])
def test_a_good_and_a_bad_day_are_no_effect(common, protocol, shared, tmp_path, capsys):
    folder, generator = shared / "data/ssvep_exo", np.random.default_rng(0)
    manifest = pd.read_csv(folder / "trials.csv").assign(label=0)
    manifest["file"] = [folder / name for name in manifest["file"]]
    for _, rows in manifest.groupby("subject"):
        for (_, day), good in zip(rows.groupby("session"), generator.permutation(2), strict=True):
            manifest.loc[day.index, "label"] = generator.permutation(np.arange(len(day)) < common) ^ good
    results = run(tmp_path, manifest, "folder_loto", protocol__name=protocol)
    assert outcome(results) == FOOLED
    assert "cannot be told from the session" in words(results)
    assert "--config.protocol.name=cross_session" in words(results)
    control = results.summary["statistics"]["controls"]["scores"]["table"]
    assert control["informative"] and 0.55 < control["balanced_accuracy"] <= common / 24 + 0.02

    assert main(["inspect", "folder", f"--source={tmp_path / 'trials.csv'}"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "goes with the session" in printed
    assert "Protocols that suit it: loso, subject_kfold, cross_session." in printed


def test_a_real_effect_keeps_its_claim_where_its_classes_lean_with_the_session(shared, tmp_path):
    folder = shared / "data/ssvep_exo"
    manifest = pd.read_csv(folder / "trials.csv").query("label != '17Hz'")
    is_rare = (manifest["label"] == "13Hz") == (manifest["session"] == 1)
    manifest = manifest[~is_rare | (manifest.groupby(["subject", "session", "label"]).cumcount() % 3 == 0)]
    manifest["file"] = [folder / name for name in manifest["file"]]
    results = run(tmp_path, manifest, "folder_loto", protocol__name="trial_kfold")
    assert outcome(results) == CLAIMED
    assert "table control" in words(results) and "the model's lead over chance is" in words(results)


def test_people_who_use_one_side_of_the_scale_are_no_effect(shared, tmp_path):
    generator = np.random.default_rng(4)  # A draw in which the score is pooled over people, and significant.
    manifest = rest_manifest(shared / "data/eegmat", "trial", 16, generator)
    ranks = generator.permutation(17)[manifest["subject"]]
    manifest["label"] = manifest["label"].mask(ranks < 8, ranks % 2)
    manifest["split"] = np.where(manifest.index % 4 == 3, "test", "train")
    results = run(tmp_path, manifest, protocol__name="fixed")
    assert outcome(results) == FOOLED
    assert "cannot be told from the person" in words(results)


def clips(folder, agreement, effect=0):
    generator = np.random.default_rng(1)
    shown = np.concatenate([generator.permutation(20) for _ in range(12)])
    labels = (shown % 2) ^ (generator.random(len(shown)) > agreement)
    signals = generator.normal(0, 20, (240, 16, 256)) * generator.lognormal(0, 0.3, (20, 16, 1))[shown]
    signals[:, 0] += effect * labels[:, None] * np.sin(2 * np.pi * 10 / 128 * np.arange(256))
    return files(folder, signals, 0, subject=np.arange(240) // 20, label=labels, stimulus=shown, sfreq=128)


@pytest.mark.parametrize(("effect", "expected"), [(0, FOOLED), (20, CLAIMED)])
def test_ratings_that_mostly_agree_about_a_clip_count_only_where_they_differ(effect, expected, tmp_path):
    manifest = clips(tmp_path, 0.8, effect)
    results = run(tmp_path, manifest)
    assert outcome(results) == expected
    others = manifest.groupby("stimulus")["label"].transform(lambda of_clip: (of_clip.sum() - of_clip) / 11)
    control = results.summary["statistics"]["controls"]["scores"]["table"]["balanced_accuracy"]
    assert control == pytest.approx(((others > 0.5) == manifest["label"]).mean(), abs=0.02)
    assert "--config.protocol.name=cross_subject_stimulus" in words(results)


@pytest.mark.parametrize("effect", [0, 20])
def test_new_people_on_new_clips_get_a_claim_only_for_an_effect(effect, tmp_path):
    results = run(tmp_path, clips(tmp_path, 1, effect), protocol__name="cross_subject_stimulus")
    assert outcome(results) == (bool(effect), bool(effect))
    assert (results.summary["statistics"]["units"], results.summary["statistics"]["stimuli"]) == (12, 20)
    assert "new people, with new stimuli" in words(results)


@pytest.mark.parametrize("columns", [(), ("stimulus=trial_type",)])
def test_signals_that_tell_only_the_clip_are_no_effect_in_faceds_tables(columns, shared, tmp_path):
    source, generator = shared / "data/faced-tables", np.random.default_rng(0)
    gains, info = (
        generator.lognormal(0, 0.5, (29, 8)),
        mne.create_info(["Fz", "Cz", "Pz", "Oz", "C3", "C4", "P3", "P4"], 100, "eeg"),
    )
    (root := tmp_path / "bids").mkdir()
    shutil.copyfile(source / "dataset_description.json", root / "dataset_description.json")
    for path in sorted(source.glob("sub-00*/eeg/*events.tsv")):
        events = pd.read_csv(path, sep="\t").dropna(subset="video_index").assign(onset=np.arange(28) * 4, duration=4)
        (copy := root / path.relative_to(source)).parent.mkdir(parents=True)
        events.to_csv(copy, sep="\t", index=False)
        signal = generator.normal(0, 2e-5, (8, 11_200)) * gains[events["video_index"].astype(int)].T.repeat(400, 1)
        mne.io.RawArray(signal, info, verbose="error").export(str(copy).replace("events.tsv", "eeg.edf"))
    config = eegjax.load_config("folder_loso")
    config.data.update(source=root, target="binary_label", columns=columns, h_freq=40.0, notch_freq=None)
    results = eegjax.train_and_evaluate(config, tmp_path / "run")
    assert results.summary["statistics"]["balanced_accuracy"] > 0.6
    assert not results.summary["statistics"]["above_chance"]
    assert "cannot be told from the stimuli" in words(results)


COPIES = {
    "exact": lambda signal: signal,
    "rounded": np.round,
    "trimmed": lambda signal: signal[:, 3217:],
    "both, and scaled": lambda signal: np.round(signal[:, 77:] * 1.5),
}


@pytest.mark.parametrize("kind", [*COPIES, "the same file"])
def test_a_recording_under_two_subjects_gets_no_claim(kind, resting, tmp_path):
    copies = map(COPIES.get(kind, COPIES["exact"]), resting)
    manifest = files(tmp_path, [*resting, *copies], 10, subject=np.arange(32), label=np.arange(32) % 2)
    if kind == "the same file":
        manifest["onset"] += 30 * (manifest["subject"] >= 16)
        manifest["file"] = [f"{subject % 16}.npy" for subject in manifest["subject"]]
    results = run(tmp_path, manifest)
    assert outcome(results) == FOOLED
    assert results.predictions["confounded"].all()
    assert ("under several subjects" if kind == "the same file" else "copies of training trials") in words(results)


def test_copies_among_arrays_get_no_claim(resting):
    x = np.concatenate([resting, np.round(resting)])[:, :, :8000].reshape(32, 19, 8, 1000).swapaxes(1, 2)
    people = np.arange(32).repeat(8)
    data = eegjax.from_arrays(x.reshape(-1, 19, 1000), people % 2, {"subject": people}, sfreq=500)
    assert outcome(eegjax.evaluate("experts", data, protocol="loso")) == FOOLED


def with_flat_channel(signal):
    return signal * (np.arange(19) != 3)[:, None]


FAULTS = {
    "sampling rate": lambda signal: signal[:, ::4],
    "padding": lambda signal: signal * (np.arange(signal.shape[1]) < 0.6 * signal.shape[1]),
    "flat channels": with_flat_channel,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("share", [1, 0.7])
def test_a_property_of_one_classs_files_is_no_effect(fault, share, resting, tmp_path):
    generator = np.random.default_rng(0)
    signals = resting.reshape(16, 19, 8, -1).swapaxes(1, 2).reshape(128, 19, -1)
    labels = generator.permuted(np.tile([0, 1], (16, 4)), axis=1).ravel()
    has_it = (labels == 1) & (generator.random(128) < share)
    signals = [FAULTS[fault](signal) if faulty else signal for signal, faulty in zip(signals, has_it, strict=True)]
    rates = np.where(has_it & (fault == "sampling rate"), 125, 500)
    results = run(tmp_path, files(tmp_path, signals, 0, subject=np.arange(128) // 8, label=labels, sfreq=rates))
    assert outcome(results) == FOOLED
    assert fault in words(results).partition("cannot be told from")[2].partition(":")[0]
    assert results.summary["statistics"]["controls"]["scores"]["properties"]["balanced_accuracy"] == pytest.approx(
        0.5 + has_it.mean()
    )


@pytest.mark.parametrize(("effect", "expected"), [(0, FOOLED), (6, CLAIMED)])
def test_windows_that_padding_does_not_reach_still_count(effect, expected, resting, tmp_path):
    signals = resting.reshape(16, 19, 2, -1).swapaxes(1, 2).reshape(32, 19, -1).copy()
    labels = np.random.default_rng(0).permuted(np.tile([0, 1], (16, 1)), axis=1).ravel()
    signals[labels == 1, :4] += effect * np.sin(2 * np.pi * 20 / 500 * np.arange(20_000))
    signals[labels == 1, :, 14_000:] = 0
    results = run(tmp_path, files(tmp_path, signals, 0, subject=np.arange(32) // 2, label=labels))
    assert outcome(results) == expected
    assert "Padding gives the classes away" in words(results)


def test_rejected_windows_that_go_with_the_class_are_no_effect(tmp_path):
    generator, rows = np.random.default_rng(0), []
    for number, label in enumerate(generator.permuted(np.tile([0, 1], (8, 4)), axis=1).ravel()):
        # A loose cap both makes the signal noisier and gets stretches of it rejected.
        is_loose = generator.random() < (0.1, 0.9)[label]
        signal = generator.normal(0, 2e-5, (2, 1024)) * [[1], [1 + is_loose]]
        raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], 128, "eeg"), verbose="error")
        raw.set_annotations(mne.Annotations([2.5] * is_loose, 1, "BAD_noise"))
        raw.save(tmp_path / f"{number}_raw.fif", verbose="error")
        rows.append((f"{number}_raw.fif", number // 8, label))
    results = run(tmp_path, pd.DataFrame(rows, columns=["file", "subject", "label"]))
    assert outcome(results) == FOOLED
    assert "cannot be told from the rejected windows" in words(results)


@pytest.mark.parametrize("protocol", ["loso", "loto"])
@pytest.mark.parametrize("redone", [0, 1, 8])
def test_trials_redone_at_the_end_do_not_silence_the_warning_on_order(redone, protocol, tmp_path):
    labels = [[0] * 4 + [1] * 5 + [0]] * redone + [[0] * 5 + [1] * 5] * (8 - redone)
    results = run(tmp_path, noise(tmp_path, labels, effect=20), protocol__name=protocol, model__name="lda")
    assert [note for note in results.summary["notes"] if "class by class" in note["message"]]
    if redone < 8:
        assert outcome(results) == CLAIMED and "Order and class cannot be separated" in words(results)
    else:  # Then there is something to test on.
        assert "the order of the trials" in words(results)


def test_files_listed_class_by_class_keep_their_claim_whatever_their_numbers(tmp_path):
    labels = [np.arange(12) >= first for first in (3, 4, 5, 6, 6, 7, 8, 9)]
    results = run(tmp_path, noise(tmp_path, np.array(labels, int), effect=6), model__name="lda")
    assert outcome(results) == CLAIMED
    assert "Order and class cannot be separated" in words(results)


def test_before_and_after_in_everyone_gets_the_warning_on_order(tmp_path):
    manifest = noise(tmp_path, [[0] * 3 + [1] * 3] * 8, effect=20)
    results = run(tmp_path, manifest.assign(session=np.where(manifest["label"], "post", "pre")), model__name="lda")
    assert "Order and class cannot be separated here: the sessions" in words(results)
    assert [note for note in results.summary["notes"] if "class by class" in note["message"]]


def test_a_change_of_class_at_the_same_time_in_every_recording_is_no_effect(tmp_path):
    # The rhythm grows with time, as alpha does when people tire.
    signals = np.random.default_rng(0).normal(0, 20, (8, 4, 5120))
    signals[:, 0] += np.linspace(0, 30, 5120) * np.sin(2 * np.pi * 10 / 128 * np.arange(5120))
    trials = pd.DataFrame({"onset": np.arange(10) * 4, "duration": 4, "label": np.arange(10) // 5})
    results = run(tmp_path, files(tmp_path, signals, 0, subject=np.arange(8), sfreq=128).merge(trials, how="cross"))
    assert outcome(results) == FOOLED
    assert "cannot be told from the time within a recording" in words(results)


@pytest.mark.parametrize("sizes", [[20] * 4, [20] * 4 + [18], [20] * 4 + [2], [20] * 5])
def test_a_further_session_does_not_cost_the_claim(sizes, tmp_path):
    generator = np.random.default_rng(0)
    labels = np.concatenate([generator.permutation(size) % 2 for size in sizes])
    manifest = noise(tmp_path, [labels], effect=40, session=np.arange(len(sizes)).repeat(sizes))
    found = run(tmp_path, manifest, protocol__name="cross_session", model__name="lda").summary["statistics"]
    assert (found["above_chance"], found["too_few_units"], found["interval"][0] > 0.9) == (True, False, True)


def epochs_by_condition(folder, *, of_one_recording):
    generator, rows = np.random.default_rng(0), []
    for person in range(2):
        labels = generator.permutation(30) % 2
        x = generator.normal(0, 2e-5, (30, 2, 256))
        x[:, 0] += 2e-5 * labels[:, None] * np.sin(2 * np.pi * 10 / 128 * np.arange(256))
        onsets = np.cumsum(generator.integers(400, 600, 30))
        for label in (0, 1):
            samples = onsets[labels == label] if of_one_recording else np.cumsum(generator.integers(400, 600, 15))
            events = np.column_stack([samples, np.zeros(15, int), np.full(15, label + 1)])
            info = mne.create_info(["C3", "C4"], 128, "eeg")
            epochs = mne.EpochsArray(x[labels == label], info, events, verbose="error")
            epochs.save(folder / f"{person}_{label}-epo.fif", verbose="error")
            rows.append((f"{person}_{label}-epo.fif", person, label))
    return pd.DataFrame(rows, columns=["file", "subject", "label"])


@pytest.mark.parametrize("of_one_recording", [True, False])
def test_random_cues_in_one_epochs_file_per_condition_get_their_claim(of_one_recording, tmp_path):
    manifest = epochs_by_condition(tmp_path, of_one_recording=of_one_recording)
    summary = run(tmp_path, manifest, "folder_loto", protocol__name="trial_kfold").summary
    assert summary["design"]["label_level"] == ("trial" if of_one_recording else "recording")
    assert summary["statistics"]["above_chance"] == of_one_recording
    assert not of_one_recording or not [note for note in summary["notes"] if "class by class" in note["message"]]


def test_edited_windows_keep_what_is_known_of_their_files(tmp_path, resting):
    labels = np.random.default_rng(0).permuted(np.tile([0, 1], (16, 1)), axis=1).ravel()
    signals = resting.reshape(16, 19, 2, -1).swapaxes(1, 2).reshape(32, 19, -1).copy()
    signals[labels == 1, :, 14_000:] = 0
    files(tmp_path, signals, 0, subject=np.arange(32) // 2, label=labels).to_csv(tmp_path / "trials.csv", index=False)
    config = eegjax.load_config("folder_loso")
    config.data.source = tmp_path
    data = eegjax.load_data(config)
    data.X[:] *= 2
    assert outcome(eegjax.evaluate("experts", data, protocol="loso")) == FOOLED


def test_a_run_that_was_begun_without_the_epochs_times_goes_on_with_its_folds(tmp_path, monkeypatch):
    manifest, stored = epochs_by_condition(tmp_path, of_one_recording=True), tmp_path / "run/run.json"
    with monkeypatch.context() as patch:
        patch.setattr("eegjax.experiment.workdir.DESIGN_VERSION", 1)
        begun = run(tmp_path, manifest, "folder_loto", protocol__name="trial_kfold")
    stored.write_text(stored.read_text().replace('"design_version": 1,', ""))
    for _ in range(2):
        (tmp_path / "run/results.json").unlink()
        resumed = run(tmp_path, manifest, "folder_loto", protocol__name="trial_kfold")
        assert resumed.summary["design"]["label_level"] == "recording"
        pd.testing.assert_frame_equal(resumed.predictions, begun.predictions)


def test_patients_who_were_recorded_at_another_rate_are_no_effect(resting, tmp_path):
    is_patient = np.arange(16) % 2
    signals = [signal[:, :: 1 + 3 * patient] for signal, patient in zip(resting, is_patient, strict=True)]
    rates = np.where(is_patient, 125, 500)
    results = run(tmp_path, files(tmp_path, signals, subject=np.arange(16), label=is_patient, sfreq=rates))
    assert not results.summary["statistics"]["above_chance"]
    assert "cannot be told from the files' sampling rate" in words(results)
