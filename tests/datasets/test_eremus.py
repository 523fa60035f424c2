import json
import struct

import mne
import numpy as np
import pandas as pd
import pytest

from datasets_tfds.eremus import CH_NAMES
from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate

EMOTION, IDENTITY = "splits_emotion_recognition.json", "splits_subject_identification.json"
FIF = "pruned/train/9911698411_eeg.fif"
DATA_BUFFER_TAG = struct.pack(">ii", 300, 4)


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    return simulate("eremus", tmp_path_factory.mktemp("eremus"), subjects=2, trial_seconds=2)


@pytest.fixture
def tiny(tmp_path):
    """One recording in which every channel counts microvolts, but for some invalid values, and one absent."""
    volts = np.tile(np.arange(256) * 1e-6, (32, 1))
    volts[0, 0] = volts[1, 5:8] = volts[3] = np.nan
    volts[2, 9], volts[2, -1] = -101, np.inf
    root = tmp_path / "download"
    (root / FIF).parent.mkdir(parents=True)
    mne.io.RawArray(volts, mne.create_info(list(CH_NAMES), 128, "eeg"), verbose="error").save(root / FIF)
    splits = {"train": [{"id": 9911698411, "label": 3, "subject_id": 0}], "test_trial": [{"id": 1036331628}]}
    (root / EMOTION).write_text(json.dumps(splits))
    return root


@pytest.mark.parametrize(
    ("options", "split_file", "sizes", "eeg"),
    [
        ({}, EMOTION, [8, 2, 10, 4, 8], slice(32)),
        ({"variant": "raw", "task": "identity"}, IDENTITY, [16, 4, 0, 10, 0], slice(4, 36)),
    ],
)
def test_trials_follow_the_split_file(download, options, split_file, sizes, eeg):
    trials = open_corpus("eremus", download, options=options)
    splits = json.loads((download / split_file).read_text())
    assert [len(records) for records in splits.values()] == sizes
    sides = {"train": "train", "val": "validation", "test": "test"}
    assert sorted(trials.table[["trial", "subject", "label", "subset", "split"]].to_numpy().tolist()) == sorted(
        [str(record["id"]), str(record.get("subject_id", "")), record.get("label", -1), name, sides[name.split("_")[0]]]
        for name, records in splits.items()
        for record in records
    )
    assert trials.table["trial"].str.len().eq(10).all()
    hidden = trials.table.query("split == 'test'")
    assert (set(hidden["subject"]), set(hidden["label"])) == ({""}, {-1})
    truth = download / f"{options.get('task', 'emotion')}_true_labels.csv"
    assert set(hidden["trial"]) == set(pd.read_csv(truth, dtype=str)["id"])
    row = hidden.query("subset == 'test_trial'").iloc[0]
    path = download / options.get("variant", "pruned") / "test_trial" / f"{row['trial']}_eeg.fif"
    volts = mne.io.read_raw_fif(path, verbose="error").get_data()
    assert len(volts) == (78 if options else 32)
    np.testing.assert_array_equal(trials.readers[row.name](), (volts[eeg] * 1e6).astype(np.float32))


@pytest.mark.parametrize("inner", ["", "pruned", "pruned/train"])
def test_invalid_values_are_bridged_and_counted(tiny, inner):
    trials = open_corpus("eremus", tiny / inner)
    expected = np.tile(np.arange(256.0), (32, 1))
    expected[0, 0], expected[2, -1], expected[3] = 1, 254, 0
    np.testing.assert_allclose(trials.readers[0](), expected, rtol=1e-6)
    counts = [(note.kind, note.count) for note in trials.notes]
    assert counts == [("missing", 25), ("missing", 1), ("repaired", 6), ("repaired", 1)]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("eremus", {"variant": "clean"}, "no variant 'clean'.*pruned, raw"),
        ("eremus", {"tusk": "emotion"}, "no option 'tusk'.*variant, task"),
        ("seed", {"task": "emotion"}, "SEED has no option 'task'"),
        ("eremus", {"variant": "raw"}, "named raw, only in pruned"),
        ("eremus", {"task": "identity"}, f"{IDENTITY} is absent"),
    ],
)
def test_option_that_cannot_be_met_is_explained(tiny, name, options, message):
    with pytest.raises(UserError, match=message):
        open_corpus(name, tiny, options=options)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        (FIF, lambda data: data[:-2000], "promises"),
        (FIF, lambda data: data[: data.rindex(DATA_BUFFER_TAG)], "ends before"),
        (FIF, lambda data: b"", "empty"),
        (FIF, lambda data: b"<html>" * 100, "not a FIF"),
        (FIF, lambda data: data[:8] + struct.pack(">i", 2**31 - 1) + data[12:], "promises"),
        (FIF, lambda data: data.replace(b"Fp1\0", b"Fp9\0"), "lacks the channels Fp1"),
        (EMOTION, lambda data: data[:-3], "not a complete"),
        (EMOTION, lambda data: b"", "not a complete"),
        (EMOTION, lambda data: b"[1]", "not a complete"),
        (EMOTION, lambda data: data.replace(b'"label": 3', b'"label": 4'), "has the label 4"),
        (EMOTION, lambda data: data.replace(b"1036331628", b"9911698411"), "twice"),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(tiny, cache, name, damage, cause):
    path = tiny / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(UserError, match=f"{path.name}.*{cause}"):
        open_corpus("eremus", tiny)
    assert not list(cache.glob("eremus/*"))
