"""Tables that people write with their own scripts, which must not be taken for something else."""

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers import open_folder

COUNT = np.arange(3000)
EEG = np.random.default_rng(0).normal(0, 20, (16, len(COUNT))).round(2)
SITES = {"C3": EEG[0], "C4": EEG[1]}
MUSE = {name: EEG[row] for row, name in enumerate(["TP9", "AF7", "AF8", "TP10"])}
UNIX = 1.7e9 + COUNT / 200
AT_TWELVE = ("file,subject,label,sfreq,onset,duration", "a.csv,1,x,200,12,2")
WHOLE = ("file,subject,label,sfreq", "a.csv,1,x,200")


@pytest.fixture
def read(tmp_path, listed):
    def read(columns, manifest, *, rows=slice(None), header=True, **options):
        pd.DataFrame(columns).iloc[rows].to_csv(tmp_path / "a.csv", index=False, header=header)
        return listed(*manifest, **options)

    return read


def events(trials):
    return [(trials.class_names[row.label], round(row.onset * row.sfreq)) for row in trials.table.itertuples()]


def mind_monitor(seconds, form):
    stamps = pd.to_datetime(1.7e9 + seconds, unit="s").strftime(form)
    return pd.DataFrame(
        {"TimeStamp": stamps} | {f"RAW_{name}": samples for name, samples in MUSE.items()} | {"Elements": ""}
    )


CLOCKS = {
    "a board's microseconds": ("micros", 9e8 + COUNT * 5000),
    "milliseconds of uptime": ("timestamp", 9e8 + COUNT * 5),
    ".NET ticks": ("time", 638 * 10**15 + COUNT * 50_000),
    "Windows file time": ("time", 133 * 10**15 + COUNT * 50_000),
    "minutes": ("time", COUNT / 200 / 60),
    "Excel's days": ("time", 45_000 + COUNT / 200 / 86_400),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_a_clock_in_another_unit_places_onsets_after_a_gap(read, kind):
    name, stamps = CLOCKS[kind]
    trials = read({name: stamps, **SITES}, AT_TWELVE, rows=np.r_[:500, 900:3000])
    np.testing.assert_array_equal(trials.readers[0](), EEG[:2, 2400:2800].astype("f4"))


@pytest.mark.parametrize("length", [80, 200])
def test_time_that_begins_anew_with_each_epoch_divides_the_table(read, length):
    trials = read({"time": COUNT % length / 200 - 0.1, **SITES}, WHOLE)
    assert [piece.start for piece in trials.table["breaks"][0].pieces] == [*range(0, 3000, length)]


@pytest.mark.parametrize("column", [{"ms": COUNT * 5 % 1000}, {"sample": np.r_[:2000, :500, :500]}])
def test_turning_over_is_no_gap(read, column):
    trials = read(column | SITES, AT_TWELVE)
    np.testing.assert_array_equal(trials.readers[0](), EEG[:2, 2400:2800].astype("f4"))
    assert "breaks" not in trials.table


def test_single_losses_do_not_add_up_to_a_late_onset(read):
    trials = read({"counter": COUNT % 256, **SITES}, AT_TWELVE, rows=COUNT % 50 != 25)
    assert trials.readers[0]()[0, 0] == np.float32(EEG[0, 2400])


def test_excels_minutes_still_show_one_row_a_second(read):
    with pytest.raises(UserError, match="1 rows a second"):
        read(mind_monitor(COUNT, "%d/%m/%Y %H:%M"), WHOLE)
    trials = read(mind_monitor(COUNT / 200, "%d/%m/%Y %H:%M"), WHOLE)
    assert any("no usable clock" in note.message for note in trials.notes)


def test_a_marker_that_was_set_in_a_gap_is_not_moved_to_its_end(read):
    table = mind_monitor(COUNT / 200, "%Y-%m-%d %H:%M:%S.%f")
    table.iloc[[600, 2000], 1:5], table.loc[[600, 2000], "Elements"] = np.nan, ["/Marker/1", "/Marker/2"]
    trials = read(table, ("file,subject,duration", "a.csv,1,2"), rows=np.r_[:500, 600, 1500:3000])
    assert events(trials) == [("/Marker/2", 1000)]
    assert any("during a gap in the recording were left out: /Marker/1" in note.message for note in trials.notes)


@pytest.mark.parametrize("idle", ["NA", "None", "0.0", "-1"])
def test_what_fills_a_marker_column_is_no_marker(read, idle):
    markers = np.select([COUNT == 100, COUNT == 1500], ["left", "right"], idle)
    trials = read(SITES | {"marker": markers}, ("file,subject,sfreq", "a.csv,1,200"), event_seconds=2)
    assert events(trials) == [("left", 100), ("right", 1500)]


LOOK_ALIKES = {
    "Unicorn with motion": ({f"EEG{row + 1}": EEG[row] for row in range(8)} | {"AccX": EEG[8] / 1000}, 8),
    "Unicorn with a counter": ({f"EEG {row + 1}": EEG[row] for row in range(16)} | {"Counter": COUNT, "Valid": 1}, 16),
    "muse-lsl": ({"timestamps": UNIX, **MUSE, "Oz": EEG[4]}, 5),
    "BrainFlow's Muse": (dict(enumerate([*EEG[:5].round(), UNIX, COUNT // 1500])), 5),
    "BrainFlow's Ganglion": (dict(enumerate([COUNT % 256, *EEG[:12], UNIX])), 12),
}


@pytest.mark.parametrize("kind", LOOK_ALIKES)
def test_a_table_that_resembles_an_export_keeps_its_channels_and_rate(read, kind):
    columns, count = LOOK_ALIKES[kind]
    trials = read(columns, WHOLE, header=0 not in columns)
    assert trials.sfreq == 200
    np.testing.assert_allclose(trials.readers[0](), EEG[:count], atol=0.5)


def test_a_constant_last_column_does_not_cost_a_dead_channel_its_place(read):
    trials = read(dict(enumerate([*EEG[:3], 0 * COUNT, EEG[3], 0 * COUNT])), WHOLE, header=False)
    assert trials.ch_names == ("ch1", "ch2", "ch3", "ch4", "ch5")


def test_a_pattern_may_number_the_files_in_each_class_folder(tmp_path):
    for row, label in enumerate(["rest", "task"]):
        (tmp_path / "anna" / label).mkdir(parents=True)
        np.save(tmp_path / "anna" / label / "1.npy", EEG[row : row + 2])
    trials = open_folder(tmp_path, pattern="{subject}/{label}/{trial}.npy", sfreq=200)
    assert events(trials) == [("rest", 0), ("task", 0)]
    assert trials.readers[1]()[0, 0] == np.float32(EEG[1, 0])


def test_a_column_of_remarks_holds_no_markers(read):
    columns = SITES | {"marker": (COUNT == 100) * 7, "Remarks": "checked"}
    assert events(read(columns, ("file,subject,sfreq", "a.csv,1,200"), event_seconds=2)) == [("7", 100)]


def test_mind_monitors_columns_may_come_in_any_order(read):
    trials = read(mind_monitor(COUNT / 200, "%H:%M:%S.%f").iloc[:, ::-1], WHOLE)
    assert (trials.formats, trials.ch_names) == ((("Mind Monitor", 1),), ("TP10", "AF8", "AF7", "TP9"))
