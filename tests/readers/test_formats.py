import logging
import pickle
import struct
import sys

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from eegjax.errors import UserError
from eegjax.readers.formats import open_with_header
from eegjax.readers.formats.library_warnings import noting_warnings
from eegjax.readers.recordings.recording import Hints, Marker, files_digest
from tests.readers import format_fixtures as write
from tests.readers.format_fixtures import NAMES, SIGNAL, write_mat5

EPOCHS = SIGNAL.reshape(3, 3, 200).transpose(1, 0, 2)
STAMPS = 1000 + np.arange(600) / 100


def open_file(path, **hints):
    return open_with_header(path, Hints(**hints))


def assert_signal(recording, expected=SIGNAL, names=NAMES):
    assert (recording.ch_names[:3], recording.num_samples) == (tuple(names), 600)
    read = pickle.loads(pickle.dumps(recording.read))
    np.testing.assert_allclose(read([0, 1, 2], 0, 600), expected.astype("f4"), rtol=2e-7, strict=True)
    np.testing.assert_allclose(read([2, 0], 150, 421), expected[[2, 0], 150:421], rtol=2e-7)


def make_raw():
    return mne.io.RawArray(SIGNAL * 1e-6, mne.create_info(NAMES, 100, "eeg"), first_samp=70, verbose="error")


def structs(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), dtype=[(name, object) for name in fields])


def write_eeglab(path, **fields):
    header = {"nbchan": 3, "pnts": 600, "trials": 1, "srate": 100.0, "xmin": 0.0, "data": SIGNAL, "event": []}
    scipy.io.savemat(path, {"EEG": header | {"chanlocs": structs(labels=NAMES)} | fields})
    return path


def test_fif_gives_joints_and_triggers_and_is_known_by_its_content(tmp_path):
    raw, codes = make_raw(), np.zeros((1, 600))
    codes[0, 40:43] = 7
    stim = mne.io.RawArray(codes, mne.create_info(["STI 014"], 100, "stim"), first_samp=70, verbose="error")
    raw.add_channels([stim]).set_annotations(
        mne.Annotations([3, 3, 4], [0, 0, 1], ["BAD boundary", "EDGE boundary", "a"])
    )
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    recording = open_file(path := (tmp_path / "a_raw.fif").rename(tmp_path / "odd name.fif"))
    assert_signal(recording)
    assert (recording.kind, recording.joints, recording.notes) == ("FIF", (300,), ())
    assert [mark[:3] for mark in recording.annotations] == [pytest.approx((4, 1, "a"))]
    assert (recording.read_markers()["STI 014"][1], recording.key) == (Marker(40, 3, "7"), files_digest([path]))


def test_eeglab_boundaries_are_joints(tmp_path):
    events = structs(
        type=["boundary", "boundary", "go", "boundary"], latency=[0.5, 100.5, 201, 301.5], duration=[0, 99, 50, 9]
    )
    recording = open_file(write_eeglab(tmp_path / "a.set", event=events))
    assert_signal(recording)
    assert (recording.joints, [mark[:3] for mark in recording.annotations]) == ((100, 301), [(2, 0.5, "go")])


def test_brainvision_segments_are_joints(tmp_path):
    markers = ["New Segment,,1,1,0", "Stimulus,S  1,101,1,0", "New Segment,,251,1,0"]
    recording = open_file(write.write_brainvision(tmp_path / "a.vhdr", markers))
    assert_signal(recording)
    assert (recording.joints, [mark.description for mark in recording.annotations]) == ((250,), ["Stimulus/S  1"])
    with pytest.raises(UserError, match=r"Name a\.vhdr instead"):
        open_file(tmp_path / "a.eeg")


def test_eeglab_as_mat_v73(tmp_path):
    header = {"nbchan": 3, "pnts": 600, "trials": 1, "srate": 100, "data": SIGNAL, "chanlocs": {"labels": NAMES}}
    assert_signal(open_file(write.write_mat73(tmp_path / "a.set", {"EEG": header})))


@pytest.mark.parametrize(
    ("unit", "hint", "factor"), [(b"uV", "V", 1), (b"\xb5V", None, 1), (b"mV", None, 1e3), (b"", "mV", 1e3)]
)
def test_gdf(tmp_path, unit, hint, factor):
    path = write.write_gdf(tmp_path / "a.gdf", unit=unit, events=[(100, 769, 200), (350, 770, 0)])
    recording = open_file(path, unit=hint)
    assert_signal(recording, SIGNAL * factor)
    assert [mark[:3] for mark in recording.annotations] == [(1, 2, "769"), (3.5, 0, "770")]
    assert (recording.key == files_digest([path]), recording.notes) == (unit == b"uV", ())


def test_gdf_needs_no_events_but_all_its_samples(tmp_path):
    assert_signal(open_file(path := write.write_gdf(tmp_path / "a.gdf", unit=b"uV")))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UserError, match="intact copy"):
        open_file(path)


@pytest.mark.parametrize(("samples", "overlaps"), [([0, 1, 2], 0), ([0, 200, 900], 0), ([0, 150, 900], 1)])
def test_fif_epochs(tmp_path, samples, overlaps):
    events, path = np.column_stack([samples, [0] * 3, [2, 1, 2]]), tmp_path / "a-epo.fif"
    metadata = pd.DataFrame({"Rating": [1.0, 2.5, np.nan], "word": ["a", None, "c"]})
    mne.EpochsArray(
        EPOCHS * 1e-6, make_raw().info, events, event_id={"left": 1, "right": 2}, metadata=metadata, verbose="error"
    ).save(path, verbose="error")
    recording = open_file(path)
    assert_signal(recording)
    assert recording.epochs == (
        (0, 2, "right", {"rating": "1", "word": "a"}),
        (2, 2, "left", {"rating": "2.5", "word": ""}),
        (4, 2, "right", {"rating": "", "word": "c"}),
    )
    assert [(note.count, "leaks" in note.message) for note in recording.notes] == [(1, True)] * overlaps
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(UserError, match=r"a-epo\.fif"):
        open_file(path.rename(tmp_path / "cut-a-epo.fif"))


@pytest.mark.parametrize("companion", [False, True])
def test_eeglab_epochs_are_named_after_their_event_at_time_zero(tmp_path, companion):
    events = structs(
        type=["cue", "left", 7.0, "press"],
        latency=[11, 51, 251, 451],
        epoch=[1, 1, 2, 3],
        urevent=[1, 2, 3, 4],
        side=list("abcd"),
    )
    SIGNAL.T.astype("<f4").tofile(tmp_path / "a.fdt")
    fields = {"pnts": 200, "trials": 3, "xmin": -0.5, "xmax": 1.49, "urevent": structs(latency=[60, 100, 250, 900])}
    path = write_eeglab(
        tmp_path / "a.set", data="a.fdt" if companion else EPOCHS.transpose(1, 2, 0), event=events, **fields
    )
    recording = open_file(path)
    assert_signal(recording)
    described = [(epoch.onset, epoch.description, epoch.columns["side"]) for epoch in recording.epochs]
    assert described == [(0, "left", "b"), (2, "7", "c"), (4, "press", "d")]
    assert [(note.count, "leaks" in note.message) for note in recording.notes] == [(1, True)]


@pytest.mark.parametrize("save", [write_mat5, write.write_mat73])
def test_mat_arrays(tmp_path, save):
    bare = open_file(save(tmp_path / "a.mat", {"x": SIGNAL}), unit="mV")
    assert (bare.sfreq, bare.by_position) == (None, True)
    assert_signal(bare, SIGNAL * 1000, ["ch1", "ch2", "ch3"])
    variables = {"s": {"eeg": SIGNAL.T, "Fs": 100}, "time": STAMPS, "labels": ["a", "a", "b"], "channel_names": NAMES}
    described = open_file(save(tmp_path / "b.mat", variables))
    assert (described.sfreq, described.by_position) == (100, False)
    assert_signal(described)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"rest": SIGNAL, "task": SIGNAL}, r"several arrays.*rest \(3 by 600\), task.*save\("),
        ({"x": EPOCHS}, "which axis is trials"),
        ({"fs": 100}, "no real array"),
        ({"x": SIGNAL, "fs": 100, "srate": 200}, "fs = 100, srate = 200"),
    ],
)
def test_unclear_mat_files_are_refused_but_not_as_damaged(tmp_path, variables, message):
    with pytest.raises(UserError, match=message) as refusal:
        open_file(write_mat5(tmp_path / "a.mat", variables))
    assert "intact" not in str(refusal.value)


def test_a_mat_file_that_claims_an_absurd_size_is_refused(tmp_path):
    with h5py.File(path := write.write_mat73(tmp_path / "a.mat", {"fs": 100}), "r+") as file:
        file.create_dataset("x", shape=(2**20, 2**20), dtype=float, chunks=(8, 8))
    with pytest.raises(UserError, match="too many"):
        open_file(path)


def eeg_stream(number=1, stamps=STAMPS, unit="microvolts", rate=100):
    channels = [(name, "EEG", unit) for name in NAMES]
    return write.xdf_stream(number, f"amp{number}", "EEG", rate, stamps, SIGNAL, channels=channels)


def test_xdf_places_markers_by_the_clock(tmp_path):
    markers = write.xdf_stream(2, "cues", "Markers", 0, [951.0, 964.5], ["left", "right"], offset=50)
    numbers = write.xdf_stream(3, "keys", "Markers", 0, [1002.0], np.array([[4.0]]))
    motion = write.xdf_stream(4, "motion", "ACC", 100, STAMPS, SIGNAL + 1)
    path = write.write_xdf(
        tmp_path / "a.xdf", motion, markers, numbers, eeg_stream(stamps=STAMPS + np.repeat([0, 10], 300))
    )
    for recording in (open_file(path), open_file(path)):  # The second comes from the cache.
        assert_signal(recording)
        assert (recording.kind, recording.sfreq, recording.notes) == ("XDF", 100, ())
        assert [stretch[:3] for stretch in recording.clock.stretches] == [(0, 300, 0), (300, 600, pytest.approx(13))]
        assert recording.read_markers() == {"cues": [(100, 0, "left"), (450, 0, "right")], "keys": [(200, 0, "4")]}


@pytest.mark.parametrize(("unit", "hint", "factor"), [("millivolts", "V", 1e3), ("-6", None, 1), ("", "mV", 1e3)])
def test_xdf_units(tmp_path, unit, hint, factor):
    recording = open_file(write.write_xdf(tmp_path / "a.xdf", eeg_stream(unit=unit)), unit=hint)
    assert_signal(recording, SIGNAL * factor)
    assert (recording.stated_units, recording.notes) == ({factor if unit else None}, ())


def test_xdf_takes_the_rate_of_its_stamps_over_a_wrong_header(tmp_path):
    recording = open_file(write.write_xdf(tmp_path / "a.xdf", eeg_stream(rate=250)))
    assert recording.sfreq == 100
    assert "states 250 Hz" in recording.notes[0].message


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (eeg_stream() + eeg_stream(2), "several streams.*amp1.*amp2"),
        (write.xdf_stream(2, "cues", "Markers", 0, [1.0], ["a"]), "no EEG stream"),
        (eeg_stream()[:-100], "intact copy"),
        (eeg_stream() + b"\x08" + struct.pack("<QH", 2**60, 3), "claims 1,152,921"),
        (eeg_stream() + write.xdf_chunk(3, struct.pack("<IBQ", 1, 8, 2**31)), "claims 2,147,483,648 samples"),
        (
            write.xdf_chunk(2, b"1234<i><channel_count>999999999</channel_count><nominal_srate>1</nominal_srate></i>"),
            "999,999",
        ),
    ],
    ids=["two", "none", "cut", "bytes", "samples", "channels"],
)
def test_xdf_refusals(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        open_file(write.write_xdf(tmp_path / "a.xdf", content))


def test_warnings_become_notes_even_if_mne_is_silenced(tmp_path):
    with mne.use_log_level("error"), noting_warnings(tmp_path / "a.xdf") as notes:
        mne.utils.warn("Invalid measurement date encountered in the header.")
        mne.utils.warn("Something new")
        logging.getLogger("pyxdf.pyxdf").warning("Stream %s is odd", 3)
    assert sorted(note.message.partition(": ")[2] for note in notes) == ["Something new", "Stream 3 is odd"]


def test_a_warning_about_samples_is_a_refusal(tmp_path, monkeypatch):
    recording, get_data = open_file(write_eeglab(tmp_path / "a.set")), mne.io.BaseRaw.get_data
    monkeypatch.setattr(mne.io.BaseRaw, "get_data", lambda *given: mne.utils.warn("Edges are off") or get_data(*given))
    with pytest.raises(UserError, match=r"may be misread.*Edges are off"):
        recording.read([0], 0, 10)


def test_an_unknown_ending_lists_the_formats(tmp_path):
    with pytest.raises(UserError, match=r"\.edf.*\.vhdr.*\.csv"):
        open_file(tmp_path / "a.doc")


@pytest.mark.parametrize(("name", "package"), [("a.xdf", "pyxdf"), ("a.snirf", "h5py")])
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    path = write.write_xdf(tmp_path / name, eeg_stream(number=9))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UserError, match=f"pip install {package}$"):
        open_file(path)


@pytest.mark.parametrize("folder", ["eegmat", "eegmmidb/edf", "sam40/edf"])
def test_real_files_need_no_note_and_keep_their_key(shared, folder):
    path = min((shared / "data" / folder).glob("*.edf"))
    recording = open_file(path)
    assert (recording.notes, recording.key) == ((), files_digest([path]))
