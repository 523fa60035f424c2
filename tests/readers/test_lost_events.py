"""Events that are joined, rejected, beside the recording or on another clock."""

import json

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers import open_folder
from tests.readers import format_fixtures as write
from tests.readers.format_fixtures import NAMES, SIGNAL
from tests.readers.readings import assert_samples, found, said
from tests.readers.test_formats import EPOCHS, STAMPS, eeg_stream, structs, write_eeglab

COUNT = np.arange(600)
SITES = dict(zip(NAMES, SIGNAL, strict=True))
TWO = [("left", 100, 100), ("right", 350, 100)]


def at(cells, fill=""):
    return [cells.get(row, fill) for row in COUNT]


def test_openvibes_joined_codes_are_several_events_and_its_epochs_no_trials(tmp_path, listed):
    events = {"Event Id": at({100: "769", 300: "781:770"}), "Event Date": at({100: "1.0", 300: "3.0:3.0"})}
    columns = {"Time:100Hz": COUNT / 100, "Epoch": COUNT // 32} | SITES | events
    pd.DataFrame(columns | {"Event Duration": at({100: "0", 300: "0:0"})}).to_csv(tmp_path / "a.csv", index=False)
    trials = listed("file,subject,duration", "a.csv,1,2", events=["769", "770"])
    assert (found(trials), trials.formats) == ([("769", 100, 200), ("770", 300, 200)], (("OpenViBE", 1),))
    assert_samples(trials, SIGNAL)
    assert found(listed("file,subject,duration", "a.csv,1,2")) == found(trials)
    assert found(listed("file,subject,label", "a.csv,1,x")) == [("x", 0, 600)]


def test_joined_codes_in_any_marker_column(tmp_path):
    pd.DataFrame(SITES | {"marker": at({100: "1|9", 300: "9; 2"}, "0")}).to_csv(tmp_path / "a.csv", index=False)
    trials = open_folder(tmp_path / "a.csv", sfreq=100, event_seconds=1, events=["1", "2"])
    assert found(trials) == [("1", 100, 100), ("2", 300, 100)]


@pytest.mark.parametrize("length", [150, 0])
def test_a_gdf_files_rejected_trial_is_left_out_and_its_restart_is_a_joint(tmp_path, length):
    events = [(start + lag, code, 0) for start in (0, 200, 400) for lag, code in ((0, 768), (50, 769))]
    path = write.write_gdf(tmp_path / "a.gdf", unit=b"uV", events=[*events, (200, 1023, length), (500, 32766, 0)])
    trials = open_folder(path, events=["769"], event_seconds=1.4)
    assert found(trials) == [("769", 50, 140), ("769", 450, 140)]
    assert [piece.start for piece in trials.table["breaks"][1].pieces] == [0, 50]
    assert "marks as rejected" in said(trials)


def test_eeglabs_marked_epochs_are_left_out(tmp_path):
    events = structs(type=["a", "b", "a"], latency=[1, 201, 401], epoch=[1, 2, 3])
    fields = {
        "pnts": 200,
        "trials": 3,
        "xmax": 1.99,
        "event": events,
        "reject": {"rejmanual": [0, 1, 0], "rejglobal": []},
    }
    trials = open_folder(write_eeglab(tmp_path / "a.set", data=EPOCHS.transpose(1, 2, 0), **fields))
    assert found(trials) == [("a", 0, 200), ("a", 400, 200)]


def test_a_column_of_artefacts_is_honoured_unless_it_is_the_target(tmp_path):
    pd.DataFrame(SITES | {"label": 1, "artifact": (COUNT // 100 == 2) * 1}).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    assert [piece[:2] for piece in open_folder(path, sfreq=100).table["breaks"][0].pieces] == [(0, 200), (300, 600)]
    assert "breaks" not in open_folder(path, sfreq=100, columns=["rejected="]).table
    assert [name for name, *_ in found(open_folder(path, sfreq=100, target="artifact"))] == [*"010"]


def write_emotiv(path):
    columns = {"Timestamp": 1.6e9 + COUNT / 100, "EEG.Counter": COUNT % 128} | {
        f"EEG.{name}": SITES[name] for name in NAMES
    }
    table = pd.DataFrame(columns | {"MarkerIndex": at({100: 1, 350: 2}), "MarkerValueInt": ""})
    path.write_text("title:a, sampling rate:eeg_100\n" + table.to_csv(index=False))


def emotiv_marker(label, time):
    return {"label": label, "value": label, "startDatetime": time, "endDatetime": time}


MARKERS = [emotiv_marker("left", "2020-09-13T12:26:41+00:00"), emotiv_marker("right", "2020-09-13T14:26:43.500+02:00")]
BESIDE = {
    "acortex.marker.json": json.dumps({"Markers": MARKERS}),
    "a.json": json.dumps({"Markers": MARKERS}),
    "a_intervalMarker.csv": "latency,duration,type,marker_value\n1,0,left,1\n3.5,0,right,2\n",
    "a_events.tsv": "onset\tduration\ttrial_type\n1\t0\tleft\n3.5\tn/a\tright\n",
    "a.events.csv": "Onset,Description\n1,left\n3.5,right\n",
}


@pytest.mark.parametrize("name", BESIDE)
def test_events_beside_a_recording(tmp_path, name):
    write_emotiv(tmp_path / "a.md.csv")
    (tmp_path / name).write_text(BESIDE[name])
    (tmp_path / "ab_events.tsv").write_text("onset\ttrial_type\n1\tx\n2\tx\n3\tx\n")
    trials = open_folder(tmp_path, pattern="{subject}.csv", event_seconds=1)
    assert found(trials) == TWO
    assert_samples(trials, SIGNAL)


def test_emotivs_files_without_markers_need_no_note(tmp_path, listed):
    write.write_edf(tmp_path / "a.edf", write.eeg())
    (tmp_path / "a_intervalMarker.csv").write_text("latency,duration,type,marker_value\n")
    (tmp_path / "a.json").write_text('{"Markers": []}')
    assert listed("file,subject,label", "a.edf,1,x").notes == ()


def test_neuracles_events(tmp_path):
    (folder := tmp_path / "anna").mkdir()
    write.write_edf(folder / "data.bdf", write.eeg())
    write.write_edf(folder / "evt.bdf", [], marks=[(1, 0, b"left"), (3.5, 0, b"right")])
    assert found(open_folder(tmp_path, pattern="{subject}/*.bdf", event_seconds=1)) == TWO


def test_events_beside_a_recording_are_never_passed_over_in_silence(tmp_path, listed):
    write.write_edf(tmp_path / "a.edf", write.eeg(), marks=[(1, 1, b"left"), (3.5, 1, b"right")])
    (tmp_path / "a_events.csv").write_text("id,HandStart\n1,0\n")
    assert "the header has no column 'onset'" in said(listed("file,subject,label", "a.edf,1,x"))
    write.write_edf(tmp_path / "a.bdf", write.eeg())
    with pytest.raises(UserError, match=r"a_events\.csv, row 1: the header has no column 'onset'"):
        listed("file,subject,duration", "a.bdf,1,1")
    (tmp_path / "a_events.csv").write_text("onset,label\n1,other\n")
    trials = listed("file,subject", "a.edf,1")
    assert (found(trials), "Files of events were left out" in said(trials)) == (TWO, True)


def test_markers_on_another_clock_are_named_as_that(tmp_path, listed):
    markers = write.xdf_stream(2, "cues", "Markers", 0, [1001.0, 1003.5], ["left", "right"])
    write.write_xdf(tmp_path / "a.xdf", eeg_stream(stamps=STAMPS + 1.6e9), markers)
    with pytest.raises(UserError, match=r"clocks of the markers 'cues'.*1\.6e\+09 s apart"):
        listed("file,subject,duration", "a.xdf,1,1")
    assert "s apart" in said(listed("file,subject,label", "a.xdf,1,x"))
