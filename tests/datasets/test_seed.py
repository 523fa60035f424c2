import shutil
import struct

import numpy as np
import pytest
import scipy.io

from eegjax.errors import UserError
from eegjax.readers.corpora import default_threshold, open_corpus
from eegjax.simulation import simulate

CLASSES = [2, 1, 0, 0, 1, 2, 0, 1, 2, 2, 1, 0, 1, 2, 0]


def test_samples_labels_and_ids_follow_numbers_not_text_order(seed_folder):
    trials = open_corpus("seed", seed_folder)
    sessions = [
        ("2", "1", "2_20131231", "train"),
        ("2", "2", "2_20140404", "train"),
        ("2", "3", "2_20140419", "train"),
        ("4", "1", "4_20140621", "test"),
        ("10", "1", "10_20131130", "train"),
    ]
    assert len(trials) == 75
    for position, row in trials.table.iterrows():
        subject, session, name, split = sessions[position // 15]
        clip = position % 15 + 1
        assert (row.dataset, row.subject, row.session, row.split) == ("seed", subject, session, split)
        assert (row.trial, row.stimulus, row.label) == (str(clip), str(clip), CLASSES[clip - 1])
        assert (row.sfreq, row.num_samples, row.start, row.stop) == (200, 20 + clip, 0, 20 + clip)
        expected = scipy.io.loadmat(seed_folder / f"{name}.mat")[f"ab_eeg{clip}"].astype(np.float32)
        np.testing.assert_array_equal(trials.readers[position](), expected, strict=True)
    assert trials.table["key"].is_unique
    assert trials.table[["valence", "arousal", "dominance"]].isna().all(axis=None)
    assert trials.class_names == ("negative", "neutral", "positive")
    assert [trials.ch_names[index] for index in (0, 1, 23, 27, 59)] == ["Fp1", "Fpz", "T7", "Cz", "Oz"]
    assert not trials.simulated
    assert default_threshold("seed") is None


def test_partial_download_says_who_is_missing(seed_folder):
    subjects, *sessions = open_corpus("seed", seed_folder).notes
    assert (subjects.kind, subjects.count) == ("missing", 12)
    assert "1, 3, 5, 6, 7, 8, 9, 11, 12, 13, 14, 15." in subjects.message
    assert [(note.message.split()[1], note.count) for note in sessions] == [("4", 2), ("10", 2)]
    assert "order of their dates" in sessions[0].message


def test_root_is_searched_past_features_and_litter(seed_folder):
    expected = open_corpus("seed", seed_folder).table
    root = seed_folder.parents[1]
    for decoy in (
        seed_folder / "._2_20131231.mat",
        seed_folder.parent / "ExtractedFeatures" / "2_20131231.mat",
        root / "__MACOSX" / "Preprocessed_EEG" / "2_20131231.mat",
    ):
        decoy.parent.mkdir(parents=True, exist_ok=True)
        decoy.write_text("not EEG")
    assert open_corpus("seed", root).table.equals(expected)


def test_two_copies_under_one_source_are_refused(seed_folder):
    shutil.copytree(seed_folder, seed_folder.parents[1] / "backup" / seed_folder.name)
    with pytest.raises(UserError, match=r"Several folders.*backup"):
        open_corpus("seed", seed_folder.parents[1])


def test_labels_come_from_the_label_file_or_else_from_the_publication(seed_folder):
    scipy.io.savemat(seed_folder / "label.mat", {"label": [[-1] * 14 + [1]]})
    assert open_corpus("seed", seed_folder).table["label"][:15].tolist() == [0] * 14 + [2]
    (seed_folder / "label.mat").unlink()
    trials = open_corpus("seed", seed_folder)
    assert trials.table["label"][:15].tolist() == CLASSES
    assert "repaired" in [note.kind for note in trials.notes]


def test_trials_with_nan_are_skipped_and_counted(seed_folder, write_session):
    path = seed_folder / "2_20131231.mat"
    write_session(path, ab_eeg1=np.full((62, 9), np.nan), ab_eeg2=np.full((62, 9), 1e300))
    trials = open_corpus("seed", seed_folder)
    assert [note.count for note in trials.notes if note.kind == "skipped"] == [2]
    assert trials.table["trial"][0] == "3"
    np.testing.assert_array_equal(trials.readers[0](), scipy.io.loadmat(path)["ab_eeg3"].astype(np.float32))


def claim_absurd_size(path, write):
    write(path, compressed=False)
    path.write_bytes(path.read_bytes().replace(struct.pack("=ii", 62, 21), struct.pack("=ii", 62, 2**30), 1))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path, write: path.write_bytes(b""), "empty"),
        (lambda path, write: path.write_bytes(path.read_bytes()[:-100]), "not a complete"),
        (lambda path, write: path.write_text("<html>Please log in</html>"), "not a complete"),
        (lambda path, write: write(path, clips=14), "_eeg1 to"),
        (lambda path, write: write(path, clips=24), "_eeg1 to"),
        (lambda path, write: write(path, channels=32), "shape"),
        (lambda path, write: write(path, ab_eeg7=np.zeros((62, 0))), "0 samples"),
        (lambda path, write: write(path, ab_eeg7=np.ones((62, 5), complex)), "not real numbers"),
        (claim_absurd_size, "claims the size"),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(seed_folder, cache, write_session, damage, cause):
    damage(seed_folder / "4_20140621.mat", write_session)
    with pytest.raises(UserError, match=rf"4_20140621\.mat.*{cause}.*fresh copy"):
        open_corpus("seed", seed_folder)
    assert not list(cache.glob("seed/*"))


@pytest.mark.parametrize(
    ("name", "folders", "wanted"),
    [
        ("seed", ["ExtractedFeatures_1s"], "Preprocessed_EEG"),
        ("seed", ["ExtractedFeatures_1s", "ExtractedFeatures_4s"], "Preprocessed_EEG"),
        ("seed_iv", ["eeg_feature_smooth/1", "eeg_feature_smooth/2"], "eeg_raw_data"),
        ("seed_iv", ["features"], "eeg_raw_data"),
    ],
)
def test_features_are_the_wrong_folder(name, folders, wanted, tmp_path, write_session):
    for folder in folders:
        write_session(tmp_path / "download" / folder / "1_20131027.mat", clips=0, de_LDS1=np.ones((62, 9, 5)))
    with pytest.raises(
        UserError, match=rf"wrong folder: its files hold features \(de_LDS1.*{wanted} as the .*=de_lds.$"
    ):
        open_corpus(name, tmp_path / "download")


@pytest.mark.parametrize(
    ("name", "folder", "clips", "other"), [("seed", "eeg_raw_data/1", 24, "seed_iv"), ("seed_iv", "EEG", 15, "seed")]
)
def test_the_other_seed_is_named(name, folder, clips, other, tmp_path, write_session):
    write_session(tmp_path / folder / "1_20131027.mat", clips=clips)
    with pytest.raises(UserError, match=f"have {clips} clips.*Choose the dataset {other},"):
        open_corpus(name, tmp_path / folder)


def test_a_renamed_folder_of_recordings_is_read(seed_folder):
    assert len(open_corpus("seed", seed_folder.rename(seed_folder.with_name("mine")))) == 75


def test_wrong_label_file_is_named(seed_folder):
    scipy.io.savemat(seed_folder / "label.mat", {"label": [[1, 2, 3] * 5]})
    with pytest.raises(UserError, match=r"label\.mat.*-1, 0 or 1"):
        open_corpus("seed", seed_folder)


def test_worker_processes_build_the_same_corpus(tmp_path, monkeypatch):
    source = simulate("seed", tmp_path / "SEED", subjects=2, sessions=1, trial_seconds=1)
    expected = open_corpus("seed", source)
    monkeypatch.setattr("datasets_tfds.builder.PARALLEL_BYTES", 0)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    found = open_corpus("seed", source)
    assert found.table.equals(expected.table)
    for there, here in zip(found.readers, expected.readers, strict=True):
        np.testing.assert_array_equal(there(), here())

    broken = next(source.glob("Preprocessed_EEG/2_*.mat"))
    broken.write_bytes(broken.read_bytes()[:5000])
    with pytest.raises(UserError, match=broken.name):
        open_corpus("seed", source)
