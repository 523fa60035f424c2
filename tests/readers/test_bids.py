import mne_bids
import numpy as np
import pytest

from eegjax.errors import UserError
from eegjax.readers.listing.bids import open_bids
from eegjax.readers.recordings.recording import Hints, files_digest
from tests.readers.format_fixtures import SIGNAL, eeg, signal, write_edf

STEM = "sub-01/ses-a/eeg/sub-01_ses-a_task-move_run-1"


def open_root(root, tables, signals=None, hints=Hints(), **options):  # noqa: B008
    """Returns the entry and recording of a root with one file. The tables' cells are separated by commas."""
    (root / STEM).parent.mkdir(parents=True, exist_ok=True)
    write_edf(root / f"{STEM}_eeg.edf", signals or eeg(), **options)
    for name, lines in tables.items():
        (root / name).write_bytes("\n".join(lines).replace(",", "\t").encode(hints.encoding or "utf-8-sig"))
    [entry], recordings = open_bids(root, hints)
    return entry, recordings[entry.path]


def test_a_root_without_tables_gives_the_file_as_it_is(tmp_path):
    entry, recording = open_root(tmp_path, {}, marks=[(1, 2, b"left")])
    assert (entry.subject, entry.session, entry.columns) == ("01", "a", {"task": "move", "run": "1"})
    assert (recording.key, recording.notes, recording.annotations) == (
        files_digest([entry.path]),
        (),
        ((1, 2, "left", {}),),
    )


def test_an_entry_has_the_rows_of_its_person_session_and_scan(tmp_path):
    tables = {
        "participants.tsv": ["participant_id,Group,age", "sub-010,control,30", "sub-01,患者,n/a"],
        "sub-01/sub-01_sessions.tsv": ["session_id,drug", "ses-b,placebo", "ses-a,caffeine"],
        "sub-01/ses-a/sub-01_ses-a_scans.tsv": ["filename,mood", f"{STEM.removeprefix('sub-01/ses-a/')}_eeg.edf,7"],
    }
    entry, _ = open_root(tmp_path, tables, hints=Hints(encoding="shift_jis"))
    assert [entry.columns[name] for name in ("group", "age", "drug", "mood")] == ["患者", "", "caffeine", "7"]


def test_events_keep_their_whole_rows_and_mne_bids_descriptions(tmp_path):
    rows = ["onset,duration,trial_type,value,Rating", "1,n/a,go,1,3", "2,1,go,n/a,n/a", "3,0.5,n/a,5,8", "4,1,stop,9,2"]
    _, recording = open_root(tmp_path, {f"{STEM}_events.tsv": [*rows, "n/a,1,go,1,1"]}, marks=[(1, 2, b"replaced")])
    assert [mark[:3] for mark in recording.annotations] == [
        (1, 0, "go/1"),
        (2, 1, "go/na"),
        (3, 0.5, ""),
        (4, 1, "stop"),
    ]
    assert recording.annotations[2].columns == {
        "onset": "3",
        "duration": "0.5",
        "trial_type": "",
        "value": "5",
        "rating": "8",
    }
    assert [note.message for note in recording.notes] == ["Rows of events.tsv without an onset were left out."]
    (plain := tmp_path / "plain.tsv").write_text("\n".join(rows).replace(",", "\t"))
    theirs = mne_bids.events_file_to_annotation_kwargs(plain, verbose="error")["description"]
    assert [mark.description for mark in recording.annotations if mark.description] == list(theirs)


def test_the_nearest_matching_events_are_inherited(tmp_path):
    for name, expected in [
        ("task-move_events.tsv", "0"),
        ("sub-01/sub-01_task-other_events.tsv", "0"),
        ("sub-01/ses-a/eeg/sub-01_ses-a_task-move_events.tsv", "1"),
        ("sub-01/ses-a/eeg/sub-01_ses-a_task-move_run-2_events.tsv", "1"),
    ]:
        value = expected if "other" not in name and "run-2" not in name else "wrong"
        _, recording = open_root(tmp_path, {name: ["onset,duration,value", f"1,1,{value}"]})
        assert [mark.description for mark in recording.annotations] == [expected]


def test_events_follow_the_clock_and_boundaries_are_joints(tmp_path):
    tables = {f"{STEM}_events.tsv": ["onset,duration,trial_type", "0.995,4,boundary", "21,1,late"]}
    _, recording = open_root(tmp_path, tables, times=[0, 1, 2, 20, 21, 22], variant="EDF+D")
    assert (recording.joints, [mark[:3] for mark in recording.annotations]) == ((100,), [(21, 1, "late")])


def test_channels_are_matched_loosely_and_give_types_and_missing_units(tmp_path):
    signals = [channel | {"label": f"EEG {channel['label']}"} for channel in eeg(unit=b"")]
    signals += [signal("EEG Fp1", np.zeros(1200)), signal("DC1", np.repeat([0, 5, 0], [100, 2, 498]))]
    rows = [
        "name,type,units,status",
        "Fp1,EOG,uV,good",
        "C3,EEG,mV,bad",
        "Cz,eeg,mV",
        "C4,EEG,mV,good",
        "DC1,TRIG,n/a,good",
    ]
    _, recording = open_root(tmp_path, {f"{STEM}_channels.tsv": [*rows, "Oz,EEG,mV,good"]}, signals)
    assert (recording.not_eeg, recording.sfreq, recording.stated_units) == ({"EEG Fp1", "DC1"}, 100, {1e3})
    assert recording.read_markers()["DC1"][1] == (100, 2, "5")
    np.testing.assert_array_equal(recording.read([0, 1, 2], 0, 600), SIGNAL * 1000)
    bad, absent = (note.message for note in recording.notes)
    assert "marks as bad" in bad
    assert absent.endswith("ignored: Oz.")


def test_a_sidecar_with_another_rate_is_noted(tmp_path):
    _, recording = open_root(tmp_path, {"task-move_eeg.json": ['{"SamplingFrequency": 250}']})
    assert "states 250 Hz" in recording.notes[0].message


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["onset,duration", "soon,1"], "onset 'soon'"),
        (["start,length", "1,1"], "no column onset"),
        (["onset", "1,2"], "Row 2"),
    ],
)
def test_unreadable_events_are_refused(tmp_path, rows, message):
    with pytest.raises(UserError, match=message):
        open_root(tmp_path, {f"{STEM}_events.tsv": rows})


def test_a_table_that_a_spreadsheet_saved_with_semicolons_is_read(tmp_path):
    entry, _ = open_root(tmp_path, {"participants.tsv": ["participant_id;group", "sub-01;patient"]})
    assert entry.columns["group"] == "patient"
