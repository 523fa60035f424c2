import mne
import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate


def test_real_recordings_equal_mne(shared, tmp_path):
    names = ["Subject00_1.edf", "Subject00_2.edf", "Subject03_2.edf"]
    for name in names:
        (tmp_path / name).symlink_to(shared / "data" / "eegmat" / name)
    trials = open_corpus("eegmat", tmp_path)
    assert trials.table[["subject", "session", "trial", "label", "split", "sfreq"]].to_numpy().tolist() == [
        ["0", "1", "1", 0, "train", 500],
        ["0", "1", "2", 1, "train", 500],
        ["3", "1", "2", 1, "test", 500],
    ]
    assert " ".join(trials.ch_names) == "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz"
    assert trials.class_names == ("rest", "arithmetic")
    assert [(note.kind, note.count) for note in trials.notes] == [("missing", 34), ("missing", 1)]
    assert not trials.simulated
    for name, read in zip(names, trials.readers, strict=True):
        volts = mne.io.read_raw_edf(tmp_path / name, verbose="error").get_data()[:19]
        np.testing.assert_array_equal(read(), (volts * 1e6).astype(np.float32), strict=True)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-2000], "header promises"),
        (lambda data: data[:300], "not a complete"),
        (lambda data: data[:236] + b"99999999" + data[244:], "header promises"),
        (lambda data: b"<html>" * 100, "not a complete"),
        (lambda data: data.replace(b"EEG Cz", b"EEG Oz", 1), "lacks the channels EEG Cz"),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(tmp_path, cache, damage, cause):
    path = simulate("eegmat", tmp_path / "source", subjects=1, trial_seconds=3) / "Subject00_2.edf"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(UserError, match=rf"Subject00_2\.edf.*{cause}"):
        open_corpus("eegmat", path.parent)
    assert not list(cache.glob("eegmat/*"))
