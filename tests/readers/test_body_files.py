"""Signals of the body in each format: their kind, unit, rate and samples."""

import json
import shutil

import edfio
import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
import scipy.io
import wfdb

from eegjax.cli import main
from eegjax.errors import UserError
from eegjax.readers import open_folder
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import simulate
from tests.readers.body_fixtures import wristband, write_e4
from tests.readers.format_fixtures import write_xdf, xdf_stream

SIGNALS = wristband(seconds=30) | {"HR": (1, np.arange(60.0, 80))}
EEG = np.random.default_rng(0).normal(0, 20, (2, 128 * 20))
EDA = 2 + np.arange(80) / 100
HEADER = "file,subject,label,onset,duration"


def body(trials, row=0):
    """Each channel's kind, unit, rate, and samples during the trial."""
    trial = trials.table.iloc[row]
    seconds = trial["num_samples"] / trial["sfreq"]
    return {one.name: (one.kind, one.usual_unit, one.sfreq, one.between(0, seconds)) for one in trial["body"]}


def check(found, kind, unit, sfreq, samples, atol=1e-4):
    assert found[:3] == (kind, unit, sfreq)
    np.testing.assert_allclose(found[3], samples, atol=atol)


@pytest.mark.parametrize("form", ["unix", "dates", "zip", "zipped folder", "spreadsheet"])
def test_an_e4_export(form, tmp_path, listed):
    path = write_e4(tmp_path / "export", SIGNALS, dates=form == "dates")
    if "zip" in form:
        path = shutil.make_archive(tmp_path / "a", "zip", *([path] if form == "zip" else [tmp_path, "export"]))
    for file in path.iterdir() if form == "spreadsheet" else ():
        file.write_text(file.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-8-sig")
    trials = listed(HEADER, f"{path},1,a,5,20")
    found = body(trials)
    assert trials.ch_names == () and list(found) == ["BVP", "EDA", "TEMP", "ACC_x", "ACC_y", "ACC_z"]
    check(found["BVP"], "ppg", "", 64, SIGNALS["BVP"][1][320:1600])
    check(found["EDA"], "eda", "µS", 4, SIGNALS["EDA"][1][20:100])
    check(found["TEMP"], "temperature", "°C", 4, SIGNALS["TEMP"][1][20:100])
    check(found["ACC_z"], "motion", "g", 32, SIGNALS["ACC"][1][160:800, 2] / 64)
    late = body(listed(HEADER, f"{path},1,a,5,20", signals=["ppg=HR"]))["HR"]
    check(late, "ppg", "bpm", 1, [*[np.nan] * 5, *range(60, 75)])


@pytest.mark.parametrize("dates", [False, True])
def test_tags_are_events(dates, tmp_path, listed):
    write_e4(tmp_path / "a", SIGNALS, tags=[4, 10, 22], dates=dates)
    trials = listed("file,subject", "a,1")
    assert trials.class_names == ("tag 1", "tag 2", "tag 3")
    assert (trials.table["onset"].tolist(), trials.table["num_samples"].tolist()) == ([4, 10, 22], [384, 768, 512])
    table = listed("file,subject,label", "a,1,calm", events=["tag 1", "tag 3"], event_seconds=5).table
    assert (table["onset"].tolist(), table["num_samples"].tolist()) == ([4, 22], [320, 320])


@pytest.mark.parametrize("dates", [False, True])
def test_one_file_of_an_export_has_no_time_stamp_as_a_sample(dates, tmp_path, listed):
    folder = write_e4(tmp_path / "a", SIGNALS, dates=dates)
    check(body(listed("file,subject,label", "a/EDA.csv,1,a"))["EDA"], "eda", "µS", 4, SIGNALS["EDA"][1])
    zipped = shutil.make_archive(tmp_path / "one", "zip", folder, "EDA.csv")
    check(body(listed("file,subject,label", f"{zipped},1,a"))["EDA"], "eda", "µS", 4, SIGNALS["EDA"][1])
    (folder / "EDA.csv").rename(folder / "skin.csv")
    with pytest.raises(UserError, match="as an Empatica E4's files do, but its name tells no signal"):
        listed("file,subject,label", "a/skin.csv,1,a")


def test_eeg_below_a_date_is_no_export(tmp_path, listed):
    rows = pd.DataFrame(EEG.T, index=np.arange(1, 2561)).to_csv(header=False)
    (tmp_path / "a.csv").write_text(f"2022-02-07 09:52:54\n{rows}")
    assert listed("file,subject,label,sfreq", "a.csv,1,a,128").ch_names == ("ch2", "ch3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1644227574\n4\n2.1\nlow\n2.2\n", "EDA.csv, row 4: it should hold 1 number"),
        ("2.1\n2.2\n2.3\n", "row 1: it should be a time such as"),
        ("1.64E+09\n4\n2.3\n", "row 1: it should be a time such as"),
        ("2/7/2022 9:52\n4\n2.3\n", "row 1: it should be a time such as"),
        ("1644227574\n2.25\n2.3\n", "row 2: it should be the sampling rate"),
        ("1644237574\n4\n2.3\n", "starts 10,000 s after another signal"),
        ("1644227574\n4\n", "it has no samples"),
    ],
)
def test_a_damaged_export_is_refused(text, message, tmp_path, listed):
    (write_e4(tmp_path / "a", SIGNALS) / "EDA.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        listed("file,subject,label", "a,1,a")


def test_a_signal_that_some_people_lack_is_named(tmp_path, listed, capsys, monkeypatch):
    write_e4(tmp_path / "a", SIGNALS)
    write_e4(tmp_path / "b", {name: signal for name, signal in SIGNALS.items() if name != "EDA"})
    lines = "file,subject,label", "a,ann,x", "b,bo,y"
    [note] = listed(*lines).notes
    assert "The eda is absent" in note.message and note.message.endswith(": bo.")
    monkeypatch.setenv("COLUMNS", "120")
    assert main(["inspect", "folder", "--source", str(tmp_path)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["eda", "EDA", "4", "µS", "yes", "bo"] in rows and ["ppg", "HR", "1", "bpm", "no"] in rows
    for options, message in [
        ({"signals": ["emg"]}, "asks for emg, which these data lack. They have: ppg, eda, temperature, motion"),
        ({"signals": ["ecg=EXG1"]}, "names 'EXG1'"),
        ({"signals": ["ecg=EDA"]}, "has 4 samples a second"),
        ({"signals": ["gsr"]}, "Unknown value of data.signals"),
        ({"signals": ["eeg"]}, "has no channel that looks like EEG"),
        ({"channels": ["EDA"]}, "Choose with data.signals"),
    ]:
        with pytest.raises(UserError, match=message):
            listed(*lines, **options)


def test_wfdb(tmp_path, listed):
    lead = np.sin(np.arange(20 * 256) / 9)
    lead[1000] = np.nan
    about = {
        "channel_names": ["EEG C4-A1", "MLII", "EDA"],
        "units": ["uV", "mV", "uS"],
        "samples_per_frame": [32, 64, 1],
    }
    wfdb.write_signals(tmp_path / "a", [EEG[0], lead, EDA], fs=4, kind="physical", formats=["16"] * 3, **about)
    marks = wfdb.Annotation("a", "atr", np.array([4, 20, 40]), ['"', "N", '"'], aux_note=["calm", "", "busy"])
    wfdb.write_annotations(tmp_path / "a.atr", marks)
    trials = listed("file,subject", "a.hea,1", signals=["eeg", "ecg", "eda"])
    assert trials.class_names == ("busy", "calm") and trials.table["onset"].tolist() == [1, 10]
    assert (trials.ch_names, trials.sfreq) == (("C4",), 128)
    np.testing.assert_allclose(trials.readers[0]()[0], EEG[0, 128:1280], atol=0.01)
    check(body(trials)["MLII"], "ecg", "µV", 256, 1000 * lead[256:2560], atol=0.1)
    check(body(trials, 1)["EDA"], "eda", "µS", 4, EDA[40:])
    with pytest.raises(UserError, match=r"Name a\.hea instead"):
        listed("file,subject", "a.dat,1")
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:5000])
    with pytest.raises(UserError, match=r"a\.hea"):
        listed("file,subject", "a.hea,1")


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_edf_keeps_each_rate_and_eeg_stays_the_default(suffix, tmp_path, listed):
    file, signal = (edfio.Edf, edfio.EdfSignal) if suffix == "edf" else (edfio.Bdf, edfio.BdfSignal)
    lead = np.sin(np.arange(20 * 512) / 3)
    channels = [("C3", EEG[0], "uV"), ("C4", EEG[1], "uV"), ("EXG1", lead, "mV"), ("GSR", 1000 * EDA, "nS")]
    file([signal(x, len(x) / 20, label=name, physical_dimension=unit) for name, x, unit in channels]).write(
        tmp_path / f"a.{suffix}"
    )
    lines = HEADER, f"a.{suffix},1,a,5,10"
    alone = listed(*lines)
    assert "body" not in alone.table
    trials = listed(*lines, signals=["eeg", "eda", "ecg=EXG1"])
    np.testing.assert_array_equal(trials.readers[0](), alone.readers[0]())
    check(body(trials)["EXG1"], "ecg", "µV", 512, 1000 * lead[2560:7680], atol=0.1)
    check(body(trials)["GSR"], "eda", "µS", 4, EDA[20:60])
    assert listed(*lines, signals=["eda"]).ch_names == ()


def test_xdf_streams_share_the_clock(tmp_path, listed):
    eeg = xdf_stream(1, "cap", "EEG", 128, 100 + np.arange(2560) / 128, EEG, channels=[("C3", "EEG", "uV")] * 2)
    kept = np.r_[8:40, 52:80]  # It starts 2 s late, and drops out for 3 s. Its computer's clock is 50 s behind.
    skin = xdf_stream(2, "band", "GSR", 4, 50 + kept / 4, EDA[None, kept], channels=[("", "", "uS")], offset=50.0)
    write_xdf(tmp_path / "a.xdf", eeg, skin)
    expected = np.where(np.isin(np.arange(80), kept), EDA, np.nan)
    found = body(listed(HEADER, "a.xdf,1,a,1,18", signals=["eeg", "eda"]))["band"]
    expected[39] = np.nan  # The last sample before a gap has no neighbour to bound it.
    check(found, "eda", "µS", 4, expected[4:76])
    write_xdf(tmp_path / "b.xdf", xdf_stream(1, "strap", "ECG", 128, np.arange(2560) / 128, EEG[:1]))
    alone = listed(HEADER, "b.xdf,1,a,0,10")
    assert alone.ch_names == ()
    check(body(alone)["strap"], "ecg", "", 128, EEG[0, :1280])


def test_bids_channels_and_physio_files(tmp_path):
    info = mne.create_info(["C3", "C4", "X1"], 128, ["eeg", "eeg", "ecg"])
    raw = mne.io.RawArray(np.vstack([EEG, 10 * EEG[:1]]) * 1e-6, info, verbose="error")
    where = mne_bids.BIDSPath(subject="1", task="a", datatype="eeg", root=tmp_path)
    raw.set_annotations(mne.Annotations([5], [10], ["task"]))
    mne_bids.write_raw_bids(raw, where, format="EDF", allow_preload=True, verbose="error")
    for name in ("task-a_recording-skin", "task-b"):
        columns = pd.DataFrame({"a": EDA + (name == "task-b"), "b": 0})
        columns.to_csv(tmp_path / f"sub-1/eeg/sub-1_{name}_physio.tsv.gz", sep="\t", header=False, index=False)
    about = {"SamplingFrequency": 4, "StartTime": -2, "Columns": ["eda", "trigger"], "eda": {"Units": "microsiemens"}}
    (tmp_path / "physio.json").write_text(json.dumps(about))
    found = body(open_folder(tmp_path, signals=["ecg", "eda"]))
    check(found["X1"], "ecg", "µV", 128, 10 * EEG[0, 640:1920], atol=0.1)
    check(found["eda"], "eda", "µS", 4, EDA[28:68])


def test_fif_and_tables(tmp_path, listed):
    slow = np.repeat(EDA, 32)
    info = mne.create_info(["C3", "hand"], 128, ["eeg", "gsr"])
    mne.io.RawArray(np.vstack([EEG[0], slow]) * 1e-6, info, verbose="error").save(tmp_path / "a_raw.fif")
    check(body(listed(HEADER, "a_raw.fif,1,a,0,20", signals=["eda"]))["hand"], "eda", "µS", 128, slow)
    pd.DataFrame({"time": np.arange(2560) / 128, "ECG (mV)": EEG[0], "EDA [nS]": 1000 * slow}).to_csv(
        tmp_path / "a.csv"
    )
    found = body(listed(HEADER, "a.csv,1,a,0,20"))
    check(found["ECG"], "ecg", "µV", 128, 1000 * EEG[0], atol=0.1)
    check(found["EDA [nS]"], "eda", "µS", 128, slow)


def during_the_clip(corpus, source, kind, row):
    trial = open_corpus(corpus, source, signals={"eeg": [], kind: []}).table.iloc[row]
    return trial["body"][0].between(trial["start"] / trial["sfreq"], trial["stop"] / trial["sfreq"])


def test_a_corpus_body_lies_beside_its_eeg(tmp_path):
    deap = simulate("deap", tmp_path / "deap", subjects=2, trial_seconds=1)
    ohms = scipy.io.loadmat(deap / "data_preprocessed_matlab/s02.mat")["data"][5, 36, 384:]
    np.testing.assert_allclose(during_the_clip("deap", deap, "eda", 45), -ohms, rtol=1e-6)

    dreamer = simulate("dreamer", tmp_path / "dreamer", subjects=1, trial_seconds=1)
    leads = scipy.io.loadmat(dreamer / "DREAMER.mat", simplify_cells=True)["DREAMER"]["Data"]["ECG"]["stimuli"][3]
    np.testing.assert_allclose(during_the_clip("dreamer", dreamer, "ecg", 3), leads[:, 0], rtol=1e-6)

    mahnob = simulate("mahnob", tmp_path / "mahnob", subjects=1, trial_seconds=1)  # Its first trial begins with zeros.
    ohms = edfio.read_bdf(mahnob / "Sessions/2/Part_1_S_Trial1_emotion.bdf").get_signal("GSR1").data[256:512]
    np.testing.assert_allclose(during_the_clip("mahnob", mahnob, "eda", 0), 1e6 / ohms, rtol=1e-6)


def test_the_real_files_hold_what_was_read(shared):
    found = body(open_folder(shared / "data/e4_stress/trials.csv"))
    samples = pd.read_csv(shared / "data/e4_stress/S01/EDA.csv", skiprows=2, header=None)[0]
    check(found["EDA"], "eda", "µS", 4, samples[371 * 4 : 618 * 4])
    found = body(open_folder(shared / "data/noneeg/trials.csv"))
    stored = np.fromfile(shared / "data/noneeg/wfdb/Subject1_AccTempEDA.dat", "<i2").reshape(-1, 5)
    samples = (stored + 551865.0) / 17245.7894737  # The header's baseline and gain.
    check(found["temp"], "temperature", "°C", 8, samples[1:2401, 3])
