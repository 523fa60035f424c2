import pickle
import shutil

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
import scipy.io

from eegjax.data.trials import UNLABELLED
from eegjax.errors import UserError
from eegjax.readers import open_folder
from eegjax.readers.plain import plain_files

SIGNAL = np.random.default_rng(0).normal(0, 20, (3, 1000)).astype(np.float32)
NAMES = ["Fp1", "Cz", "O2"]


def manifest(folder, *lines):
    (folder / "trials.csv").write_text("\n".join(lines))
    return folder / "trials.csv"


def open_one(folder, file, **options):
    return open_folder(manifest(folder, "file,subject,label", f"{file},1,a"), **options)


def make_raw(marks=(), first_samp=0):
    info = mne.create_info(NAMES, 100, "eeg")
    raw = mne.io.RawArray(SIGNAL.astype(float) * 1e-6, info, first_samp=first_samp, verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*marks, strict=True))) if marks else raw


def test_sequence_learning_loads_exactly(shared):
    folder = shared / "data/sequence-learning"
    trials = open_folder(folder)
    listed = pd.read_csv(folder / "trials.csv", dtype=str)
    assert (trials.ch_names, trials.sfreq, trials.notes) == (("TP9", "AF7", "AF8", "TP10"), 220, ())
    assert trials.table[["subject", "trial"]].equals(listed[["subject", "trial"]])
    assert [trials.class_names[label] for label in trials.table["label"]] == list(listed["label"])
    for read, file in zip(trials.readers, listed["file"], strict=True):
        np.testing.assert_array_equal(read(), np.loadtxt(folder / file, delimiter=",", skiprows=1).T.astype("f4"))


@pytest.mark.parametrize(
    ("file", "picks"),
    [
        ("formats/duplicate_channel_labels.edf", range(3)),
        ("formats/test.bdf", [*range(64), 69, 70]),
        ("formats/test.vhdr", range(26)),
        ("formats/test_bdf_stim_channel.bdf", range(3)),
        ("formats/test_bin_raw.fif", range(32)),
        ("formats/test_edf_stim_channel.edf", range(19)),
        ("formats/test_uneven_samp.edf", range(2)),
        ("eegmat/Subject00_2.edf", range(19)),
    ],
)
def test_real_files_give_mnes_values_and_are_refused_when_cut(shared, tmp_path, file, picks):
    path = shared / "data" / file
    signal = pickle.loads(pickle.dumps(open_one(tmp_path, path).readers[0]))()
    expected = mne.io.read_raw(path, preload=True, verbose="error").get_data(list(picks)) * 1e6
    np.testing.assert_array_equal(signal, expected.astype(np.float32), strict=True)

    for part in path.parent.glob(f"{path.stem}.*"):
        shutil.copyfile(part, tmp_path / part.name)
    cut = tmp_path / path.name.replace(".vhdr", ".eeg")
    content = cut.read_bytes()
    for size in (len(content) - 1001, len(content) // 128 * 64, 100, 0):
        cut.write_bytes(content[:size])
        with pytest.raises(UserError, match=path.name):
            open_one(tmp_path, path.name)


def test_eeglab_reads_its_companion(tmp_path):
    chanlocs = np.array([(name,) for name in NAMES], dtype=[("labels", object)])
    header = {"nbchan": 3, "pnts": 1000, "trials": 1, "srate": 100.0, "xmin": 0.0, "data": "a.fdt", "event": []}
    scipy.io.savemat(tmp_path / "a.set", {"EEG": header | {"chanlocs": chanlocs}})
    keys = set()
    for signal in (SIGNAL, -SIGNAL):
        signal.T.tofile(tmp_path / "a.fdt")
        trials = open_one(tmp_path, "a.set")
        np.testing.assert_allclose(trials.readers[0](), signal, rtol=1e-6)
        keys.add(trials.table["key"][0])
    assert len(keys) == 2
    SIGNAL.T[:900].tofile(tmp_path / "a.fdt")
    with pytest.raises(UserError, match=r"a\.set"):
        open_one(tmp_path, "a.set")


def test_mixed_files_are_matched_by_name(tmp_path, monkeypatch):
    (tmp_path / "Data").mkdir()
    make_raw().save(tmp_path / "a_raw.fif", verbose="error")
    others = dict.fromkeys(["Timestamp", "ECG", "CQ.O2", "AccX", "label", "Pz"], SIGNAL[1])
    pd.DataFrame({"o2": SIGNAL[2], "EEG FP1": SIGNAL[0]} | others).to_csv(tmp_path / "Data/b.csv")
    path = manifest(
        tmp_path,
        "file,subject,label,sfreq,onset,duration,split",
        "A_RAW.fif,s10,10,,1,2,VAL",
        r"C:\study\data\B.csv,s2,2.0,200,0,1,Train",
        r"data\b.csv,S2,2,200,1,,test",
    )
    trials = open_folder(path, unit="mV")
    assert (trials.ch_names, trials.class_names) == (("Fp1", "O2"), ("2", "10"))
    assert trials.table[["subject", "trial", "label", "sfreq", "split"]].to_numpy().tolist() == [
        ["s2", "1", 0, 200, "train"],
        ["s2", "2", 0, 200, "test"],
        ["s10", "1", 1, 100, "validation"],
    ]
    np.testing.assert_allclose(trials.readers[1](), SIGNAL[[0, 2], 200:] * 1000, rtol=1e-6)
    np.testing.assert_allclose(trials.readers[2](), SIGNAL[[0, 2], 100:300], rtol=1e-6)
    assert "Channels that are not EEG channels of every file were left out: Cz, Pz." in str(trials.notes)

    monkeypatch.delattr(plain_files, "read_signal_table")
    assert list(open_folder(path).table["key"] == trials.table["key"]) == [False, False, True]


def test_annotations_become_trials(tmp_path):
    marks = [(0, 2, "left"), (1, 2, "right"), (3, 1, "BAD_blink"), (4, 0, "cue"), (5, 1, "Left"), (7, 2, "right")]
    make_raw(marks, first_samp=250).save(tmp_path / "a_raw.fif", verbose="error")
    path = manifest(tmp_path, "file,subject", "a_raw.fif,1")
    trials = open_folder(path)
    assert (trials.class_names, list(trials.table["label"])) == (("left", "right"), [0, 0, 1])
    np.testing.assert_allclose(trials.readers[2](), SIGNAL[:, 700:900], rtol=1e-6)
    assert "overlap" in str(trials.notes)
    assert len(open_folder(path, events=["right"])) == 2
    with pytest.raises(UserError, match="Choose from: Left, cue, left, right"):
        open_folder(path, events=["BAD_blink"])
    path = manifest(tmp_path, "file,subject,duration", "a_raw.fif,1,0.5")
    np.testing.assert_allclose(open_folder(path, events=["cue"]).readers[0](), SIGNAL[:, 400:450], rtol=1e-6)


def test_bids(tmp_path):
    path = mne_bids.BIDSPath(subject="01", session="pre", task="move", datatype="eeg", root=tmp_path)
    raw = make_raw([(1, 2, "left"), (5, 2, "right")])
    mne_bids.write_raw_bids(raw, path, format="EDF", allow_preload=True, verbose="error")
    shutil.copytree(tmp_path / "sub-01", tmp_path / "derivatives/clean/sub-01")
    trials = open_folder(tmp_path)
    assert trials.table[["subject", "session", "label"]].to_numpy().tolist() == [["01", "pre", 0], ["01", "pre", 1]]
    np.testing.assert_allclose(trials.readers[1](), SIGNAL[:, 500:700], atol=0.01)


def test_arrays_in_either_orientation_without_labels(tmp_path):
    np.save(tmp_path / "a.npy", np.vstack([SIGNAL, np.arange(1000)]))
    np.savez(tmp_path / "b.npz", SIGNAL.T)
    trials = open_folder(manifest(tmp_path, "file,subject", "a.npy,1", "b.npz,2"), sfreq=100)
    assert (trials.ch_names, list(trials.table["label"])) == (("ch1", "ch2", "ch3"), [UNLABELLED] * 2)
    np.testing.assert_array_equal([read() for read in trials.readers], [SIGNAL, SIGNAL])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["a.npy,1,x,100,,", "link.npy,2,y,100,,"], "row 2 .* row 3 .* same samples"),
        (["a.npy,1,x,100,0,2", "./A.npy,1,y,100,1.5,2"], "row 2 .* row 3 .* same samples"),
        (["a.npy,1,x,100,9,2"], "lasts 10 s"),
        (["a.npy,1,x,,,"], "states no sampling rate"),
        (["a.npy,,x,100,,"], "subject is empty"),
        (["a.npy,1,x,-1,,"], "sfreq is -1"),
        (["a_raw.fif,1,x,128,,"], "recorded at 100 Hz"),
        (["absent.npy,1,x,100,,"], "no file absent.npy"),
        (["square.npy,1,x,100,,"], "which axis of .*square.npy"),
        (["objects.npy,1,x,100,,"], "objects.npy"),
        (["wrong.edf,1,x,,,"], "wrong.edf"),
        (["absurd.vhdr,1,x,,,"], "absurd.vhdr: it claims"),
    ],
)
def test_refusals(tmp_path, rows, message):
    np.save(tmp_path / "a.npy", SIGNAL)
    (tmp_path / "link.npy").hardlink_to(tmp_path / "a.npy")
    np.save(tmp_path / "square.npy", np.zeros((64, 128)))
    np.save(tmp_path / "objects.npy", SIGNAL.astype(object))
    make_raw().save(tmp_path / "a_raw.fif", verbose="error")
    (tmp_path / "wrong.edf").write_text("<html>" * 100)
    (tmp_path / "absurd.vhdr").write_text("[Common Infos]\nNumberOfChannels=99999999999\n")
    with pytest.raises(UserError, match=message):
        open_folder(manifest(tmp_path, "file,subject,label,sfreq,onset,duration", *rows))


@pytest.mark.parametrize(
    "header",
    ["Fp1,O2,Cz\nmV,[V],-", "Fp1 (mV),O2 [ Volts ],Cz", "Fp1_mV,O2,Cz\nmillivolt,V,", "Fp1 mv,O2(V),Cz\n,V,"],
)
def test_a_unit_that_a_table_states_is_applied(header, tmp_path):
    np.savetxt(tmp_path / "a.csv", SIGNAL[:3].T / [1e3, 1e6, 1e3], delimiter=",", header=header, comments="")
    trials = open_folder(manifest(tmp_path, "file,subject,label,sfreq", "a.csv,1,x,100"), unit="mV")
    assert trials.ch_names == ("Fp1", "O2", "Cz")
    np.testing.assert_allclose(trials.readers[0](), SIGNAL[:3], rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "message"), [("Fp1 (mV),O2\nuV,uV", "has the unit uV below it"), ("Fp1 (mV),Fp1 (V)", "two columns")]
)
def test_units_that_disagree_are_refused(header, message, tmp_path):
    np.savetxt(tmp_path / "a.csv", SIGNAL[:2].T, delimiter=",", header=header, comments="")
    with pytest.raises(UserError, match=message):
        open_folder(manifest(tmp_path, "file,subject,label,sfreq", "a.csv,1,x,100"))


@pytest.mark.parametrize("damage", [lambda data: data.replace(b"\n", b"\r\n"), lambda data: data + data[1280:]])
def test_an_edf_longer_than_its_header_says_is_refused(tmp_path, damage):
    path = tmp_path / "a.edf"
    make_raw().export(path, verbose="error")
    np.testing.assert_allclose(open_one(tmp_path, "a.edf").readers[0](), SIGNAL, atol=0.01)
    intact = path.read_bytes()
    path.write_bytes(damage(intact))
    with pytest.raises(UserError, match=f"a.edf.*allows only {len(intact):,}"):
        open_one(tmp_path, "a.edf")
